"""Publishing an earlier run's tables and model as a new run. Their files passed the suites when they were written."""

import json
from collections import defaultdict
from collections.abc import Iterator

import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.reading.logs import some_of
from pipeline.reading.memory import Settings, SourceRecord
from pipeline.warehouse import settings
from pipeline.warehouse.commit.committing import attempt, commit, next_run, repair
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.commit.state import WarehouseState, model_fault, read_state, refuse
from pipeline.warehouse.storage import marks
from pipeline.warehouse.store import Run, Snapshot, Warehouse, has_erased, traced_run


def rollback(warehouse: Warehouse, number: int, config: Config, *, force: bool = False) -> Run | None:
    """Publish run `number` again. With `force` the current tables may be damaged, if the record and run are whole."""
    with locked(warehouse):
        found = read_state(warehouse)
        is_mending = force and bool(found.problems)
        if is_mending:
            refuse(warehouse, found.broken)
        else:
            found = repair(warehouse)
        files = _files_of(warehouse, found, number)
        earlier, last = found.runs[number - 1], found.runs[-1]
        cuts = {key: value for key, value in settings.in_force(found.runs[:number]).items() if key in settings.CUTS}
        for key in (key for key, value in config.values(cuts).items() if config.gives(key) and value != cuts[key]):
            log.warning("Warning: a rollback cannot change %s. Give it to the next run.", key)
        config = config.recalling(settings.in_force(found.runs)).changed(cuts)
        for key, change in (changes := settings.changes(found.runs, config)).items():
            restored = f"{key} goes back to {settings.spelled(cuts.get(key))}, by which run {number}'s tables were cut."
            log.warning("Warning: %s", restored if key in cuts else change)
        run = next_run(last, "rollback", config) | {
            "details": json.dumps({"restored_run": number}),
            "model_id": earlier["model_id"],
            "key_id": earlier["key_id"],
            "traced_run": traced_run(earlier),
        }
        if is_mending:
            marks.write(warehouse, marks.PENDING, run["run"])
            return commit(warehouse, files, run, None, force=True)
        if files.items() <= found.files.items() and earlier["model_id"] == last["model_id"] and not changes:
            return None
        undone = list(_warnings(warehouse, found, files, number))
        with attempt(warehouse):
            committed = commit(warehouse, files, run, None)
        for warning in undone:
            log.warning("Warning: %s", warning)
        return committed


def _warnings(warehouse: Warehouse, found: WarehouseState, files: Snapshot, number: int) -> Iterator[str]:
    """Warnings of what the rollback undoes that the next night may not bring back, and of what it leaves in place."""
    details = [json.loads(run["details"]) for run in found.runs[number - 1 : number + 1]]
    own, later = details[0].get("backfill"), details[-1].get("backfill")
    if own and later and own["first_run"] == later["first_run"] and own["step"] < later["step"]:
        whole = f" To undo all of it, roll back to run {own['first_run'] - 1}." if own["first_run"] > 1 else ""
        yield f"run {number} is step {own['step']} of {own['steps']} of a backfill, which stays that far.{whole}"

    def stamps(snapshot: Snapshot) -> set[tuple[str, int, int]]:
        rows = warehouse.read("sources", snapshot["sources"]).to_pylist()
        return {(row["source"], row["size"], row["modified"]) for row in rows if min(row["size"], row["modified"]) >= 0}

    if unread := sorted(name for name, *_ in stamps(found.files) - stamps(files)):
        yield (
            f"{some_of(unread)}: what was read there after run {number} counts as unread, so the next run "
            "reads it again. Fix or move a bad file first. "
            "A run brings back only the rows that it then finds, so any that were overwritten or moved stay out."
        )
    for forgotten, names in _forgotten_settings(warehouse, found.files, files).items():
        yield f"{some_of(names)}: it was read with {forgotten}, which is forgotten too. Give it again if it was right."
    is_listed = ~pc.field("is_whole")  # Items that have parts are found again from the logs.
    then, now = (warehouse.read("catalog", one["catalog"]).filter(is_listed) for one in (files, found.files))
    if not then.equals(now):
        yield f"the catalog goes back to run {number}'s. To have a later one, give input.catalog again."


def _forgotten_settings(warehouse: Warehouse, now: Snapshot, then: Snapshot) -> dict[str, list[str]]:
    """The names of the sources whose latest settings the earlier run has not recorded, grouped by those settings."""

    def settings_by_source(files: Snapshot) -> dict[str, Settings]:
        known = map(SourceRecord.of, warehouse.read("sources", files["sources"]).to_pylist())
        return {one.source: one.readings[-1].settings for one in known if one.readings}

    kept, found = settings_by_source(then), defaultdict(list)
    for name, given in settings_by_source(now).items():
        if lost := [f"{key}={value}" for key, value in given.items() if kept.get(name, {}).get(key) != value]:
            found[" and ".join(lost)].append(name)
    return found


def _files_of(warehouse: Warehouse, found: WarehouseState, number: int) -> Snapshot:
    if not 1 <= number <= len(found.runs):
        raise InputError(f"{warehouse.name} has no run {number}. `learntrace status` lists its runs.")
    if any(map(has_erased, found.runs[number:])):
        raise InputError(f"Run {number} has been vacuumed, because a learner was erased since. Choose a later run.")
    earlier = found.runs[number - 1]
    files, current = warehouse.snapshot(earlier), warehouse.snapshot(found.last)
    # Where a table is still as it was, another program may have rewritten its files.
    files |= {table: found.files[table] for table in files if files[table] == current[table]}
    files["erased"] = found.files["erased"]  # An id that matched nothing is still kept out.
    faults = [fault for table in files for fault in warehouse.faults(table, files[table])]
    if fault := model_fault(warehouse, earlier["model_id"]) or next(iter(faults), None):
        raise InputError(f"Run {number} has been vacuumed or damaged: {fault}. Choose another run.")
    return files
