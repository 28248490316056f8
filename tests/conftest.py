import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from pipeline.cli import main
from pipeline.config import Config, Spark
from pipeline.models.simulation import designs, simulate
from pipeline.spark.session import get_spark
from tests.helpers import QUICK_FIT, QUICK_JVM, Outcome


@pytest.fixture(scope="session")
def spark():
    settings = {"spark.driver.extraJavaOptions": QUICK_JVM, "spark.sql.shuffle.partitions": "2"}
    return get_spark(Spark(master="local[2]", driver_memory="3g", settings=settings))


@pytest.fixture
def learntrace(spark, capsys):
    """The command, in this process and on the shared Spark session."""

    def call(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert found == status, outcome.err
        return outcome

    return call


@pytest.fixture
def unchecked(monkeypatch):
    """Leave the suites out of a test that publishes many times and is about something else."""
    monkeypatch.setattr("pipeline.warehouse.publishing.validate", lambda *_: [])


@pytest.fixture(scope="session")
def course_log():
    """A small timed log with tags, durations and resources."""
    rng = np.random.default_rng(0)
    return simulate(designs.course(40, 12, rng), Config(model="sparfa"), rng).log


@pytest.fixture(scope="session")
def real_data():
    if "LEARNTRACE_DATA" not in os.environ:
        pytest.skip("set LEARNTRACE_DATA to the folder of real logs that docs/benchmarks.md describes")
    return Path(os.environ["LEARNTRACE_DATA"])


@pytest.fixture(scope="session")
def published(spark, tmp_path_factory):
    """A simulated course's logs and the warehouse of one run on them. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("published")
    assert main(["simulate", "--out", str(folder), "--learners", "40", "--days", "10"]) == 0
    assert main(["run", str(folder / "logs"), "--warehouse", str(folder / "warehouse"), *QUICK_FIT]) == 0
    return folder


@pytest.fixture
def warehouse(published, tmp_path):
    return shutil.copytree(published / "warehouse", tmp_path / "a copy [1] x=5% #é")
