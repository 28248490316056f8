import shutil

import pytest

from pipeline.cli import main
from tests.helpers import Outcome
from tests.warehouse import nights


@pytest.fixture
def released(tmp_path):
    """A warehouse of two runs in format 2, beside its logs and `exported.duckdb`."""
    return nights.unpack(tmp_path)


@pytest.fixture(scope="session")
def four_runs(tmp_path_factory):
    folder = nights.unpack(tmp_path_factory.mktemp("four_runs"))
    nights.night(folder)
    nights.night(folder)
    return folder


@pytest.fixture
def lake(four_runs, tmp_path):
    """That warehouse after two more runs."""
    return shutil.copytree(four_runs, tmp_path / "lake")


@pytest.fixture
def command(capsys, monkeypatch):
    """The command, in this process. It fails where it would start Spark."""

    def no_spark(*_):
        raise RuntimeError("it went on to start Spark")

    monkeypatch.setattr("pipeline.spark.session.SparkSession.getActiveSession", no_spark)

    def call(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert status is None or found == status, (arguments, outcome)
        return outcome

    return call
