"""Rows as a table's Parquet file, written in the driver or by a task, and not yet committed."""

import io
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.models.logs import with_timestamps
from pipeline.warehouse.datafiles import DataFile, conformed, statistics
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES


class Change(NamedTuple):
    table: str
    removed: list[DataFile]
    added: list[DataFile]
    moves_only: bool = False  # the added files hold just the rows that the removed ones did


def as_arrow(table: str, rows: pd.DataFrame | pa.Table) -> pa.Table:
    schema = TABLES[table].schema
    # pandas takes an empty column for numbers, which Arrow cannot turn into lists.
    if not len(rows):
        return schema.empty_table()
    if isinstance(rows, pd.DataFrame):
        rows = pa.Table.from_pandas(with_timestamps(rows), schema, preserve_index=False, nthreads=1)
    return conformed(rows, schema)


def stage(warehouse: Warehouse, table: str, path: str, rows: pa.Table) -> DataFile:
    content, schema = io.BytesIO(), rows.schema
    own_key = TABLES[table].key if len(TABLES[table].key) == 1 else ()
    is_measure = {field.name: pa.types.is_floating(field.type) or pa.types.is_list(field.type) for field in schema}
    pq.write_table(
        rows,
        content,
        use_dictionary=[name for name in schema.names if not is_measure[name] and name not in own_key],
        # Bounds of text are slow to find, and would say nothing of hashed learners and ids.
        write_statistics=[field.name for field in schema if field.type != pa.string() or field.name == "course_id"],
    )
    warehouse.put(f"{TABLES[table].folder}/{path}", content.getvalue())
    return DataFile(path, content.tell(), len(rows), statistics(pq.read_metadata(content)))
