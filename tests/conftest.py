import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from pipeline.cli import main
from pipeline.config import Config, Spark
from pipeline.engines import choice
from pipeline.engines.local import LocalEngine
from pipeline.engines.spark.engine import SparkEngine
from pipeline.engines.spark.session import get_spark
from pipeline.evaluation.simulation import designs, simulate
from tests.helpers import QUICK_FIT, QUICK_JVM, Outcome, without_suites


@pytest.fixture(scope="session")
def spark():
    settings = {"spark.driver.extraJavaOptions": QUICK_JVM, "spark.sql.shuffle.partitions": "2"}
    return get_spark(Spark(master="local[2]", driver_memory="3g", settings=settings))


@pytest.fixture(scope="session", autouse=True)
def own_choice_of_engine():
    """Once one test has started the shared session, `auto` would give it to every later one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "_has_session", lambda: False)
        yield


@pytest.fixture(params=["local", "spark"])
def engine_name(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def engine(request, engine_name):
    return SparkEngine(request.getfixturevalue("spark")) if engine_name == "spark" else LocalEngine()


@pytest.fixture
def learntrace(capsys):
    """The command, in this process. On small files that is the local engine, with the suites on."""

    def call(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert status is None or found == status, (arguments, outcome)
        return outcome

    return call


@pytest.fixture
def quickly(learntrace, tmp_path):
    """The command on the warehouse `tmp_path / "w"`, where neither the suites nor the fit are the subject."""
    with without_suites():
        yield lambda *given, **options: learntrace(*given, "--warehouse", tmp_path / "w", *QUICK_FIT, **options)


@pytest.fixture
def on_each_engine(learntrace, engine_name):
    """The command. A test that takes it runs twice."""
    return lambda *arguments, **options: learntrace(*arguments, f"--set=engine={engine_name}", **options)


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
def published(tmp_path_factory):
    """A simulated course's logs and the warehouse of one run on them. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("published")
    assert main(["simulate", "--out", str(folder), "--learners", "40", "--days", "10"]) == 0
    assert main(["run", str(folder / "logs"), "--warehouse", str(folder / "warehouse"), *QUICK_FIT]) == 0
    return folder


@pytest.fixture
def warehouse(published, tmp_path):
    return shutil.copytree(published / "warehouse", tmp_path / "a copy [1] x=5% #é")
