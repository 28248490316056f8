"""Runs without Spark, on the stored warehouse of format 2. Each adds a learner with one event and one session."""

import shutil
from pathlib import Path

import pyarrow as pa
from deltalake import DeltaTable

from pipeline.config import Config
from pipeline.warehouse.commit.committing import attempt, commit, next_run
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.storage.datafiles import new_folder
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES


def unpack(folder):
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / "format-2.zip", folder)
    return folder / "warehouse"


def stage(warehouse, before):
    """`events` gains a file, and `sessions` has its files replaced by one."""
    number, files = len(before.runs) + 1, dict(before.files)
    row = dict.fromkeys(["event_id", "session_id", "learner_id"], f"night{number}")
    new = {name: pa.Table.from_pylist([row], TABLES[name].schema) for name in ("events", "sessions")}
    sessions = pa.concat_tables([warehouse.read("sessions", files["sessions"]), new["sessions"]])
    path = f"{new_folder(number)}/part-0.parquet"
    files["events"] = [*files["events"], warehouse.write("events", path, new["events"])]
    files["sessions"] = [warehouse.write("sessions", path, sessions)]
    return files


def night(folder, settings=None, meanwhile=lambda: None, command="run", lock=locked):
    warehouse = Warehouse(str(folder), create=True)
    with lock(warehouse), attempt(warehouse) as before:
        files = stage(warehouse, before)
        warehouse.put("validation/last.json", b'{"passed": true, "expectations": {}}')
        meanwhile()
        return commit(warehouse, files, next_run(before.last, command, Config().changed(settings or {})), None)


def delta(folder, table):
    return DeltaTable(Path(folder, table).as_uri())


def optimize(folder, table, vacuum=False):
    assert delta(folder, table).optimize.compact()["numFilesRemoved"] > 1
    if vacuum:
        assert delta(folder, table).vacuum(0, dry_run=False, enforce_retention_duration=False)
