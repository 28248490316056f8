"""Run a pandas function once on each bucket of whole learners."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType


def bucketed(rows: DataFrame, keys: Sequence[str], buckets: int) -> DataFrame:
    """A partition for each bucket of a hash of the keys."""
    return rows.repartitionById(buckets, F.pmod(F.xxhash64(*keys), F.lit(buckets)).cast("int"))


def timed(rows: DataFrame) -> DataFrame:
    """With `time`, in seconds since the epoch, in the place of `timestamp`."""
    return rows.withColumn("time", F.unix_micros("timestamp") / 1e6).drop("timestamp")


def map_buckets(
    buckets: DataFrame, function: Callable[[pd.DataFrame], Any], schema: StructType | str, caches: ExitStack
) -> DataFrame:
    """An Arrow batch could cut a learner in two, so `function` gets a partition's batches joined."""
    shared = buckets.sparkSession.sparkContext.broadcast(function)
    caches.callback(shared.unpersist)

    def apply(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        if parts := list(batches):
            rows = pd.concat(parts, ignore_index=True)
            parts.clear()
            yield shared.value(rows)

    return buckets.mapInPandas(apply, schema)
