"""Deleting what only old runs need. A file goes only if it is ours, and a checked record has no use for it."""

import io
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Literal

from pyarrow.fs import FileInfo

from pipeline.core.progress import log
from pipeline.legacy.warehouses import retired_files
from pipeline.models.fitted import fit_id
from pipeline.warehouse.commit.state import WarehouseState, published
from pipeline.warehouse.storage import marks
from pipeline.warehouse.storage.datafiles import run_of
from pipeline.warehouse.store import CHECKPOINTS, Run, Warehouse, has_erased, model_path
from pipeline.warehouse.tables import TABLES

KEPT_RUNS = 14  # where `upkeep.keep_runs` is not set
HALF_WRITTEN = r"(#\d+)?"  # what a killed write leaves on a disk
MODEL = re.compile(r"models/[\w-]+-[0-9a-f]{12}\.npz" + HALF_WRITTEN)
CHECKPOINT = re.compile(CHECKPOINTS + r"/[0-9a-f]{16}\.npz" + HALF_WRITTEN)
RESULTS = re.compile(r"run-(\d{6,})(-failed)?")


def vacuum(warehouse: Warehouse, keep_runs: int, *, dry_run: bool = False) -> list[FileInfo]:
    """Delete the data files, models and validation results that none of the last runs needs, and return them."""
    found = published(warehouse)
    if not found.runs:
        return []
    kept = _kept(warehouse, found.runs, keep_runs)
    unneeded = [*_unneeded(warehouse, found, kept, thorough=True), *checkpoints(warehouse)]
    if not dry_run:
        _delete(warehouse, kept, unneeded)
    return unneeded


def keep_bounded(warehouse: Warehouse, setting: int | Literal["all"] | None) -> None:
    """Apply `upkeep.keep_runs`. Where it is not set, a warehouse that an earlier release began keeps every run."""
    runs = warehouse.runs()
    if setting == "all" or (setting is None and runs[0]["format_version"] < 3):
        return
    first = first_kept(runs, setting or KEPT_RUNS)
    if first > (marks.read(warehouse, marks.KEPT_FROM) or 1):
        found = published(warehouse)
        kept = found.runs[first - 1 :]
        unneeded = list(_unneeded(warehouse, found, kept, thorough=False))
        log.info("Vacuuming the runs before run %d, as upkeep.keep_runs says", first)
        _delete(warehouse, kept, unneeded)


def first_kept(runs: Sequence[Run], count: int) -> int:
    """The number of the oldest run to keep, so that `count` runs that count are kept."""
    return int(min([run["run"] for run in runs if _is_counted(run)][-count:], default=1))


def staged(warehouse: Warehouse, run: int) -> list[FileInfo]:
    """The data files and validation results that this run wrote. Those of a failed validation stay, to be read."""
    folders = [
        entry.path
        for table in TABLES.values()
        for entry in warehouse.children(table.folder)
        if run_of(entry.base_name) == run and not entry.is_file
    ]
    return [entry for folder in [*folders, f"validation/run-{run:06}"] for entry in warehouse.files_under(folder)]


def checkpoints(warehouse: Warehouse) -> list[FileInfo]:
    return [entry for entry in warehouse.children(CHECKPOINTS) if CHECKPOINT.fullmatch(entry.path)]


def spoiled_checkpoints(warehouse: Warehouse) -> list[FileInfo]:
    finished = [entry for entry in checkpoints(warehouse) if entry.extension == "npz"]
    return [entry for entry in finished if not zipfile.is_zipfile(io.BytesIO(warehouse.get(entry.path)))]


def _is_counted(run: Run) -> bool:
    """Whether a run counts towards those to keep.

    A backfill counts once, so that a long one can still be undone, and an erasure of nobody not at all.
    """
    details = json.loads(run["details"])
    return details.get("backfill", {}).get("step", 1) == 1 and not details.get("matched_nothing")


def _kept(warehouse: Warehouse, runs: Sequence[Run], keep_runs: int) -> list[Run]:
    first = marks.read(warehouse, marks.KEPT_FROM) or 1
    return [run for run in runs[-keep_runs:] if run["run"] >= first]


def _delete(warehouse: Warehouse, kept: Sequence[Run], unneeded: Sequence[FileInfo]) -> None:
    if kept[0]["run"] > 1:
        marks.write(warehouse, marks.KEPT_FROM, kept[0]["run"])
    warehouse.delete([entry.path for entry in unneeded])


def _unneeded(
    warehouse: Warehouse, found: WarehouseState, kept: Sequence[Run], *, thorough: bool
) -> Iterator[FileInfo]:
    """The files that no kept run needs.

    Unless `thorough`, it passes over what takes long to find, and what a later night will find anyway.
    """
    newest = len(found.runs) + 1 if thorough else kept[0]["run"]
    newest_of_runs = len(found.runs) + 1 if thorough else len(found.runs)
    for name, table in TABLES.items():
        paths = {file.path for file in found.files[name]} | _held_since(warehouse, kept[0], name)
        needed = {f"{table.folder}/{path}" for path in paths}
        children = warehouse.children(table.folder)
        # `runs` has no history worth keeping, since each version holds all the earlier rows.
        entries = _own(warehouse, children, newest_of_runs if name == "runs" else newest)
        entries += _foreign(warehouse, name, children, needed) if thorough else []
        yield from (entry for entry in entries if entry.path not in needed)
    yield from retired_files(warehouse, found.runs, kept)

    models = set(map(model_path, _model_ids(found.runs, kept)))
    yield from (one for one in warehouse.children("models") if MODEL.fullmatch(one.path) and one.path not in models)
    numbers = {run["run"] for run in kept}
    for entry in warehouse.children("validation"):
        if (named := RESULTS.fullmatch(entry.base_name)) and int(named[1]) <= newest:
            yield from warehouse.files_under(entry.path) if named[2] or int(named[1]) not in numbers else []
        elif re.fullmatch(r"last\.json#\d+", entry.base_name):
            yield entry


def _held_since(warehouse: Warehouse, run: Run, table: str) -> set[str]:
    """Every file that the table has had from that run on. Reading the later entries is quicker than each version."""
    head = warehouse.delta(table)
    if head is None or table == "runs":
        return set()
    paths = {file.path for file in warehouse.files_of(run, table)}
    for version in range(json.loads(run["table_versions"]).get(table, -1), head.version()):
        entry = warehouse.entry(table, version + 1)
        paths |= entry.added | entry.removed
    return paths


def _own(warehouse: Warehouse, children: Sequence[FileInfo], newest: int) -> list[FileInfo]:
    folders = [entry for entry in children if not entry.is_file and 0 < (run_of(entry.base_name) or 0) <= newest]
    return [entry for folder in folders for entry in warehouse.files_under(folder.path)]


def _foreign(warehouse: Warehouse, table: str, children: Sequence[FileInfo], needed: set[str]) -> list[FileInfo]:
    """The files that another program wrote, where the table's own log shows that they were part of it."""
    others = [entry for entry in children if not run_of(entry.base_name) and entry.base_name != "_delta_log"]
    entries = [one for entry in others for one in ([entry] if entry.is_file else warehouse.files_under(entry.path))]
    folder, head = TABLES[table].folder, warehouse.delta(table)
    unknown = {entry.path for entry in entries if entry.extension == "parquet"} - needed
    known: set[str] = set()
    for version in reversed(range(head.version() + 1 if head else 0)):
        if unknown <= known:
            break
        known |= {f"{folder}/{path}" for path in warehouse.entry(table, version).removed}
    for path in sorted(unknown - known):
        log.warning("%s/%s is in no version of its table, and was left alone", warehouse.name, path)
    return [entry for entry in entries if entry.path in unknown & known]


def _model_ids(runs: Sequence[Run], kept: Sequence[Run]) -> set[str]:
    """The models to keep: the kept runs', and the fits that their rows name, unless a fit lists an erased learner."""
    own = {run["model_id"] for run in kept if run["model_id"]}
    outdated = {fit_id(run["model_id"]) for run in runs if run["model_id"] and has_erased(run)}
    return own | set(map(fit_id, own)) - outdated
