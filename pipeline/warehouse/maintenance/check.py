"""`learntrace check`: the checks that every command makes, and then what takes too long for every night."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import Damaged, StoreError
from pipeline.warehouse import deltalog
from pipeline.warehouse.commit.state import OR_ROLL_BACK, WarehouseState, model_fault, read_state
from pipeline.warehouse.maintenance.vacuum import spoiled_checkpoints
from pipeline.warehouse.storage import features, marks
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.store import FROM_BACKUP, LAST_VALIDATION, Run, Warehouse, model_path
from pipeline.warehouse.tables import TABLES


@dataclass(frozen=True)
class Findings:
    runs: int
    files: int
    problems: list[str]
    notes: list[str]  # what is worth knowing, and is no damage


def check(warehouse: Warehouse) -> Findings:
    """Look for damage in a warehouse. It changes nothing, and takes no lock."""
    found = read_state(warehouse)
    if found.problems:  # A run may have ended meanwhile.
        warehouse.forget()
        found = read_state(warehouse)
    problems, notes = list(found.problems), list(_notes(found))
    outside_vacuums: dict[str, int] = {}
    for table in TABLES:
        problems += _log_problems(warehouse, table, outside_vacuums)
        notes += _obstacles(warehouse, table) if not found.broken else []
        problems += _content_problems(warehouse, table, found.files.get(table, []))
    problems += _other_problems(warehouse, found)
    for run in [] if problems else _restorable(warehouse, found.runs)[:-1]:
        for table, fault in _history_faults(warehouse, run)[:1]:
            line = f"Run {run['run']} cannot be restored: {fault}."
            if outside_vacuums.get(table, -1) > json.loads(run["table_versions"]).get(table, 0):
                notes.append(f"{line} Another program vacuumed {table}.")
            else:
                keep = len(found.runs) - run["run"]
                problems.append(f"{line} {FROM_BACKUP} Or let it go: `learntrace vacuum --keep-runs {keep}`.")
    files = sum(map(len, found.files.values()))
    return Findings(len(found.runs), files, list(dict.fromkeys(problems)), notes)


def _notes(found: WarehouseState) -> Iterator[str]:
    if found.pending or (found.ahead and not found.problems):
        yield "A run is under way, or was interrupted. In that case the next command that writes repairs it."
    for table, files in found.files.items():
        if any(file.is_foreign for file in files):
            yield f"Another program has rewritten the files of {table}. The rows are as they were."


def _obstacles(warehouse: Warehouse, table: str) -> Iterator[str]:
    if delta := warehouse.delta(table):
        for obstacle, fix in features.obstacles(delta, TABLES[table], removes_rows=True):
            yield f"A run may be refused, because {table} has {obstacle}. {fix}"


def _log_problems(warehouse: Warehouse, table: str, outside_vacuums: dict[str, int]) -> Iterator[str]:
    """Read every entry and checkpoint of a log, even those that a later checkpoint lets a reader pass over.

    It records in `outside_vacuums` the last version at which another program vacuumed the table.
    """
    entries = warehouse.children(f"{TABLES[table].folder}/_delta_log")
    versions = [int(entry.base_name[:20]) for entry in entries if re.fullmatch(r"\d{20}\.json", entry.base_name)]
    added: set[str] = set()
    is_whole = True
    for version in range(max(versions, default=-1) + 1):
        try:
            commit = warehouse.entry(table, version)
        except Damaged as damage:
            is_whole = False
            yield str(damage)
            continue
        if commit.operation.startswith("VACUUM"):
            outside_vacuums[table] = version
        if is_whole and commit.removed - added:
            is_whole = False
            yield f"{TABLES[table].folder}/_delta_log has an entry cut short before version {version}. {FROM_BACKUP}"
        added |= commit.added
    for entry in entries:
        try:
            if entry.extension == "parquet":
                pq.read_metadata(pa.BufferReader(warehouse.get(entry.path)))
            elif entry.base_name == "_last_checkpoint":
                start = deltalog.entry_path(TABLES[table], json.loads(warehouse.get(entry.path))["version"])
                if not any(one.path.startswith(start.removesuffix("json") + "checkpoint") for one in entries):
                    yield f"{entry.path} names a checkpoint that is missing. Delete that file; it is only a hint."
        except (ValueError, KeyError):
            yield f"{entry.path} cannot be read. {FROM_BACKUP}"


def _content_problems(warehouse: Warehouse, table: str, files: Sequence[DataFile]) -> Iterator[str]:
    """Decode every page of every file, a batch at a time, and name the files that fail."""
    for file in files:
        path = f"{TABLES[table].folder}/{file.path}"
        if warehouse.faults(table, [file]):
            continue  # `read_state` has named it.
        try:
            with warehouse.reaching(path, "read"), warehouse.storage.open_input_file(path) as stream:
                rows = sum(map(len, pq.ParquetFile(stream, page_checksum_verification=True).iter_batches()))
        except (ValueError, OSError, pa.ArrowException):
            yield f"{path} cannot be read as Parquet. {OR_ROLL_BACK}"
            continue
        if rows != file.rows:
            yield f"{path} has {rows:,} rows instead of {file.rows:,}. {OR_ROLL_BACK}"


def _other_problems(warehouse: Warehouse, found: WarehouseState) -> Iterator[str]:
    if found.last and (model_id := found.last["model_id"]) and not model_fault(warehouse, model_id):
        try:
            if warehouse.model(model_id).id != model_id:
                yield f"{model_path(model_id)} holds another model. {OR_ROLL_BACK}"
        except StoreError:
            raise
        except Exception:  # A spoiled zip fails in many ways.
            yield f"{model_path(model_id)} cannot be read. {OR_ROLL_BACK}"
    if found.runs and warehouse.last_validation() is None:
        yield f"{LAST_VALIDATION} is missing or cut short. The next run writes it again."
    for entry in spoiled_checkpoints(warehouse):
        yield f"{entry.path} is cut short. The next run deletes it, and its fit starts again."


def _restorable(warehouse: Warehouse, runs: Sequence[Run]) -> list[Run]:
    """The runs that no vacuum has touched. Before format 3 a vacuum left no mark, so those runs may have gone."""
    first = marks.read(warehouse, marks.KEPT_FROM) or 1
    return [run for run in runs if run["run"] >= first and run["format_version"] >= 3]


def _history_faults(warehouse: Warehouse, run: Run) -> list[tuple[str, str]]:
    faults = [("", fault)] if (fault := model_fault(warehouse, run["model_id"])) else []
    for table in list(TABLES)[:-1]:
        try:
            faults += [(table, fault) for fault in warehouse.faults(table, warehouse.files_of(run, table))]
        except Damaged as damage:
            faults.append(("", str(damage).removesuffix(f". {FROM_BACKUP}")))
    return faults
