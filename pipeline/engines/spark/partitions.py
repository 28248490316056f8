"""Plain functions as pandas and Arrow UDFs. Whatever leaves a task is wrapped in a shuffle batch."""

import math
import os
import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from pipeline.buckets.shuffle import SLOTS, SUMS, BucketInput, ShuffleBatch, added, of_sums
from pipeline.engines.base import Partitions, T, U
from pipeline.models.protocol import Statistics

SHUFFLE_BATCHES = "kind string, first long, last long, payload binary"
PICKLED = "pickled"  # the kind of shuffle batch that holds any other value
# The most partial sums that one task, or the driver, adds up.
FAN_IN = 16
# Spark places a bucket by its hash. With this many places for each, two seldom wait for one task.
PARTITIONS_A_BUCKET = 8

Work = Callable[[Iterator[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Tasks(Partitions[T]):
    """Partitions on Spark.

    Steps are joined in Python, so a chain of them is one UDF, and values between them never reach the JVM.
    """

    udf: Callable[[Work], DataFrame]  # applies a last step to the values, and gives its results as shuffle batches
    count: int  # about how many tasks have work
    shuffle_batches: DataFrame | None = None  # where the JVM already has the values themselves
    is_shuffled: bool = False  # if so, most of its partitions are empty

    @classmethod
    def of_rows(cls, rows: DataFrame, count: int = 1) -> "Tasks[pa.Table]":
        def udf(work: Work) -> DataFrame:
            def each_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
                for shuffle_batch in _as_shuffle_batches(work(map(pa.table, batches))):
                    yield pa.RecordBatch.from_pylist([shuffle_batch._asdict()])

            return rows.mapInArrow(each_partition, SHUFFLE_BATCHES)

        return Tasks(udf, count)

    @classmethod
    def of_values(cls, spark: SparkSession, values: Sequence[T], count: int) -> "Tasks[T]":
        numbers = spark.range(len(values), numPartitions=max(count, 1))
        return Tasks(_in_pandas(numbers, lambda batch: (values[number] for number in batch.id)), count)

    @classmethod
    def of_shuffle_batches(cls, shuffle_batches: DataFrame, count: int) -> "Tasks[Any]":
        return Tasks(
            _in_pandas(shuffle_batches, lambda batch: map(_as_value, _from_frame(batch))), count, shuffle_batches
        )

    @property
    def frame(self) -> DataFrame:
        return self.udf(iter) if self.shuffle_batches is None else self.shuffle_batches

    def each_task(self, work: Callable[[Iterator[T]], Iterable[U]]) -> Partitions[U]:
        def udf(then: Work) -> DataFrame:
            return self.udf(lambda values: then(iter(work(values))))

        return Tasks(udf, self.count, is_shuffled=self.is_shuffled)

    def union(self, other: Partitions[T]) -> Partitions[T]:
        assert isinstance(other, Tasks)
        shuffle_batches = None if self.shuffle_batches is None else self.shuffle_batches.union(other.frame)
        return Tasks(lambda work: self.udf(work).union(other.udf(work)), self.count + other.count, shuffle_batches)

    def kept(self, caches: ExitStack) -> Partitions[T]:
        """Cache on disk. The operating system keeps what it can of the files in memory, and the heap stays small."""
        frame = self.frame.persist(StorageLevel.DISK_ONLY)
        caches.callback(frame.unpersist)
        return replace(Tasks.of_shuffle_batches(frame, self.count), is_shuffled=self.is_shuffled)

    def shuffled(self: "Tasks[ShuffleBatch]", buckets: int, *, by_kind: bool = False) -> Partitions[BucketInput]:
        width = SLOTS // buckets
        rows = self.frame.where(F.col("kind") != SUMS)
        # An empty batch that spans all slots, so that every bucket gets an input.
        to_every_bucket = rows.sparkSession.range(1, numPartitions=1).selectExpr(
            "'' AS kind", "0L AS first", f"{SLOTS - 1}L AS last", "X'' AS payload"
        )
        addressed = rows.union(to_every_bucket).withColumn(
            "bucket", F.expr(f"explode(sequence(first DIV {width}, last DIV {width}))")
        )
        keys = ["bucket", "kind"] if by_kind else ["bucket"]
        groups = addressed.repartition(PARTITIONS_A_BUCKET * buckets, "bucket").groupBy(*keys)

        def udf(work: Work) -> DataFrame:
            def each_bucket(rows: pd.DataFrame) -> pd.DataFrame:
                bucket_input = BucketInput(int(rows.bucket.iloc[0]), buckets, _from_frame(rows))
                return pd.DataFrame(
                    _as_shuffle_batches(work(iter([bucket_input])), bucket_input.number), columns=ShuffleBatch._fields
                )

            return groups.applyInPandas(each_bucket, SHUFFLE_BATCHES)

        return Tasks(udf, buckets, is_shuffled=True)

    def sum(self, function: Callable[[T], Statistics], start: Statistics | None = None) -> Statistics:
        if self.shuffle_batches is None or not self.is_shuffled:
            return super().sum(function, start)
        # A cache is summed many times, and even an empty partition costs a task.
        count = task_count(self.shuffle_batches.sparkSession, self.count)
        return Tasks.of_shuffle_batches(self.shuffle_batches.coalesce(count), count).sum(function, start)

    def total(self: "Tasks[ShuffleBatch]", start: Statistics | None = None) -> Statistics:
        def add_group(rows: pd.DataFrame) -> pd.DataFrame:
            return pd.DataFrame(
                _as_shuffle_batches([of_sums(added(_from_frame(rows)))], int(rows["first"].iloc[0]) // FAN_IN)
            )

        sums, parts = self.frame.where(F.col("kind") == SUMS), self.count
        while parts > FAN_IN:
            sums = sums.groupBy(F.floor(F.col("first") / FAN_IN)).applyInPandas(add_group, SHUFFLE_BATCHES)
            parts = math.ceil(parts / FAN_IN)
        return added(list(map(_from_row, sums.collect())), start)

    def collect(self) -> list[T]:
        return [_as_value(_from_row(row)) for row in self.frame.collect()]

    def stream(self) -> Iterator[T]:
        return (_as_value(_from_row(row)) for row in self.frame.toLocalIterator())


def task_count(spark: SparkSession, pieces: int) -> int:
    """How many tasks to share this many pieces among.

    Starting a task costs about as much as a block's E-step, so on one machine there is one task for each core.
    """
    local = re.fullmatch(r"local(?:\[(\d+|\*).*\])?", spark.conf.get("spark.master", None) or "")
    if not local:
        return pieces
    cores = (os.cpu_count() or 1) if local[1] == "*" else int(local[1] or 1)
    return min(cores, pieces)


def _in_pandas(rows: DataFrame, values_of: Callable[[pd.DataFrame], Iterable[Any]]) -> Callable[[Work], DataFrame]:
    def udf(work: Work) -> DataFrame:
        def each_partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            made = work(value for batch in batches for value in values_of(batch))
            return (pd.DataFrame([shuffle_batch]) for shuffle_batch in _as_shuffle_batches(made))

        return rows.mapInPandas(each_partition, SHUFFLE_BATCHES)

    return udf


def _as_shuffle_batches(values: Iterable[Any], number: int | None = None) -> Iterator[ShuffleBatch]:
    """Wrap a task's results as shuffle batches.

    Statistics get `number`, or else their task's, so that they are added in the same order on every run.
    """
    if number is None:
        number = task.partitionId() if (task := TaskContext.get()) else 0
    for value in values:
        if not isinstance(value, ShuffleBatch):
            yield ShuffleBatch(PICKLED, 0, 0, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        else:
            yield value._replace(first=number, last=number) if value.kind == SUMS else value


def _as_value(shuffle_batch: ShuffleBatch) -> Any:
    return pickle.loads(shuffle_batch.payload) if shuffle_batch.kind == PICKLED else shuffle_batch


def _from_frame(rows: pd.DataFrame) -> list[ShuffleBatch]:
    return [ShuffleBatch(*row) for row in rows[list(ShuffleBatch._fields)].itertuples(index=False, name=None)]


def _from_row(row: Row) -> ShuffleBatch:
    return ShuffleBatch(row["kind"], row["first"], row["last"], bytes(row["payload"]))
