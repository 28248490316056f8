"""A run from its beginning to its commit, and the repair of one that was interrupted. It needs no Spark.

Delta has no transaction across tables. So `runs` is committed last, with the versions that the other tables
really got, and a run counts once its row is there. Until then a mark says that its work may be undone.

    with locked(warehouse), attempt(warehouse) as before:
        files = ...  # written under `new_folder(len(before.runs) + 1)`
        commit(warehouse, files, next_run(before.last, command, config) | counts, model)
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

import pyarrow as pa

from pipeline.config import Config
from pipeline.core import progress
from pipeline.core.paths import shown
from pipeline.core.progress import log
from pipeline.errors import Damaged, LearntraceError, StoreError
from pipeline.models.fitted import Fitted
from pipeline.warehouse.commit.state import WarehouseState, read_state, refuse
from pipeline.warehouse.maintenance import erasure, vacuum
from pipeline.warehouse.storage import marks
from pipeline.warehouse.storage.datafiles import DataFile, new_folder
from pipeline.warehouse.store import FORMAT_VERSION, Run, Warehouse, has_erased, model_path, traced_run
from pipeline.warehouse.tables import TABLES


@contextmanager
def attempt(warehouse: Warehouse) -> Iterator[WarehouseState]:
    """Begin the next run, under the lock. Whatever it has not published by the end is cleared away."""
    before = repair(warehouse)
    marks.write(warehouse, marks.PENDING, len(before.runs) + 1)
    try:
        yield before
    except BaseException:
        try:
            repair(warehouse)
        except Exception as error:  # The first error is the one to end with.
            log.warning("Clearing up is left to the next command that writes: %s", shown(str(error).partition("\n")[0]))
        raise
    if marks.read(warehouse, marks.PENDING):
        repair(warehouse)


def next_run(last: Run | None, command: str, config: Config) -> Run:
    """The row of `runs` for a run that begins now and has done nothing yet. `commit` fills in the versions."""
    now = datetime.now(UTC)
    return {
        "run": last["run"] + 1 if last else 1,
        "command": command,
        "started_at": now,
        "finished_at": now,
        **dict.fromkeys(["rows_read", "kept", "duplicates", "skipped", "rejected"], 0),
        "details": "{}",
        "model_id": last and last["model_id"],
        "fitted": False,
        "key_id": last and last["key_id"],
        "traced_run": traced_run(last) if last else 0,
        "config": config.as_json(),
        "table_versions": "{}",
        "format_version": FORMAT_VERSION,
    }


@progress.step("publish")
def commit(
    warehouse: Warehouse,
    files: Mapping[str, Sequence[DataFile]],
    run: Run,
    model: Fitted | None,
    same_rows: Mapping[str, Collection[DataFile]] | None = None,
    *,
    force: bool = False,
) -> Run:
    """Publish `files`, which has every table but `runs`, and the model if it is new. Returns the row as recorded.

    `same_rows` has, for any table, the files that go and come without changing a row, as in a compaction.
    `force` commits over damaged tables.
    """
    tables = [table for table in TABLES if table != "runs"]
    before = read_state(warehouse)
    refuse(warehouse, before.broken if force else before.problems)
    if run["run"] != len(before.runs) + 1 or before.pending != run["run"]:
        raise LearntraceError(f"Another command wrote to {warehouse.name} meanwhile. Run this one again.")
    new = {table: sorted(set(files[table]) - set(before.files[table])) for table in tables}
    _require_whole(warehouse, new)
    same_rows = same_rows or {}
    for table in tables:
        if warehouse.needs_commit(table, files[table]):
            old = warehouse.files(table) if force else before.files[table]
            warehouse.require_writable(table, old, files[table], same_rows.get(table, ()))
    warehouse.require_writable("runs", before.files["runs"], [])

    if model:
        warehouse.put(model_path(model.id), model.to_bytes())
    versions = {}
    for table in tables:
        if not force and (current := warehouse.files(table)) != before.files[table]:
            # Another program has merged our files, and we go on with our own.
            warehouse.commit(table, before.files[table], [*current, *before.files[table]])
        versions[table] = warehouse.commit(table, files[table], same_rows.get(table, ()))
    _require_whole(warehouse, new)

    details = json.loads(run["details"]) | {"rows": {table: sum(one.rows for one in files[table]) for table in tables}}
    run = run | {"details": json.dumps(details), "table_versions": json.dumps(versions)}
    rows = pa.Table.from_pylist([*before.runs, run], TABLES["runs"].schema)
    warehouse.commit("runs", [warehouse.write("runs", f"{new_folder(run['run'])}/part-0.parquet", rows)])
    try:
        _finish(warehouse, run)
    except StoreError as error:
        raise StoreError(f"Run {run['run']} is published, but {error}") from error
    return run


def repair(warehouse: Warehouse) -> WarehouseState:
    """Undo an unpublished run, or finish a published one. On a damaged warehouse it refuses, and changes nothing."""
    found = read_state(warehouse)
    if found.unrecorded and len(found.problems) == 1:
        log.info("Recording run %d, whose tables were all committed", len(found.runs) + 1)
        warehouse.commit("runs", [found.unrecorded])
        found = read_state(warehouse)
    refuse(warehouse, found.problems)
    is_unpublished = found.pending == len(found.runs) + 1
    staged = [entry.path for entry in vacuum.staged(warehouse, len(found.runs) + 1)] if is_unpublished else []
    # What no table holds goes first, which on a full disk makes room for the commits.
    in_use = tuple(f"{TABLES[table].folder}/" for table in found.ahead)
    warehouse.delete([path for path in staged if not path.startswith(in_use)])
    for table in found.ahead:
        log.info("Restoring %s after an interrupted run", table)
        warehouse.commit(table, found.files[table])
    found.ahead = []
    if is_unpublished:
        warehouse.delete([path for path in staged if path.startswith(in_use)])
        marks.clear(warehouse, marks.PENDING)
    elif found.last and (found.pending or (found.last["command"] == "erase" and found.last["format_version"] < 3)):
        _finish(warehouse, found.last)
    for entry in vacuum.spoiled_checkpoints(warehouse):
        log.warning("%s is cut short, so its fit will start again", entry.path)
        warehouse.delete([entry.path])
    found.pending = None
    return found


def _finish(warehouse: Warehouse, run: Run) -> None:
    """Clear up after a commit. The mark goes last, so that the next command does this again after a kill."""
    if run["fitted"]:
        warehouse.delete([entry.path for entry in vacuum.checkpoints(warehouse)])
    if has_erased(run):
        vacuum.vacuum(warehouse, keep_runs=1)
        for path in erasure.entries_naming_erased(warehouse):
            log.warning("Another program wrote an erased learner's id into the statistics in %s", path)
    else:
        try:
            vacuum.keep_bounded(warehouse, json.loads(run["config"]).get("upkeep", {}).get("keep_runs"))
        except Damaged as damage:
            log.warning("Run %d is published, but old runs were not vacuumed: %s", run["run"], damage)
    marks.clear(warehouse, marks.PENDING)


def _require_whole(warehouse: Warehouse, new: Mapping[str, Sequence[DataFile]]) -> None:
    if faults := [fault for table, files in new.items() for fault in warehouse.faults(table, files)]:
        raise LearntraceError(
            f"Nothing was published to {warehouse.name}, because {faults[0]}. "
            "Make sure that nothing else deletes files there, and run the command again."
        )
