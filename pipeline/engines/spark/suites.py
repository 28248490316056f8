"""Suites on Spark."""

import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from great_expectations.core.metric_domain_types import MetricDomainTypes
from great_expectations.execution_engine import SparkDFExecutionEngine
from great_expectations.expectations.metrics.metric_provider import metric_value
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.buckets import shuffle
from pipeline.buckets.shuffle import BucketInput, ShuffleBatch
from pipeline.engines.spark.frames import of_files
from pipeline.engines.spark.partitions import Tasks
from pipeline.models.protocol import Statistics
from pipeline.warehouse.validation import expectations
from pipeline.warehouse.validation.suites import Staged

# One task groups this many in less time than a shuffle takes to start.
FEW_ROWS = 200_000
HASHES_A_TASK = 4_000_000
HASHES = pa.schema({"hash": pa.int64()})


def batch(spark: SparkSession, context: Any, staged: Staged, columns: Sequence[str]) -> Any:
    rows = of_files(spark, staged.warehouse, staged.table, staged.files).select(*columns)
    # In one partition, a suite's queries need no shuffle.
    rows = rows.coalesce(1) if sum(file.rows for file in staged.files) <= FEW_ROWS else rows
    return expectations.batch_of(source_on(spark, context, staged.table), rows)


def source_on(spark: SparkSession, context: Any, name: str) -> Any:
    """A Great Expectations data source on this session.

    It sets a private field of Great Expectations, which would otherwise use whichever session it finds.
    """
    source = context.data_sources.add_spark(name, persist=False)
    source._spark = spark
    return source


class CountInOwnView(expectations.QueryCount):
    """Counts a query's rows through a view with a unique name.

    The stock metric names every batch `tmp_view`, which another suite, or the session's owner, may be using.
    """

    @metric_value(engine=SparkDFExecutionEngine)
    def _spark(cls, execution_engine: Any, metric_domain_kwargs: Any, metric_value_kwargs: Any, **_: Any) -> int:
        rows, view = _rows(execution_engine, metric_domain_kwargs), f"learntrace_{uuid.uuid4().hex}"
        rows.createTempView(view)
        try:
            return int(rows.sparkSession.sql(metric_value_kwargs["unexpected_rows_query"].format(batch=view)).count())
        finally:
            rows.sparkSession.catalog.dropTempView(view)


class RepeatsByHash(expectations.RepeatedKeys):
    @metric_value(engine=SparkDFExecutionEngine)
    def _spark(cls, execution_engine: Any, metric_domain_kwargs: Any, metric_value_kwargs: Any, **more: Any) -> int:
        rows = _rows(execution_engine, metric_domain_kwargs)
        return count_repeats(rows, metric_value_kwargs["key"], more["metrics"][expectations.SIZE])


def _rows(execution_engine: Any, domain: Any) -> Any:
    return execution_engine.get_compute_domain(domain, domain_type=MetricDomainTypes.TABLE)[0]


def count_repeats(rows: DataFrame, key: Sequence[str], size: int) -> int:
    """How many of these `size` rows share their key. Hashes are tried first: if no hash repeats, no key can."""
    if size > FEW_ROWS and not _repeats_a_hash(rows.select(F.xxhash64(*key).alias("hash")), size):
        return 0
    copies = rows.groupBy(*key).agg(F.count("*").alias("copies"))
    return int(copies.where("copies > 1").agg(F.sum("copies")).collect()[0][0] or 0)


def _repeats_a_hash(hashes: DataFrame, size: int) -> bool:
    buckets = 1 << (size // HASHES_A_TASK).bit_length()

    def partitioned(batches: Iterator[pa.Table]) -> Iterator[ShuffleBatch]:
        for rows in shuffle.in_chunks(batches):
            yield from shuffle.partitioned_by_hash("hashes", rows, rows["hash"].to_numpy(), buckets)

    def repeats(bucket_input: BucketInput) -> Statistics:
        ordered = np.sort(bucket_input.rows("hashes", HASHES)["hash"].to_numpy())
        return {"repeats": int((ordered[1:] == ordered[:-1]).sum())}

    return bool(Tasks.of_rows(hashes).each_task(partitioned).shuffled(buckets).sum(repeats)["repeats"])
