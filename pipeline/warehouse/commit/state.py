"""What every command makes sure of first: that the tables are ours, and are as the last run left them.

Reading the state changes nothing, and takes no longer as nights go by.
"""

import io
import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field

from deltalake import DeltaTable

from pipeline.errors import Damaged
from pipeline.legacy.warehouses import unrecorded_run
from pipeline.warehouse import deltalog
from pipeline.warehouse.commit.drift import since
from pipeline.warehouse.storage import marks
from pipeline.warehouse.storage.datafiles import DataFile, run_of
from pipeline.warehouse.store import FROM_BACKUP, Run, Snapshot, Warehouse, model_path, not_ours
from pipeline.warehouse.tables import TABLES

MOST_SHOWN = 10
OR_ROLL_BACK = "Copy it again from a backup, or go back to a whole run with `learntrace rollback --force`."


@dataclass
class WarehouseState:
    runs: list[Run] = field(default_factory=list)
    # Files that hold the published rows, for every table. They are foreign only where our own are gone.
    files: Snapshot = field(default_factory=dict)
    pending: int | None = None  # a run that has begun and not ended
    ahead: list[str] = field(default_factory=list)  # the tables to which an unpublished run has committed
    unrecorded: DataFile | None = None  # `runs` as an earlier release staged it, when only that commit is lacking
    broken: list[str] = field(default_factory=list)  # damage to the Delta logs or `runs`, which no rollback mends
    spoiled: list[str] = field(default_factory=list)  # damage that going back to a whole run mends

    @property
    def last(self) -> Run | None:
        return self.runs[-1] if self.runs else None

    @property
    def problems(self) -> list[str]:
        return self.broken + self.spoiled


def published(warehouse: Warehouse) -> WarehouseState:
    """The state as of the last run. It raises if the warehouse is damaged, and needs no lock."""
    found = read_state(warehouse)
    if found.problems:
        # A run that ended while the state was read looks like damage, but not twice.
        warehouse.forget()
        found = read_state(warehouse)
    refuse(warehouse, found.problems)
    return found


def refuse(warehouse: Warehouse, problems: Sequence[str]) -> None:
    if problems:
        lines = [f"{warehouse.name} is damaged, so this command went no further:", *problems[:MOST_SHOWN]]
        if len(problems) > MOST_SHOWN:
            lines.append(f"`learntrace check` lists {len(problems) - MOST_SHOWN:,} more.")
        raise Damaged("\n  ".join(lines))


def read_state(warehouse: Warehouse) -> WarehouseState:
    """Read the runs and each table's files, and list any damage in the result.

    It raises only for someone else's tables and for a newer format.
    """
    found = WarehouseState()
    try:
        _read_record(warehouse, found)
        staged = unrecorded_run(warehouse, found.runs, found.pending)
    except Damaged as damage:
        found.broken.append(str(damage))
        return found
    for table in list(TABLES)[:-1]:
        try:
            _read_table_state(warehouse, found, table, unsigned=bool(staged))
        except Damaged as damage:
            found.broken.append(str(damage))

    number = len(found.runs) + 1
    if staged and found.ahead and _is_committed(warehouse, warehouse.runs([staged])[-1]):
        found.unrecorded = staged
        found.spoiled.append(f"runs lacks run {number}, whose tables are whole. The next `learntrace run` records it.")
    elif found.ahead and not staged and found.pending != number:
        lost = f"runs has no record of the rows that learntrace last committed to {', '.join(found.ahead)}."
        (found.spoiled if found.runs else found.broken).append(f"{lost} {OR_ROLL_BACK if found.runs else FROM_BACKUP}")
    if found.last and (fault := model_fault(warehouse, found.last["model_id"])):
        found.spoiled.append(f"{fault}. {OR_ROLL_BACK}")
    return found


def model_fault(warehouse: Warehouse, model_id: str | None) -> str | None:
    if model_id is None:
        return None
    if (content := warehouse.find(path := model_path(model_id))) is None:
        return f"{path} is missing"
    return None if zipfile.is_zipfile(io.BytesIO(content)) else f"{path} is cut short"


def _read_record(warehouse: Warehouse, found: WarehouseState) -> None:
    head = warehouse.delta("runs")
    if head is None:
        _require_vacant(warehouse, "runs")
    elif "format_version" in deltalog.lacking_columns(head, TABLES["runs"]):
        raise not_ours(warehouse, "runs")
    found.files["runs"] = warehouse.files("runs", head.version()) if head else []
    found.runs = warehouse.runs(found.files["runs"])
    found.pending = marks.read(warehouse, marks.PENDING)
    known = max(marks.read(warehouse, marks.KEPT_FROM) or 0, (found.pending or 0) - 1, len(found.runs))
    # Before the first run, the log can only have been begun by a command that took over a lease.
    versions = range(head.version() + 1) if head and not found.runs else []
    has_lost_rows = not all(warehouse.entry("runs", version).is_fence for version in versions)
    if [run["run"] for run in found.runs] != list(range(1, known + 1)) or has_lost_rows:
        raise Damaged(f"runs/_delta_log does not give each published run once. {FROM_BACKUP}")


def _is_committed(warehouse: Warehouse, run: Run) -> bool:
    versions = {table: version for table, version in json.loads(run["table_versions"]).items() if table in TABLES}
    return all(
        (head := warehouse.delta(table)) and head.version() >= version and not warehouse.entry(table, version).is_fence
        for table, version in versions.items()
    )


def _read_table_state(warehouse: Warehouse, found: WarehouseState, table: str, *, unsigned: bool) -> None:
    version = json.loads(found.last["table_versions"]).get(table) if found.last else None
    head = warehouse.delta(table)
    found.files[table] = files = warehouse.files_of(found.last, table)
    if head is None:
        _require_vacant(warehouse, table)
        return
    # The first releases wrote no signature, but this setting and such file names.
    is_like_ours = deltalog.KEEP_LOG.items() <= head.metadata().configuration.items()
    if version is None and not (is_like_ours and _has_our_key(head, table)):
        raise not_ours(warehouse, table)
    is_replaced = found.last and found.last["format_version"] < 3 and any(file.is_foreign for file in files)
    if is_replaced or not _is_plain(head, table):
        raise Damaged(f"Another program has replaced {TABLES[table].folder}, or its layout. {FROM_BACKUP}")

    start = -1 if version is None else version
    later = since(warehouse, table, start, head.version(), files, unsigned or version is None)
    if later.outside_change and version is None:
        raise not_ours(warehouse, table)
    if later.outside_change:
        found.spoiled.append(
            f"Another program changed the rows of {table} ({later.outside_change}). Undo that with Delta's RESTORE, "
            f"to version {version}, or with `learntrace rollback --force --to {len(found.runs)}`."
        )
    elif later.is_ahead:
        found.ahead.append(table)

    faults = {tuple(layout): warehouse.faults(table, layout) for layout in later.layouts}
    whole = [layout for layout in later.layouts if not faults[tuple(layout)]]
    found.files[table] = whole[0] if whole else files
    # The files that other readers see must be whole too, whichever the pipeline goes on with.
    seen = faults.get(tuple(warehouse.files(table, head.version())), [] if whole else faults[tuple(files)])
    found.spoiled += [f"{fault}. {OR_ROLL_BACK}" for fault in seen]


def _has_our_key(head: DeltaTable, table: str) -> bool:
    return TABLES[table].internal or not set(TABLES[table].key) & set(deltalog.lacking_columns(head, TABLES[table]))


def _is_plain(head: DeltaTable, table: str) -> bool:
    """Whether a file's columns are the table's, with no partition folders and no mapping of names."""
    is_mapped = head.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    return _has_our_key(head, table) and not is_mapped and not head.metadata().partition_columns


def _require_vacant(warehouse: Warehouse, table: str) -> None:
    """Refuse if the folder of a table that has no log yet holds anything but what our own runs staged."""
    folder = TABLES[table].folder
    if warehouse.is_file(folder):
        raise not_ours(warehouse, table)
    names = [entry.base_name for entry in warehouse.children(folder)]
    if any(not run_of(name) and not name.startswith(("_delta_log", ".")) for name in names):
        if any(map(run_of, names)):
            raise Damaged(f"{folder}/_delta_log is missing. {FROM_BACKUP}")
        raise not_ours(warehouse, table)
