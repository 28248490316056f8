"""Learners packed once into cached blocks, and sums over those blocks: one Spark job for each sum."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models import em
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.spark import tasks
from pipeline.spark.groups import map_groups
from pipeline.spark.parcels import Parcel

MOST_LOCAL_EVENTS = 5_000_000


def of_buckets(
    spark: SparkSession, packer: Callable[[int], Iterable[object]], buckets: int, size: int, config: Config
) -> AbstractContextManager[SumOverBlocks]:
    """`packer` gives the blocks of the bucket with a number. They have `size` events in all."""
    if _is_local(size, config) or (buckets == 1 and size <= config.fit.block_events):
        return nullcontext(em.in_process([block for number in range(buckets) for block in packer(number)]))

    def each_task(numbers: list[int]) -> Iterator[Parcel]:
        return (_as_parcel(block) for number in numbers for block in packer(number))

    return _summing(tasks.from_numbers(spark, buckets, each_task), tasks.task_count(spark, buckets))


def of_groups(
    groups: DataFrame, packer: Callable[[pd.DataFrame], object], count: int, size: int, config: Config
) -> AbstractContextManager[SumOverBlocks]:
    """`packer` makes a block of each of the `count` partitions of `groups`."""
    packed = map_groups(groups, lambda rows: pd.DataFrame([_as_parcel(packer(rows))]), tasks.PARCELS)
    if _is_local(size, config) or count == 1:
        return nullcontext(em.in_process([pickle.loads(row.payload) for row in packed.collect()]))
    return _summing(packed, count)


def _is_local(size: int, config: Config) -> bool:
    """One block is summed in the driver too: it has nothing to share out, and a job would cost more than the sum."""
    if config.fit.engine == "local" and size > MOST_LOCAL_EVENTS:
        raise InputError(
            f"fit.engine=local holds every event in the driver, so it takes up to {MOST_LOCAL_EVENTS:,}. "
            f"This log has {size:,}: set fit.engine=spark."
        )
    return config.fit.engine == "local"


@contextmanager
def _summing(packed: DataFrame, partitions: int) -> Iterator[SumOverBlocks]:
    with ExitStack() as caches:
        yield partial(_total, tasks.kept(packed, caches), partitions)


def _total(packed: DataFrame, partitions: int, function: Callable[[object], Statistics]) -> Statistics:
    def each_task(parcels: Iterator[Parcel]) -> Iterator[Parcel]:
        return tasks.summed(function(pickle.loads(parcel.payload)) for parcel in parcels)

    return tasks.total(tasks.from_parcels(packed, each_task), partitions)


def _as_parcel(block: object) -> Parcel:
    return Parcel("block", 0, 0, pickle.dumps(block, pickle.HIGHEST_PROTOCOL))
