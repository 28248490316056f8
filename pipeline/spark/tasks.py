"""Plain functions as Spark tasks. Each gives parcels: of rows, for a shuffle, or of sums, for the driver."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import reduce

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.ingest.arrays import unpack
from pipeline.models.protocol import Statistics, add
from pipeline.spark.parcels import SLOTS, SUMS, Delivery, Parcel, added, of_sums

PARCELS = "kind string, first long, last long, payload binary"
# The most partial sums that one task, or the driver, adds up.
FAN_IN = 16
ROWS_A_CHUNK = 250_000
# Spark places a bucket by its hash. With this many places for each, two seldom wait for one task.
PARTITIONS_A_BUCKET = 8

Transform = Callable[[pa.Table], pa.Table]


def from_rows(rows: DataFrame, function: Callable[[Iterator[pa.Table]], Iterable[Parcel]]) -> DataFrame:
    """`function` is given each partition's batches."""

    def each_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for parcel in function(pa.table(batch) for batch in batches):
            yield pa.RecordBatch.from_pylist([parcel._asdict()])

    return rows.mapInArrow(each_partition, PARCELS)


def from_numbers(spark: SparkSession, count: int, function: Callable[[list[int]], Iterable[Parcel]]) -> DataFrame:
    """`function` is given each task's share of the numbers below `count`. Nothing is shuffled."""

    def each_partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield from map(_as_frame, function([int(number) for batch in batches for number in batch.id]))

    return spark.range(count, numPartitions=task_count(spark, count)).mapInPandas(each_partition, PARCELS)


def from_parcels(parcels: DataFrame, function: Callable[[Iterator[Parcel]], Iterable[Parcel]]) -> DataFrame:
    """`function` is given each partition's parcels."""

    def each_partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield from map(_as_frame, function(parcel for batch in batches for parcel in _from_frame(batch)))

    return parcels.mapInPandas(each_partition, PARCELS)


def delivered(
    parcels: DataFrame, buckets: int, function: Callable[[Delivery], Iterable[Parcel]], *, by_kind: bool = False
) -> DataFrame:
    """The shuffle. `function` is called for every bucket, even one that no parcel is for: once, or once `by_kind`."""

    def each_bucket(rows: pd.DataFrame) -> pd.DataFrame:
        delivery = Delivery(int(rows.bucket.iloc[0]), buckets, _from_frame(rows))
        return pd.DataFrame(function(delivery), columns=Parcel._fields)

    width = SLOTS // buckets
    roll_call = parcels.sparkSession.range(1, numPartitions=1).selectExpr(
        "'' AS kind", "0L AS first", f"{SLOTS - 1}L AS last", "X'' AS payload"
    )
    addressed = parcels.where(F.col("kind") != SUMS).union(roll_call)
    addressed = addressed.withColumn("bucket", F.expr(f"explode(sequence(first DIV {width}, last DIV {width}))"))
    shuffled = addressed.repartition(PARTITIONS_A_BUCKET * buckets, "bucket")
    return shuffled.groupBy("bucket", *["kind"] * by_kind).applyInPandas(each_bucket, PARCELS)


def as_rows(parcels: DataFrame, kind: str, schema: pa.Schema, function: Transform = lambda rows: rows) -> DataFrame:
    """The rows in the parcels of one kind, or what `function` makes of them."""

    def each_batch(batch: pa.Table) -> pa.Table:
        return function(pa.concat_tables(map(unpack, batch["payload"]), promote_options="default"))

    return mapped(parcels.where(F.col("kind") == kind).select("payload"), each_batch, schema)


def mapped(rows: DataFrame, function: Transform, schema: pa.Schema) -> DataFrame:
    def each_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from function(pa.table(batch)).select(schema.names).cast(schema).combine_chunks().to_batches()

    return rows.mapInArrow(each_partition, from_arrow_schema(schema))


def total(parcels: DataFrame, parts: int = 1, start: Statistics | None = None) -> Statistics:
    """Their sums, added in a tree if there can be many `parts`. `start` is the sum of none."""

    def add_group(rows: pd.DataFrame) -> pd.DataFrame:
        return _as_frame(of_sums(int(rows["first"].iloc[0]) // FAN_IN, added(_from_frame(rows))))

    sums = parcels.where(F.col("kind") == SUMS)
    while parts > FAN_IN:
        sums = sums.groupBy(F.floor(F.col("first") / FAN_IN)).applyInPandas(add_group, PARCELS)
        parts = math.ceil(parts / FAN_IN)
    found = [Parcel(kind, first, last, bytes(payload)) for kind, first, last, payload in sums.collect()]
    return start if start is not None and not found else added(found)


def summed(parts: Iterable[Statistics]) -> Iterator[Parcel]:
    """One task's sums, as one parcel, or as none if it had no work."""
    task, parts = TaskContext.get(), iter(parts)
    if (first := next(parts, None)) is not None:
        yield of_sums(task.partitionId() if task else 0, reduce(add, parts, first))


def in_chunks(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Joined into tables that are large enough to deal."""
    waiting: list[pa.Table] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= ROWS_A_CHUNK:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting.clear()
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


def kept(frame: DataFrame, caches: ExitStack) -> DataFrame:
    """Cached until `caches` closes. The system keeps what it can of the files in memory, and the heap stays small."""
    caches.callback(frame.unpersist)
    return frame.persist(StorageLevel.DISK_ONLY)


def task_count(spark: SparkSession, pieces: int) -> int:
    """Starting a task costs about as much as a block's E-step, so on one machine each core takes all of its share."""
    local = re.fullmatch(r"local(?:\[(\d+|\*).*\])?", spark.conf.get("spark.master", None) or "")
    if not local:
        return pieces
    cores = (os.cpu_count() or 1) if local[1] == "*" else int(local[1] or 1)
    return min(cores, pieces)


def _as_frame(parcel: Parcel) -> pd.DataFrame:
    return pd.DataFrame([parcel])


def _from_frame(rows: pd.DataFrame) -> list[Parcel]:
    return [Parcel(*row) for row in rows[list(Parcel._fields)].itertuples(index=False, name=None)]
