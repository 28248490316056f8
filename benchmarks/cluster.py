"""The documented route to a cluster, on one machine: `python -m benchmarks.cluster .`. It needs `make s3-jars`.

A standalone master and a worker listen on loopback. The worker sees neither this checkout nor the driver's folder,
which takes Linux's `unshare`. Its executors get their Python as an archive, and the logs and the warehouse are on an
imitation of S3. The tables must equal those that the local engine makes of the same logs.
"""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyspark

from benchmarks import commands, s3_server
from benchmarks.common import Table, publish
from pipeline.config import Config
from pipeline.evaluation.simulation import designs, simulate
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

ROOT, STORE = Path(__file__).parents[1], f"s3://{s3_server.BUCKET}"
# Small blocks, so that there are several buckets and the executors share the fit.
SETTINGS = ["--set=fit.max_iterations=5", "--set=fit.block_events=1000"]
STEPS = {
    "a first run": ("nightly.py", "run", "first", []),
    "a night with late events and a refit": ("nightly.py", "run", "second", ["--refit"]),
    "a backfill of two days": ("backfill.py", "backfill", "mended", ["--from=2025-01-08", "--to=2025-01-09"]),
}


def tables(_: Path) -> Iterator[tuple[str, Table]]:
    rows = []
    with tempfile.TemporaryDirectory() as name, s3_server.serving() as server:
        driver, cluster = Path(name, "driver"), Path(name, "cluster")
        os.environ.update(server.variables)
        _write_logs(driver, server)
        _pack_environment(driver)
        with _standalone(cluster, [ROOT, driver], server.variables) as master:
            submit = partial(_submit, cluster, master, server, driver)
            for step, (job, command, logs, flags) in STEPS.items():
                result = submit(job, f"{STORE}/{logs}", "--warehouse", f"{STORE}/warehouse", *flags)
                commands.learntrace(command, driver / logs, "--warehouse", driver / "warehouse", *flags, *SETTINGS)
                filled = _compare(f"{STORE}/warehouse", str(driver / "warehouse"))
                rows.append([step, f"{result['outcome']}; {filled} tables have rows, and all equal the local engine's"])
            result = submit("ingest.py", f"{STORE}/first", "--warehouse", "unshared")
            error = str(result["error"]).replace(str(driver), "…")
            rows.append(["a warehouse on the driver's own disk", f"{result['outcome']}: `{error}`"])
    yield "cluster", (["", "outcome"], rows)


def _write_logs(folder: Path, server: s3_server.Server) -> None:
    rng = np.random.default_rng(0)
    log = simulate(designs.course(100, 14, rng), Config(), rng).log.sort_values("timestamp", ignore_index=True)
    is_second = (log.index > 0.8 * len(log)) | (log.index % 100 == 0)
    parts = {"first": log[~is_second], "second": log[is_second], "mended": log.drop(index=log.index[::7])}
    for name, rows in parts.items():
        (folder / name).mkdir(parents=True)
        rows[::2].to_csv(folder / name / "log.csv", index=False)
        rows[1::2].to_parquet(folder / name / "log.parquet", index=False)
        for file in (folder / name).iterdir():
            server.upload(f"{name}/{file.name}", file.read_bytes())


def _pack_environment(folder: Path) -> None:
    """As docs/clusters.md has it."""
    for line in [
        [sys.executable, "-m", "venv", "--copies", "env"],
        ["env/bin/pip", "install", "--quiet", "-c", str(ROOT / "constraints.txt"), str(ROOT), "venv-pack"],
        ["env/bin/learntrace", "simulate", "--out", "trial"],
        ["env/bin/learntrace", "run", "trial/logs", "--warehouse", "trial/warehouse"],
        ["env/bin/venv-pack", "--quiet", "-p", "env", "-o", "env.tar.gz"],
    ]:
        subprocess.run(line, cwd=folder, stdout=sys.stderr, check=True)


@contextmanager
def _standalone(folder: Path, hidden: Sequence[Path], variables: Mapping[str, str]) -> Iterator[str]:
    """Yields the master's URL. The cluster has a Spark of its own, with the S3 connector in it."""
    home = shutil.copytree(Path(pyspark.__file__).parent, folder / "spark")
    for jar in s3_server.JARS:
        shutil.copy(jar, home / "jars")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, local = f"spark://127.0.0.1:{port}", ["--host", "127.0.0.1", "--webui-port", "0"]
    start = [str(home / "bin" / "spark-class")]
    master = [*start, "org.apache.spark.deploy.master.Master", *local, "--port", str(port)]
    worker = [*start, "org.apache.spark.deploy.worker.Worker", *local, "--work-dir", str(folder / "work"), url]
    hide = " && ".join(f"mount -t tmpfs none {shlex.quote(str(path))}" for path in hidden)
    walled = ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{hide} && exec "$@"', "sh", *worker]
    environment = _environment(folder) | {"JAVA_TOOL_OPTIONS": variables["JAVA_TOOL_OPTIONS"]}
    with ExitStack() as running:
        for line in (master, walled):
            running.callback(_end, psutil.Popen(line, cwd=folder, env=environment, stdout=sys.stderr))
        yield url


def _environment(cluster: Path) -> dict[str, str]:
    """Nothing of this process's own Python."""
    return {
        "PATH": os.defpath,
        "SPARK_HOME": str(cluster / "spark"),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    } | {name: os.environ[name] for name in ["JAVA_HOME"] if name in os.environ}


def _submit(cluster: Path, master: str, server: s3_server.Server, driver: Path, job: str, *arguments: str) -> Any:
    settings = server.settings | {f"spark.executorEnv.{name}": value for name, value in server.variables.items()}
    settings |= {"spark.executor.cores": "1", "spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
    line = [str(cluster / "spark" / "bin" / "spark-submit"), "--master", master, "--archives", "env.tar.gz#env"]
    line += [part for name, value in settings.items() for part in ("--conf", f"{name}={value}")]
    pythons = {"PYSPARK_DRIVER_PYTHON": "env/bin/python", "PYSPARK_PYTHON": "./env/bin/python"}
    environment = _environment(cluster) | server.variables | pythons
    line += [str(ROOT / "jobs" / job), *arguments, *SETTINGS, "--json"]
    printed = subprocess.run(line, cwd=driver, env=environment, stdout=subprocess.PIPE, text=True, check=False).stdout
    # spark-submit mixes the job's progress with its result.
    return json.JSONDecoder().raw_decode(printed, printed.index("{\n"))[0]


def _compare(*locations: str) -> int:
    """How many tables have rows. It raises if any differs by more than 1e-9."""
    warehouses, filled = [Warehouse(location) for location in locations], 0
    for name, table in TABLES.items():
        if not table.internal and name != "runs":
            found = (one.read(name, one.files(name)).to_pandas() for one in warehouses)
            ours, theirs = (rows.sort_values(list(table.key), ignore_index=True) for rows in found)
            pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-9, obj=name)
            filled += len(ours) > 0
    return filled


def _end(process: psutil.Popen) -> None:
    for one in [*process.children(recursive=True), process] if process.poll() is None else []:
        with suppress(psutil.NoSuchProcess):
            one.kill()
    process.wait()


if __name__ == "__main__":
    publish("clusters.md", __doc__, tables)
