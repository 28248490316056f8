"""Filter and smooth every learner in a pandas UDF, once, for all the tables that come of it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.models.fitted import Fitted
from pipeline.models.frames import with_timestamps
from pipeline.models.outputs import trace_rows
from pipeline.spark.blocks import by_block

ROWS_A_PAYLOAD = 200_000


@contextmanager
def traced(
    events: DataFrame, fitted: Fitted, blocks: int, schemas: Mapping[str, pa.Schema]
) -> Iterator[dict[str, DataFrame]]:
    """The tables of `outputs.trace_rows` that `schemas` names, with those columns.

    A UDF has one result schema, so each table's rows travel as Arrow bytes and are unpacked from the cache.
    """
    shared = events.sparkSession.sparkContext.broadcast(fitted)

    def trace_group(group: pd.DataFrame) -> pd.DataFrame:
        tables = trace_rows(shared.value, group)
        payloads = [
            (name, batch.serialize().to_pybytes())
            for name, schema in schemas.items()
            for batch in pa.Table.from_pandas(with_timestamps(tables[name]), schema).to_batches(ROWS_A_PAYLOAD)
        ]
        return pd.DataFrame(payloads, columns=["table", "payload"])

    columns = [name for name in ("event_id", "session_id", "state") if name in events.columns]
    groups = by_block(events, blocks, *columns)
    results = groups.applyInPandas(trace_group, "table string, payload binary")
    results.persist(StorageLevel.MEMORY_AND_DISK)
    try:
        yield {
            name: results.where(F.col("table") == name).mapInArrow(partial(_unpack, schema), from_arrow_schema(schema))
            for name, schema in schemas.items()
        }
    finally:
        results.unpersist()
        shared.unpersist()


def _unpack(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for payload in batch.column("payload"):
            yield pa.ipc.read_record_batch(pa.py_buffer(payload.as_py()), schema)
