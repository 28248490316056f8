import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipeline.config import Config
from pipeline.warehouse.commit.committing import attempt, commit, next_run
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.storage.datafiles import new_folder
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from tests.helpers import PUBLIC, read_table
from tests.warehouse.nights import optimize


def as_of(folder, number, name):
    warehouse = Warehouse(str(folder))
    rows = warehouse.read(name, warehouse.files_of(warehouse.runs()[number - 1] if number else None, name))
    return {tuple(row[column] for column in TABLES[name].key): row for row in rows.to_pylist()}


@pytest.mark.parametrize(("first", "last"), [(0, 1), (1, 2), (2, 4), (4, 5), (5, 5)])
def test_the_changes_turn_one_runs_rows_into_the_others_and_none_is_idle(learntrace, lake, tmp_path, first, last):
    learntrace("rollback", "--warehouse", lake, "--to", 1)
    learntrace("changes", "--warehouse", lake, "--from", first, "--to", last, "--out", tmp_path / "out")
    kinds = set()
    for name in set(PUBLIC) - {"runs"}:
        rows = as_of(lake, first, name)
        for row in pq.read_table(tmp_path / "out" / f"{name}.parquet").to_pylist():
            kinds.add(kind := row.pop("_change_type"))
            old = rows.pop(key := tuple(row[column] for column in TABLES[name].key), None)
            assert kind == ("insert" if old is None else "delete" if old == row else "update_postimage")
            if kind != "delete":
                rows[key] = row
        assert rows == as_of(lake, last, name), name
    assert bool(kinds) == (first != last)
    assert first != 4 or {"delete", "update_postimage"} <= kinds


def test_rows_that_only_moved_to_other_files_are_no_change(learntrace, lake, tmp_path):
    optimize(lake, "events", vacuum=True)
    with locked(warehouse := Warehouse(str(lake))), attempt(warehouse) as before:
        moved = warehouse.write(
            "sessions", f"{new_folder(5)}/a.parquet", warehouse.read("sessions", before.files["sessions"])
        )
        commit(warehouse, before.files | {"sessions": [moved]}, next_run(before.last, "compact", Config()), None)
    shown = learntrace(
        "changes", "--warehouse", lake, "--from=4", "--table", "events", "sessions", "--out", tmp_path / "out"
    )
    assert "to run 5" in shown.out
    assert [len(pd.read_parquet(path)) for path in (tmp_path / "out").iterdir()] == [0, 0]


def test_a_vacuumed_run_is_refused_and_the_start_still_serves(learntrace, lake, tmp_path):
    learntrace("vacuum", "--warehouse", lake, "--keep-runs=1")
    arguments = ["changes", "--warehouse", lake, "--out", tmp_path / "out"]
    assert "--from 0" in learntrace(*arguments, "--from=3", status=2).err
    assert "runs 1 to 4" in learntrace(*arguments, "--from=5", status=2).err
    assert not (tmp_path / "out").exists()
    learntrace(*arguments, "--from=0")
    assert len(pd.read_parquet(tmp_path / "out" / "events.parquet")) == len(read_table(lake, "events"))
