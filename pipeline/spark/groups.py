"""Run a pandas function once on each bucket of whole learners, for all the tables that come of it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.models.frames import with_timestamps

ROWS_A_PAYLOAD = 200_000


def bucketed(rows: DataFrame, keys: Sequence[str], buckets: int) -> GroupedData:
    """Group by a hash of the keys, as `block`. A group reaches a UDF whole, where a batch could cut a learner."""
    number = F.pmod(F.xxhash64(*keys), F.lit(buckets)).cast("int")
    return rows.withColumn("block", number).repartitionById(buckets, "block").groupBy("block")


def timed(rows: DataFrame) -> DataFrame:
    """With `time`, in seconds since the epoch, in the place of `timestamp`."""
    return rows.withColumn("time", F.unix_micros("timestamp") / 1e6).drop("timestamp")


@contextmanager
def tables_of(
    groups: GroupedData,
    function: Callable[[pd.DataFrame], Mapping[str, pd.DataFrame]],
    schemas: Mapping[str, pa.Schema],
) -> Iterator[dict[str, DataFrame]]:
    """The tables of `function` that `schemas` names, with those columns.

    A UDF has one result schema, so each table's rows travel as Arrow bytes and are unpacked from the cache.
    """
    shared = groups.session.sparkContext.broadcast(function)

    def apply(group: pd.DataFrame) -> pd.DataFrame:
        tables = shared.value(group)
        payloads = [
            (name, batch.serialize().to_pybytes())
            for name, schema in schemas.items()
            if len(tables[name])
            for batch in pa.Table.from_pandas(with_timestamps(tables[name]), schema).to_batches(ROWS_A_PAYLOAD)
        ]
        return pd.DataFrame(payloads, columns=["table", "payload"])

    results = groups.applyInPandas(apply, "table string, payload binary")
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
