"""format-2.zip holds logs, the warehouse that two runs made of them in format 2, and its export to DuckDB."""

import json

import pandas as pd

from pipeline.engines.local import LocalEngine
from pipeline.warehouse.commit.state import read_state
from pipeline.warehouse.storage.layout import place_of
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.validation.suites import Staged, validate
from tests.helpers import PUBLIC, QUICK_FIT, read_table, write
from tests.warehouse.nights import unpack
from tests.warehouse.test_export import assert_holds

KEPT = ["events", "sessions", "rejects", "engagement", "predictions"]


def test_a_warehouse_and_its_database_carry_on_whole(learntrace, tmp_path):
    warehouse, url = unpack(tmp_path), f"duckdb://{tmp_path}/exported.duckdb"
    before = {name: read_table(warehouse, name) for name in KEPT}
    night = write(tmp_path / "night.csv", "learner_id,item_id,correct,timestamp,duration", "new,q,1,2025-01-14,9")
    learntrace("check", "--warehouse", warehouse)

    learntrace("run", night, "--warehouse", warehouse, "--no-refit")

    for name, rows in before.items():
        after = read_table(warehouse, name).query("learner_id != 'new'").reset_index(drop=True)
        pd.testing.assert_frame_equal(after[rows.columns], rows, rtol=0, atol=1e-9, obj=name)
    learntrace("check", "--warehouse", warehouse)
    learntrace("export", "--warehouse", warehouse, "--to", url)
    assert_holds(url, warehouse)
    learntrace("rollback", "--warehouse", warehouse, "--to", 1)
    assert len(read_table(warehouse, "events")) == 417


def test_its_logs_read_afresh_give_the_rows_and_ids_that_it_has(learntrace, tmp_path):
    released = unpack(tmp_path)
    learntrace("run", tmp_path / "logs", "--warehouse", tmp_path / "new", *QUICK_FIT, "--set=fit.block_events=40")
    for name in ["events", "sessions", "episodes", "engagement", "weekly_engagement"]:
        rows = read_table(released, name)
        pd.testing.assert_frame_equal(
            read_table(tmp_path / "new", name)[rows.columns], rows, rtol=0, atol=1e-9, obj=name
        )


def test_a_migration_that_dies_among_its_commits_leaves_the_old_rows(learntrace, tmp_path, monkeypatch):
    warehouse, commit = unpack(tmp_path), Warehouse.commit
    before, old_files = {name: read_table(warehouse, name) for name in KEPT}, set(warehouse.rglob("*.parquet"))

    def dying(self, table, *arguments):
        if table == "episodes":
            raise KeyboardInterrupt
        return commit(self, table, *arguments)

    def assert_kept():
        assert old_files <= set(warehouse.rglob("*.parquet"))
        for name, rows in before.items():
            pd.testing.assert_frame_equal(read_table(warehouse, name)[rows.columns], rows, rtol=0, atol=1e-9, obj=name)

    with monkeypatch.context() as killed:
        killed.setattr(Warehouse, "commit", dying)
        killed.setattr("pipeline.warehouse.commit.committing.repair", read_state)  # A killed process clears nothing up.
        learntrace("trace", "--warehouse", warehouse, "--set=fit.block_events=40", status=1)
    assert_kept()

    assert "Laying out" in learntrace("trace", "--warehouse", warehouse, "--set=fit.block_events=40").err
    assert_kept()
    assert {place_of(file).buckets for file in Warehouse(str(warehouse)).files("events")} == {4}
    moved = sorted((warehouse / "sessions" / "_delta_log").glob("*.json"))[-1].read_text()
    assert '"dataChange":false' in moved and '"dataChange":true' not in moved
    learntrace("check", "--warehouse", warehouse)


def test_a_suite_that_lists_the_columns_of_format_2_still_passes(published, tmp_path):
    released, warehouse = unpack(tmp_path), Warehouse(str(published / "warehouse"))
    staged = []
    for name in (name for name in PUBLIC if (released / name).exists()):
        listed = {"expect_table_columns_to_match_set": {"column_set": list(read_table(released, name).columns)}}
        write(tmp_path / "suites" / f"{name}.yaml", json.dumps([listed]))
        staged.append(Staged(warehouse, name, warehouse.files(name), 0, None))
    assert [verdict.failures for verdict in validate(staged, tmp_path / "suites", LocalEngine().batch)] == [[]] * 16
