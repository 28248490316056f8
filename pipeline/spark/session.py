"""The Spark session: the one that spark-submit or the caller set up, or else a quiet local one."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyspark.sql import SparkSession

from pipeline.config import Spark
from pipeline.progress import log
from pipeline.spark.java import require_java

# The pipeline depends on these, so they hold in any session.
REQUIRED = {
    "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",  # or a small night writes many files
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
    "spark.sql.codegen.hugeMethodLimit": "8000",  # the JVM never compiles a longer method, and cleaning makes one
    "spark.sql.execution.arrow.maxRecordsPerBatch": "100000",
    "spark.sql.execution.arrow.maxBytesPerBatch": "4m",  # or an EM task waits for all its blocks before the first
    "spark.sql.caseSensitive": "false",
    "spark.sql.legacy.javaCharsets": "true",  # for Windows-1252
    "spark.sql.legacy.codingErrorAction": "true",  # which leaves five bytes undefined
    "spark.sql.legacy.parquet.nanosAsLong": "true",  # pandas writes nanoseconds, which Spark otherwise refuses
    "spark.sql.icu.caseMappings.enabled": "false",  # its tables take seconds to build, for the first `lower`
    # With pruning, whether a row counts as malformed depends on which columns a query happens to read.
    "spark.sql.csv.parser.columnPruning.enabled": "false",
}
LOCAL = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.codegen.cache.maxEntries": "2000",
    "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
    "spark.python.daemon.module": "pipeline.spark.daemon",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    "spark.sql.files.maxPartitionBytes": "32m",  # or one core waits while the other finishes
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "100000",
    "spark.hadoop.fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",  # no .crc files
    "spark.hadoop.mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
}
ANYWHERE = {
    "spark.app.name": "learntrace",
    "spark.ui.showConsoleProgress": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",  # it doubles the calls to the JVM
}


def get_spark(settings: Spark) -> SparkSession:
    spark = SparkSession.getActiveSession() or _start(settings)
    for key, value in REQUIRED.items():
        spark.conf.set(key, value)
    return spark


def _start(settings: Spark) -> SparkSession:
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        # spark-submit has started the JVM, with its own master and settings.
        return SparkSession.builder.getOrCreate()

    require_java()
    log.info("Starting Spark")
    options = ANYWHERE | {"spark.master": settings.master, "spark.driver.memory": settings.driver_memory}
    if settings.master.startswith("local"):
        options |= LOCAL
        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        os.environ["PYSPARK_PYTHON"] = sys.executable
    with _chatter_aside(settings.log_file):
        return SparkSession.builder.config(map={**options, **settings.settings}).getOrCreate()


@contextmanager
def _chatter_aside(path: Path | None) -> Iterator[None]:
    """The JVM inherits standard error as it stands at its start, and prints before any logger is set up."""
    sys.stderr.flush()
    ours = os.dup(2)
    with path.open("ab") if path else tempfile.TemporaryFile() as file:
        os.dup2(file.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(ours, 2)
            os.close(ours)
