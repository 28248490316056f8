"""format-3.zip holds logs, the warehouse that format 3 made of them, and its export to DuckDB.

The first run read answers.csv, with a column mapped. The second read xAPI statements, Open edX's tracking log and a
Delta table that has one row twice. Both were given a time zone, short sessions and `keep_runs: all`, and a compaction
after them was given nothing.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable

from pipeline.warehouse.commit.state import read_state
from pipeline.warehouse.maintenance import erasure
from pipeline.warehouse.store import Warehouse
from tests.helpers import read_table, write
from tests.reading.test_emitters import part_of
from tests.reading.test_formats import statement
from tests.warehouse.test_export import assert_holds

KEPT = ["events", "sessions", "engagement", "predictions", "learner_state"]


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """Where the warehouse takes them to be what it has read, though they were unpacked elsewhere."""
    shutil.unpack_archive(Path(__file__).with_name("format-3.zip"), tmp_path)
    (tmp_path / "warehouse").rename(tmp_path / "w")
    monkeypatch.setattr(
        erasure, "stored_names", lambda names, *_: {one: one.replace(str(tmp_path), "/srv/school") for one in names}
    )
    return tmp_path / "logs"


def tables(logs):
    return {name: read_table(logs.parent / "w", name) for name in KEPT}


def assert_kept(logs, before):
    for name, rows in tables(logs).items():
        pd.testing.assert_frame_equal(rows[list(before[name])], before[name], rtol=0, atol=1e-9, obj=name)


def test_its_files_come_again_with_no_settings_and_nothing_changes(learntrace, logs):
    before, warehouse, url = tables(logs), logs.parent / "w", f"duckdb://{logs.parent}/exported.duckdb"
    DeltaTable(logs / "table").optimize.compact()
    learntrace("check", "--warehouse", warehouse, "--logs", logs)
    result = json.loads(learntrace("run", logs, "--warehouse", warehouse, "--no-refit", "--json").out)

    assert (result["counts"]["rows_read"], result["counts"]["kept"]) == (39, 0)
    assert_kept(logs, before)
    in_force = json.loads(learntrace("status", "--warehouse", warehouse, "--json").out)["settings"]
    assert (in_force["upkeep.keep_runs"], in_force["sessions.idle_minutes"]) == ("all", 5)
    learntrace("check", "--warehouse", warehouse, "--logs", logs)
    learntrace("export", "--warehouse", warehouse, "--to", url)
    assert_holds(url, warehouse)
    learntrace("rollback", "--warehouse", warehouse, "--to", 1)
    assert len(read_table(warehouse, "events")) == 24


def test_its_events_are_withdrawn_and_acted_on_as_new_ones_are(quickly, logs):
    table = DeltaTable(logs / "table")
    table.delete("learner_id = 'row1'")
    write(
        logs / "later.jsonl", json.dumps(statement(id="s6", actor={"openid": "ann"}, context=part_of({"id": "quiz"})))
    )
    quickly("ingest", logs)
    table.update({"correct": "1 - correct"}, predicate="learner_id = 'row2'")
    quickly("ingest", logs)
    quickly("check", "--logs", logs)
    events = read_table(logs.parent / "w", "events")
    assert "row1" not in set(events.learner_id) and "quiz" not in set(events.item_id)


def test_a_backfill_keeps_a_regrade_from_after_its_range(quickly, logs):
    before = tables(logs)
    quickly("backfill", logs, "--from=2025-03-01", "--to=2025-03-05")
    assert before["events"].query("learner_id == 'bo'").sort_values("position").correct.tolist() == [1, 0]
    assert_kept(logs, before)


def test_another_zone_does_not_double_its_rows(quickly, logs):
    before = tables(logs)["events"]
    quickly("ingest", logs / "answers.csv", "--set=input.time_zone=UTC")
    after = read_table(logs.parent / "w", "events")
    assert len(after) == len(before)
    assert after.query("learner_id == 'kid0'").timestamp.min() == pd.Timestamp("2025-03-01 09:00Z")


@pytest.mark.parametrize("table", ["sources", "origins", "runs"])
def test_a_migration_that_dies_among_its_commits_carries_on(quickly, logs, monkeypatch, table):
    before, commit = tables(logs), Warehouse.commit

    def dying(self, name, *arguments):
        if name == table:
            raise KeyboardInterrupt
        return commit(self, name, *arguments)

    DeltaTable(logs / "table").optimize.compact()
    with monkeypatch.context() as killed:
        killed.setattr(Warehouse, "commit", dying)
        killed.setattr("pipeline.warehouse.commit.committing.repair", read_state)  # A killed process clears nothing up.
        quickly("ingest", logs, status=1)
    quickly("check")
    quickly("ingest", logs)
    assert_kept(logs, before)
    quickly("check", "--logs", logs)


def test_a_files_settings_outlast_a_run_that_is_not_given_it_and_pass_to_the_next_of_its_feed(quickly, logs):
    before, answers = tables(logs)["events"], logs / "answers.csv"
    other = write(logs.parent / "other" / "a.csv", "learner_id,item_id,correct,timestamp", "zed,q,1,2025-03-01 09:00")
    quickly("ingest", other, "--set=input.time_zone=UTC")
    shutil.copy(answers, logs / "again.csv")
    for file in (logs / "again.csv", answers):
        file.touch()
        quickly("ingest", file)
        assert len(read_table(logs.parent / "w", "events")) == len(before) + 1
