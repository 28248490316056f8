"""Delta's Spark connector is not on PyPI, so Parquet stands in for it where a statement has to run."""

import pytest

from pipeline.workflows import register
from tests.warehouse.nights import unpack


@pytest.fixture
def stored(tmp_path):
    return unpack(tmp_path / "o'clock")


def test_a_session_without_delta_gets_the_statements(learntrace, spark, stored):
    arguments = ["register", "--warehouse", stored, "--schema", "school"]
    shown = learntrace(*arguments)
    assert "cannot read Delta" in shown.err
    assert shown.out == learntrace(*arguments, "--print").out
    assert "CREATE TABLE IF NOT EXISTS `school`.`events` USING delta LOCATION 'file:/" in shown.out
    assert not spark.catalog.databaseExists("school")


def test_the_tables_are_registered_once_and_no_other_is_replaced(learntrace, spark, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(register, "PROVIDER", "parquet OPTIONS (recursiveFileLookup true)")
    monkeypatch.setattr("pipeline.engines.spark.catalog._reads", lambda *_: True)
    # Unlike Delta, Parquet needs a file to take the schema from.
    monkeypatch.setattr(register, "TABLES", {name: register.TABLES[name] for name in ("events", "sessions")})
    spark.sql(f"CREATE SCHEMA school LOCATION '{tmp_path}/school'")
    try:
        for _ in range(2):
            assert "Registered" in learntrace("register", "--warehouse", stored, "--schema", "school").out
        assert spark.table("school.events").select("event_id").distinct().count() == 523
        other = unpack(tmp_path / "other")
        assert "another table" in learntrace("register", "--warehouse", other, "--schema", "school", status=2).err
    finally:
        spark.sql("DROP SCHEMA school CASCADE")
