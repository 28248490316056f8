"""Rows as a table's Parquet file, written in the driver or by a task, and not yet committed."""

import io
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.core.arrays import coded, with_columns
from pipeline.models.frames import as_timestamps
from pipeline.warehouse.storage.datafiles import DataFile, conformed, statistics
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import CODED_TEXT, NUMBERS, TABLES, TEXT


class Change(NamedTuple):
    table: str
    removed: list[DataFile]
    added: list[DataFile]
    moves_only: bool = False  # the added files hold just the rows that the removed ones did


def as_arrow(table: str, rows: pd.DataFrame | pa.Table) -> pa.Table:
    """The rows as an Arrow table, in that table's `coded_schema`."""
    schema = TABLES[table].coded_schema
    # pandas takes an empty column for numbers, which Arrow cannot turn into lists.
    if not len(rows):
        return schema.empty_table()
    if isinstance(rows, pd.DataFrame):
        rows = pa.table({field.name: _column(rows, field) for field in TABLES[table].schema})
    return conformed(rows, schema)


def stage(warehouse: Warehouse, table: str, path: str, rows: pa.Table) -> DataFile:
    content, rows, declared = io.BytesIO(), as_arrow(table, rows), TABLES[table]
    # A dictionary is written whole, so it must not keep an id whose rows are gone.
    texts = {field.name: coded(rows[field.name]) for field in rows.schema if field.type == CODED_TEXT}
    pq.write_table(
        with_columns(rows, **texts),
        content,
        use_dictionary=[*texts, *declared.few_values],
        column_encoding=dict.fromkeys(declared.rising, "DELTA_BINARY_PACKED"),
        # Each row's own id and lists of numbers would shrink too little to pay for the time.
        compression={field.name: "snappy" for field in rows.schema if field.type not in (TEXT, NUMBERS)},
        # Bounds of text are slow to find, and would say nothing of hashed learners and ids.
        write_statistics=[field.name for field in declared.schema if field.type != TEXT or field.name == "course_id"],
        store_schema=False,  # or other readers would get dictionaries
    )
    warehouse.put(f"{declared.folder}/{path}", content.getvalue())
    return DataFile(path, content.tell(), len(rows), statistics(pq.read_metadata(content)))


def _column(rows: pd.DataFrame, field: pa.Field) -> pa.Array:
    values = as_timestamps(rows.time) if field.name == "timestamp" and "time" in rows else rows[field.name]
    return pa.array(values, None if isinstance(values.dtype, pd.CategoricalDtype) else field.type, from_pandas=True)
