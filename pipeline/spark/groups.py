"""Rows that are in no warehouse, in groups of whole learners for a pandas function."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from pipeline.events import TRACK
from pipeline.models.blocks import EVENT_COLUMNS
from pipeline.models.vocabulary import COUNTS, SPAN, TAGGED_ITEM
from pipeline.spark.tasks import task_count

# Below this, starting another task costs more than the work that it would share.
SMALLEST_SHARE = 100_000


def group_count(rows: DataFrame, size: int, block_events: int) -> int:
    """Enough groups to keep each one small, and a whole number of them for each core."""
    cores = task_count(rows.sparkSession, math.ceil(size / SMALLEST_SHARE))
    return math.ceil(size / block_events / cores) * cores if size else 1


def by_track(events: DataFrame, groups: int, *more_columns: str) -> DataFrame:
    """With `time`, in seconds since the epoch, in the place of `timestamp`."""
    timed = events.withColumn("time", F.unix_micros("timestamp") / 1e6)
    return timed.select(*EVENT_COLUMNS, *more_columns).repartition(groups, *TRACK)


def map_groups(groups: DataFrame, function: Callable[[pd.DataFrame], Any], schema: StructType | str) -> DataFrame:
    """An Arrow batch could cut a learner in two, so `function` gets a partition's batches joined."""

    def each_partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        if parts := list(batches):
            rows = pd.concat(parts, ignore_index=True)
            parts.clear()
            yield function(rows)

    return groups.mapInPandas(each_partition, schema)


def count_items(events: DataFrame) -> pd.DataFrame:
    """`vocabulary.count_items` on Spark."""
    time = F.unix_micros("timestamp") / 1e6
    counts = events.groupBy(*TAGGED_ITEM[:-1], F.coalesce("skills", F.lit("")).alias("skills")).agg(
        F.count("*"), F.count("correct"), F.count_if(F.col("correct") == 1), F.sum("position"), F.min(time), F.max(time)
    )
    return pd.DataFrame(counts.collect(), columns=[*TAGGED_ITEM, *COUNTS, *SPAN]).astype(dict.fromkeys(SPAN, float))
