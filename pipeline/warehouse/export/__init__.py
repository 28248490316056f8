"""Load the published tables into a database: typed, keyed, in one transaction, and only what changed.

The database remembers which data files it was loaded from. Files never change, so the difference between
that list and today's holds every changed row.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.export.databases import Database, connect, loading, quoted
from pipeline.warehouse.storage.datafiles import DataFile, conformed
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import COUNT, SQL_TYPES, TABLES, TEXT, Table

LEDGER = "learntrace_files"
LEDGER_SCHEMA = pa.schema({"table_name": TEXT, "path": TEXT, "row_count": COUNT})
ROWS_A_BATCH = 65_536


@dataclass(frozen=True)
class TableLoad:
    written: int = 0
    deleted: int = 0


def export(warehouse: Warehouse, url: str, schema: str | None = None) -> dict[str, TableLoad]:
    found = published(warehouse)
    if not found.runs:
        raise InputError(f"{warehouse.name} has no published run. Run `learntrace run` first.")
    snapshot = found.files
    with connect(url, schema) as database:
        database.execute(f"CREATE TABLE IF NOT EXISTS {LEDGER} ({_definitions(LEDGER_SCHEMA)})")
        database.lock(LEDGER)
        loaded: dict[str, dict[str, int]] = {}
        for table, path, rows in database.query(f"SELECT table_name, path, row_count FROM {LEDGER}"):
            loaded.setdefault(table, {})[path] = rows
        public = [table for table in TABLES.values() if not table.internal]
        changes = {}
        for table in public:
            with loading(table.name):
                changes[table.name] = _load(database, warehouse, table, snapshot[table.name], loaded.get(table.name))

        # A row with no path marks a table as ours even while it is empty, and has a checksum of its columns.
        ledger = [
            (table.name, file.path, file.rows)
            for table in public
            for file in [DataFile("", 0, _checksum(database.columns(table.name))), *snapshot[table.name]]
        ]
        database.stage(
            "learntrace_ledger", pa.table(list(map(list, zip(*ledger, strict=True))), LEDGER_SCHEMA).to_reader()
        )
        database.execute(f"DELETE FROM {LEDGER}")
        database.execute(f"INSERT INTO {LEDGER} ({', '.join(LEDGER_SCHEMA.names)}) SELECT * FROM learntrace_ledger")
    new_runs = found.runs[len(found.runs) - changes["runs"].written :]
    if loaded and any(run["command"] == "erase" for run in new_runs):
        log.warning("A learner was erased. Their rows are deleted, but docs/export.md says how to be rid of the bytes.")
    return changes


def _load(
    database: Database,
    warehouse: Warehouse,
    table: Table,
    files: Sequence[DataFile],
    loaded: Mapping[str, int] | None,
) -> TableLoad:
    name, key = quoted(table.name), ", ".join(map(quoted, table.key))
    exists = database.columns(table.name)
    if exists and loaded is None:
        raise InputError(f"The database has a table {name} that learntrace did not make. Export with --schema NAME.")
    database.execute(f"CREATE TABLE IF NOT EXISTS {name} ({_definitions(table.schema)}, PRIMARY KEY ({key}))")
    lacking = [field for field in table.schema if exists and field.name not in exists]
    for field in lacking:
        database.execute(f"ALTER TABLE {name} ADD COLUMN {_definitions([field])}")

    loaded = dict(loaded or {})
    # A column that is new, or was dropped and added again, is empty in every row.
    has_same_columns = loaded.pop("", None) == _checksum(exists) and not lacking
    added = [file.path for file in files if loaded.get(file.path) != file.rows]
    removed = sorted(set(loaded) - {file.path for file in files})
    in_step = has_same_columns and database.query(f"SELECT count(*) FROM {name}")[0][0] == sum(loaded.values())
    if in_step and not added and not removed:
        return TableLoad()
    log.info("Loading %s", table.name)

    def matches(staged: str) -> str:
        same_key = " AND ".join(f"{staged}.{column} = {name}.{column}" for column in map(quoted, table.key))
        return f"EXISTS (SELECT 1 FROM {staged} WHERE {same_key})"

    new, old = f"learntrace_new_{table.name}", f"learntrace_old_{table.name}"
    if in_step and len(warehouse.sizes({f"{table.folder}/{path}" for path in removed})) == len(removed):
        database.stage(old, _stream(warehouse, table, removed, table.key))
        is_gone = f"{matches(old)} AND NOT {matches(new)}"
    else:
        # The old files were vacuumed, or someone changed the table, so every row is compared.
        added, is_gone = [file.path for file in files], f"NOT {matches(new)}"
    database.stage(new, _stream(warehouse, table, added, table.schema.names))
    deleted = database.execute(f"DELETE FROM {name} WHERE {is_gone}")

    columns = ", ".join(map(quoted, table.columns))
    others = [quoted(column) for column in table.columns if column not in table.key]
    updates = ", ".join(f"{column} = excluded.{column}" for column in others)
    differs = " OR ".join(f"{name}.{column} IS DISTINCT FROM excluded.{column}" for column in others)
    written = database.upsert(
        table.name,
        [table.schema.field(column) for column in table.key],
        lambda target: (
            f"INSERT INTO {name} ({columns}) SELECT {columns} FROM {new} "
            f"ON CONFLICT ({target}) DO UPDATE SET {updates} WHERE {differs}"
        ),
    )
    return TableLoad(written, deleted)


def _checksum(columns: Mapping[str, int]) -> int:
    return zlib.crc32(json.dumps(columns).encode())


def _stream(warehouse: Warehouse, table: Table, paths: Sequence[str], columns: Sequence[str]) -> pa.RecordBatchReader:
    schema = pa.schema(map(table.schema.field, columns))

    def batches() -> Iterator[pa.RecordBatch]:
        for path in paths:
            with (
                warehouse.reading(located := f"{table.folder}/{path}"),
                warehouse.storage.open_input_file(located) as file,
            ):
                for batch in pq.ParquetFile(file, pre_buffer=False).iter_batches(
                    ROWS_A_BATCH, columns=schema.names, use_threads=False
                ):
                    yield from conformed(pa.table(batch), schema).to_batches()

    return pa.RecordBatchReader.from_batches(schema, batches())


def _definitions(schema: Iterable[pa.Field]) -> str:
    return ", ".join(f"{quoted(field.name)} {SQL_TYPES[field.type]}" for field in schema)
