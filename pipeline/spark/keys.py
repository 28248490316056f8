"""Whether any two rows share a key. Spark is slow to group many rows of which no two meet."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.spark import parcels, tasks
from pipeline.spark.parcels import Delivery, Parcel

MOST_ROWS_TO_GROUP = 200_000
HASHES_A_TASK = 4_000_000
HASHES = pa.schema({"hash": pa.int64()})


def count_repeats(rows: DataFrame, key: Sequence[str], size: int) -> int:
    """How many of these `size` rows have the key of another. If no hash repeats, no key can."""
    if size > MOST_ROWS_TO_GROUP and not _repeats_a_hash(rows.select(F.xxhash64(*key).alias("hash")), size):
        return 0
    copies = rows.groupBy(*key).agg(F.count("*").alias("copies"))
    return int(copies.where("copies > 1").agg(F.sum("copies")).collect()[0][0] or 0)


def _repeats_a_hash(hashes: DataFrame, size: int) -> bool:
    buckets = 1 << (size // HASHES_A_TASK).bit_length()

    def each_partition(batches: Iterator[pa.Table]) -> Iterator[Parcel]:
        for rows in tasks.in_chunks(batches):
            yield from parcels.dealt_by_hash("hashes", rows, rows["hash"].to_numpy(), buckets)

    def each_bucket(delivery: Delivery) -> list[Parcel]:
        ordered = np.sort(delivery.rows("hashes", HASHES)["hash"].to_numpy())
        return [parcels.of_sums(delivery.number, {"repeats": int((ordered[1:] == ordered[:-1]).sum())})]

    sums = tasks.delivered(tasks.from_rows(hashes, each_partition), buckets, each_bucket)
    return bool(tasks.total(sums, buckets)["repeats"])
