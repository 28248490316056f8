"""What commits say, and how much history a warehouse keeps."""

import json
from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from pipeline.reading.erased import Erased, digest
from pipeline.reading.pseudonyms import pseudonym
from pipeline.warehouse.maintenance import vacuum
from pipeline.warehouse.maintenance.erasure import stored_names, withheld
from pipeline.warehouse.storage.datafiles import new_folder
from pipeline.warehouse.store import Warehouse
from tests.helpers import read_table, stored_files, write
from tests.warehouse.nights import delta, night


def test_statistics_bound_numbers_and_times_and_hold_no_text(lake):
    warehouse, time = Warehouse(str(lake)), datetime(2030, 1, 2, 3, 4, 5, 678_901, UTC)
    rows = {"event_id": ["secret", None], "timestamp": [time, None], "position": [7, 3], "day": [date(2030, 1, 2)] * 2}
    rows |= {"duration": [float("inf"), 1.0], "state": [[1.0], None]}
    assert json.loads(warehouse.write("events", "x.parquet", pa.table(rows)).stats) == {
        "numRecords": 2,
        "minValues": {"timestamp": "2030-01-02T03:04:05.678Z", "position": 3, "day": "2030-01-02"},
        "maxValues": {"timestamp": "2030-01-02T03:04:05.679Z", "position": 7, "day": "2030-01-02"},
        "nullCount": {"event_id": 1, "timestamp": 1, "position": 0, "day": 0, "duration": 0},
    }


def test_a_reader_can_skip_files_by_the_statistics_of_their_footers(lake):
    warehouse = Warehouse(str(lake))
    files = warehouse.files("events")
    warehouse.commit("events", [])
    warehouse.commit("events", files)
    is_early = ds.field("timestamp") < datetime(2025, 1, 7, tzinfo=UTC)
    table = delta(lake, "events").to_pyarrow_dataset()
    assert 0 < len(list(table.get_fragments(is_early))) < len(files) - 2
    assert table.count_rows(is_early) == (read_table(lake, "events").timestamp < "2025-01-07").sum()


def test_files_that_only_move_rows_are_committed_as_no_change_of_data(lake):
    warehouse = Warehouse(str(lake))
    *small, last = warehouse.files("events")
    merged = warehouse.write("events", f"{new_folder(5)}/merged.parquet", warehouse.read("events", small))
    version = warehouse.commit("events", [merged], same_rows=[*small, merged])
    moved, changed = (warehouse.entry("events", number) for number in (version - 1, version))
    assert (moved.changes_rows, moved.added, len(moved.removed)) == (False, {merged.path}, len(small))
    assert (changed.changes_rows, changed.added, changed.removed) == (True, set(), {last.path})


def restorable(folder):
    return [int(path.name[4:10]) for path in sorted((folder / "sessions").glob("run-*"))]


def test_a_warehouse_of_an_earlier_release_keeps_every_run_until_asked(learntrace, lake, monkeypatch):
    monkeypatch.setattr(vacuum, "KEPT_RUNS", 1)
    night(lake)
    assert restorable(lake) == [1, 2, 3, 4, 5]
    night(lake, {"upkeep.keep_runs": 2})
    assert restorable(lake) == [5, 6]
    learntrace("check", "--warehouse", lake)
    learntrace("rollback", "--warehouse", lake, "--to", 4, status=2)
    learntrace("rollback", "--warehouse", lake, "--to", 5)


@pytest.mark.parametrize(("setting", "kept"), [(None, [2, 3]), ("all", [1, 2, 3])])
def test_a_new_warehouse_bounds_its_runs(tmp_path, monkeypatch, setting, kept):
    monkeypatch.setattr(vacuum, "KEPT_RUNS", 2)
    for _ in range(3):
        night(tmp_path, {"upkeep.keep_runs": setting})
    assert restorable(tmp_path) == kept


def test_a_night_lists_no_old_folder_and_a_reader_needs_no_old_entry(lake, monkeypatch):
    for _ in range(7):
        night(lake)
    for version in range(9):
        (lake / "events" / "_delta_log" / f"{version:020}.json").unlink()
    listed = []
    for name in ("children", "files_under"):
        real = getattr(Warehouse, name)
        monkeypatch.setattr(
            Warehouse, name, lambda self, folder, real=real: listed.append(folder) or real(self, folder)
        )
    night(lake)
    assert set(listed) == {"internal/marks", "checkpoints"}


def test_a_dry_run_says_what_a_vacuum_then_deletes(learntrace, lake):
    halves = [
        write(next((lake / "events").glob("run-*")) / "part-9.parquet#1", "x"),
        write(lake / "validation/last.json#1"),
    ]
    arguments, before = ["vacuum", "--warehouse", lake, "--keep-runs", 1], stored_files(lake)
    *listed, total = learntrace(*arguments, "--dry-run").out.splitlines()
    assert stored_files(lake) == before
    learntrace(*arguments)
    assert set(listed) == {str(path) for path in before.keys() - stored_files(lake).keys()}
    assert f"{len(listed)} files" in total and not any(path.exists() for path in halves)


def test_a_dry_run_counts_the_rows_that_an_erasure_would_remove(learntrace, lake):
    before = stored_files(lake)
    lines = learntrace("erase", "--warehouse", lake, "--learner", "learner03", "--dry-run").out.splitlines()
    counts = dict(line.split() for line in lines[1:-1])
    assert {"events", "rejects", "learner_state"} < set(counts)
    assert all(int(count) == read_table(lake, name).learner_id.eq("learner03").sum() for name, count in counts.items())
    assert stored_files(lake) == before


@pytest.mark.parametrize("key", [None, b"a key of some length"])
def test_a_file_named_after_an_erased_learner_is_known_by_a_digest(key):
    learner = "ada.l_1@example.org"
    erased = Erased([digest(pseudonym(key, learner) if key else learner)], key)
    theirs = [f"/logs/{learner}.csv", f"/logs/user={learner}/a.csv", f"/logs/2025_{learner}_x.csv"]
    others = [f"/logs/n{learner}.csv", "/logs/ada.csv"]
    assert stored_names(theirs + others, set(), erased) == {name: withheld(name) for name in theirs} | {
        name: name for name in others
    }
