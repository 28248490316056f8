"""Learners packed once into cached blocks, and sums over those blocks: one Spark job for each sum."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial, reduce

import pandas as pd
from pyspark import StorageLevel, TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.models import em
from pipeline.models.blocks import EVENT_COLUMNS, TRACK, Block, in_order, pack
from pipeline.models.protocol import Statistics, SumOverBlocks, add
from pipeline.models.vocabulary import COUNTS, TAGGED_ITEM, Vocabulary
from pipeline.spark.groups import bucketed, map_buckets, timed

# The most blocks or partial sums that one task, or the driver, adds up.
FAN_IN = 16
# Below this, starting another task costs more than the work that it would share.
SMALLEST_SHARED_BLOCK = 100_000
# Payloads are pickled only in transit, as Spark's own are. None is stored.
NUMBERED_PAYLOAD = "number long, payload binary"


def count_items(events: DataFrame) -> pd.DataFrame:
    """`vocabulary.count_items` on Spark."""
    counts = events.groupBy(*TAGGED_ITEM[:-1], F.coalesce("skills", F.lit("")).alias("skills")).agg(
        F.count("*"), F.count("correct"), F.count_if(F.col("correct") == 1), F.sum("position")
    )
    return counts.toDF(*TAGGED_ITEM, *COUNTS).toArrow().to_pandas()


def block_count(events: DataFrame, size: int, block_events: int) -> int:
    """Enough blocks to keep each one small, and a whole number of them for each core."""
    cores = min(events.sparkSession.sparkContext.defaultParallelism, math.ceil(size / SMALLEST_SHARED_BLOCK))
    return math.ceil(size / block_events / cores) * cores if size else 1


def by_block(events: DataFrame, blocks: int, *more_columns: str) -> DataFrame:
    return bucketed(timed(events).select(*EVENT_COLUMNS, *more_columns), TRACK, blocks)


def on_spark(events: DataFrame, vocabulary: Vocabulary, blocks: int) -> AbstractContextManager[SumOverBlocks]:
    return summing(by_block(events, blocks), partial(_pack, vocabulary), blocks)


@contextmanager
def summing(buckets: DataFrame, packer: Callable[[pd.DataFrame], object], blocks: int) -> Iterator[SumOverBlocks]:
    """Pack each bucket once, and sum functions over what was packed."""
    with ExitStack() as caches:
        packed = map_buckets(buckets, partial(_numbered, packer), NUMBERED_PAYLOAD, caches)
        if blocks == 1:
            # One block is small and has nothing to share out, and a job for each sum would cost more than the sum.
            yield em.in_process([pickle.loads(row.payload) for row in packed.collect()])
        else:
            # Starting a task costs about as much as a block's E-step, so each takes several.
            cores = buckets.sparkSession.sparkContext.defaultParallelism
            tasks = min(math.ceil(blocks / FAN_IN / cores) * cores, blocks)
            dealt = packed.repartitionById(tasks, (F.col("number") % tasks).cast("int")).sortWithinPartitions("number")
            caches.callback(dealt.unpersist)
            yield partial(_total, dealt.persist(StorageLevel.MEMORY_AND_DISK), tasks)


def _numbered(packer: Callable[[pd.DataFrame], object], rows: pd.DataFrame) -> pd.DataFrame:
    return _payload(_partition(), packer(rows))


def _partition() -> int:
    task = TaskContext.get()
    assert task
    return task.partitionId()


def _pack(vocabulary: Vocabulary, rows: pd.DataFrame) -> Block:
    return pack(in_order(rows), vocabulary)


def _total(packed: DataFrame, tasks: int, function: Callable[[Block], Statistics]) -> Statistics:
    shared = packed.sparkSession.sparkContext.broadcast(function)

    def sum_partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        sums = (shared.value(pickle.loads(block)) for batch in batches for block in batch.payload)
        if (first := next(sums, None)) is not None:
            yield _payload(_partition(), reduce(add, sums, first))

    def sum_group(rows: pd.DataFrame) -> pd.DataFrame:
        return _payload(rows.number.iloc[0] // FAN_IN, _sum(zip(rows.number, rows.payload, strict=True)))

    sums = packed.mapInPandas(sum_partition, NUMBERED_PAYLOAD)
    while tasks > FAN_IN:
        branches = sums.groupBy(F.floor(F.col("number") / FAN_IN))
        sums = branches.applyInPandas(sum_group, NUMBERED_PAYLOAD)
        tasks = math.ceil(tasks / FAN_IN)
    try:
        return _sum((row.number, row.payload) for row in sums.collect())
    finally:
        shared.destroy()


def _sum(parts: Iterable[tuple[int, bytes]]) -> Statistics:
    """Add in a fixed order, so that a rerun gives the same bits."""
    return reduce(add, (pickle.loads(payload) for _, payload in sorted(parts)))


def _payload(number: int, value: object) -> pd.DataFrame:
    return pd.DataFrame({"number": [number], "payload": [pickle.dumps(value, pickle.HIGHEST_PROTOCOL)]})
