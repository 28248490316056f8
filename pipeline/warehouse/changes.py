"""The rows that differ between two runs. Files never change, so only the files that differ are read."""

import json
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.warehouse.commit.drift import since
from pipeline.warehouse.commit.state import WarehouseState, published
from pipeline.warehouse.export.databases import quoted
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES, TEXT

# The column and its values are named as in Delta's change data feed.
CHANGE_TYPE = "_change_type"


class ChangedRows(NamedTuple):
    insert: int = 0
    update_postimage: int = 0
    delete: int = 0


def write_changes(
    warehouse: Warehouse, first: int, last: int | None, tables: Sequence[str], out: Path
) -> tuple[int, dict[str, ChangedRows]]:
    """Write `<table>.parquet` for each table, or for all. Run 0 is the empty start. Returns the last run and counts."""
    public = [name for name, table in TABLES.items() if not table.internal and name != "runs"]
    if unknown := [name for name in tables if name not in public]:
        raise InputError(f"There is no table '{unknown[0]}' to compare. Choose from {', '.join(public)}.")
    found = published(warehouse)
    last = len(found.runs) if last is None else last
    if not first <= last <= len(found.runs):
        raise InputError(f"{warehouse.name} has runs 1 to {len(found.runs)}. Give two of them, the earlier as --from.")
    differing = {name: _differing(warehouse, found, name, first, last) for name in tables or public}
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Give --out a folder to write to.") from error
    return last, {name: _write(warehouse, name, *files, out) for name, files in differing.items()}


def _differing(
    warehouse: Warehouse, found: WarehouseState, table: str, first: int, last: int
) -> tuple[list[DataFile], list[DataFile]]:
    """The files that went between the two runs, and those that came."""
    for before, after in product(
        _equivalent_files(warehouse, found, table, first), _equivalent_files(warehouse, found, table, last)
    ):
        gone, come = sorted(set(before) - set(after)), sorted(set(after) - set(before))
        if not warehouse.faults(table, gone + come):
            return gone, come
    raise InputError(
        f"Run {first or last} has been vacuumed, so its {table} cannot be compared. "
        "Fetch every row with --from 0 and no --to, and replace what you have."
    )


def _equivalent_files(warehouse: Warehouse, found: WarehouseState, table: str, number: int) -> list[list[DataFile]]:
    """The run's own files, and any that another program has since rewritten them into."""
    run, head = found.runs[number - 1] if number else None, warehouse.delta(table)
    version = json.loads(run["table_versions"]).get(table) if run else None
    if head is None or version is None:
        return [[]]
    return since(warehouse, table, version, head.version(), warehouse.files_of(run, table), unsigned=True).layouts


def _write(warehouse: Warehouse, name: str, gone: list[DataFile], come: list[DataFile], out: Path) -> ChangedRows:
    schema = TABLES[name].schema.append(pa.field(CHANGE_TYPE, TEXT))
    counts = dict.fromkeys(ChangedRows._fields, 0)
    with tempfile.TemporaryDirectory(dir=out, prefix=".") as scratch:
        settings: dict[str, Any] = {
            "temp_directory": scratch,
            "memory_limit": "2GB",
            "autoinstall_known_extensions": False,
        }
        with duckdb.connect(config=settings) as database, pq.ParquetWriter(Path(scratch, name), schema) as writer:
            database.execute("SET enable_progress_bar = false")
            database.register("gone", warehouse.dataset(name, gone))
            database.register("come", warehouse.dataset(name, come))
            for kind, query in _queries(name).items():
                for batch in database.sql(query).to_arrow_reader():
                    writer.write_batch(batch.append_column(CHANGE_TYPE, pa.repeat(kind, len(batch))).cast(schema))
                    counts[kind] += len(batch)
        Path(scratch, name).replace(out / f"{name}.parquet")
    return ChangedRows(**counts)


def _queries(name: str) -> dict[str, str]:
    def same(columns: Sequence[str]) -> str:
        return " AND ".join(f"come.{one} IS NOT DISTINCT FROM gone.{one}" for one in map(quoted, columns))

    same_key, same_row = same(TABLES[name].key), same(list(TABLES[name].columns))
    return {
        "insert": f"SELECT come.* FROM come ANTI JOIN gone ON {same_key}",
        "update_postimage": f"SELECT come.* FROM come JOIN gone ON {same_key} WHERE NOT ({same_row})",
        "delete": f"SELECT gone.* FROM gone ANTI JOIN come ON {same_key}",
    }
