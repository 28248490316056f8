"""jobs/ under spark-submit, on a master with two executor processes."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pyspark
import pytest

from pipeline.warehouse.store import Warehouse
from tests.helpers import QUICK_JVM, read_table

SETTINGS = [f"--set={one}" for one in ["fit.max_iterations=8", "fit.block_events=500", "fit.checkpoint_seconds=0"]]


def is_executor(process):
    try:
        return any("ExecutorBackend" in part for part in process.cmdline())
    except psutil.NoSuchProcess:  # Hadoop starts short-lived helpers.
        return False


@pytest.mark.slow
def test_losing_an_executor_during_the_fit_gives_the_same_model(learntrace, unchecked, published, tmp_path):
    home, cluster, local = Path(pyspark.__file__).parent, tmp_path / "cluster", tmp_path / "local"
    for warehouse in (cluster, local):
        shutil.copytree(published / "warehouse", warehouse)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYSPARK_")} | {
        "SPARK_HOME": str(home),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
    }
    options = {
        "driver.host": "127.0.0.1",
        "ui.enabled": "false",
        "sql.shuffle.partitions": "2",
        "locality.wait": "0",
        "driver.extraJavaOptions": QUICK_JVM,
        "executor.extraJavaOptions": QUICK_JVM,
    }
    command = [home / "bin" / "spark-submit", "--master", "local-cluster[2,1,1024]"]
    command += [part for name, value in options.items() for part in ("--conf", f"spark.{name}={value}")]
    command += [Path(__file__).parents[1] / "jobs" / "fit.py", "--force", "--warehouse", cluster, *SETTINGS]
    with (tmp_path / "output").open("w") as output:
        job = psutil.Popen(command, env=environment, cwd=tmp_path, stdout=output, stderr=subprocess.STDOUT)
    try:
        while job.poll() is None and not any((cluster / "checkpoints").glob("*.npz")):
            time.sleep(0.02)
        assert job.poll() is None, (tmp_path / "output").read_text()[-3000:]
        executors = list(filter(is_executor, job.children()))
        assert len(executors) == 2
        executors[0].kill()
        assert job.wait(600) == 0, (tmp_path / "output").read_text()[-3000:]
    finally:
        for process in [*job.children(recursive=True), job] if job.poll() is None else []:
            process.kill()
    log = (tmp_path / "output").read_text()
    assert log.index("Fitting skills") < log.index("Lost executor") < log.index("after 8 iterations")

    learntrace("fit", "--force", "--warehouse", local, SETTINGS[0])
    ours, theirs = (Warehouse(str(one)).model(read_table(one, "runs").model_id.iloc[-1]) for one in (cluster, local))
    for found, wanted in zip(ours.parameters, theirs.parameters, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-8)
