"""Write pandas rows as a table's Parquet file, in the driver or on an executor."""

import io
import uuid
from collections.abc import Callable, Mapping
from dataclasses import astuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.models.logs import with_timestamps
from pipeline.warehouse.store import DataFile, Warehouse
from pipeline.warehouse.tables import TABLES

Tabulator = Callable[[pd.DataFrame], Mapping[str, pd.DataFrame]]
STAGED = "table string, path string, size long, rows long"


def as_arrow(table: str, rows: pd.DataFrame) -> pa.Table:
    schema = TABLES[table].schema
    # pandas takes an empty column for numbers, which Arrow cannot turn into lists.
    arrow = pa.Table.from_pandas(rows, schema, preserve_index=False, nthreads=1) if len(rows) else schema.empty_table()
    return arrow.replace_schema_metadata()


def stage(warehouse: Warehouse, table: str, folder: str, rows: pa.Table) -> DataFile:
    content, path = io.BytesIO(), f"{folder}/part-{uuid.uuid4()}.parquet"
    repeating = [field.name for field in rows.schema if field.type == pa.string() and field.name != "event_id"]
    pq.write_table(rows, content, use_dictionary=repeating)
    warehouse.put(f"{TABLES[table].folder}/{path}", content.getvalue())
    return DataFile(path, content.tell(), len(rows))


def stage_tables(uri: str, folder: str, names: list[str], tabulate: Tabulator, rows: pd.DataFrame) -> pd.DataFrame:
    """A row of `STAGED` for each file. Only the files that a finished task reports are ever committed."""
    warehouse, tables = Warehouse(uri), tabulate(rows)
    files = [
        (name, *astuple(stage(warehouse, name, folder, as_arrow(name, with_timestamps(tables[name]))))[:3])
        for name in names
        if len(tables[name])
    ]
    return pd.DataFrame(files, columns=["table", "path", "size", "rows"])
