"""The Spark session: the one that spark-submit or the caller set up, or else a quiet local one."""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from pipeline.config import Spark
from pipeline.core.progress import log
from pipeline.engines.spark.java import java_variables
from pipeline.engines.spark.stores import S3_CONNECTOR
from pipeline.errors import InputError

# The pipeline depends on these, so they hold in any session.
REQUIRED = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.caseSensitive": "false",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.legacy.parquet.nanosAsLong": "true",  # pandas writes nanoseconds, which Spark otherwise refuses
    "spark.databricks.delta.formatCheck.enabled": "false",  # or Databricks reads no file beneath a _delta_log
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "100000",
    "spark.sql.execution.arrow.maxBytesPerBatch": "4m",  # or an EM task waits for all its blocks before the first
}
LOCAL = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.icu.caseMappings.enabled": "false",  # its tables take seconds to build, for the first `lower`
    "spark.sql.codegen.cache.maxEntries": "2000",
    "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
    "spark.python.daemon.module": "pipeline.engines.spark.daemon",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    # A suite's grouping is far quicker if it stays in the processor's cache.
    "spark.sql.adaptive.coalescePartitions.initialPartitionNum": "64",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "4m",
    "spark.sql.files.maxPartitionBytes": "32m",  # or one core waits while the other finishes
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "100000",
    "spark.hadoop.fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",  # no .crc files
    "spark.hadoop.mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
}
# A night ends before the JVM's optimizing compiler has paid for itself, which on a first load it does.
NIGHT = {"spark.driver.extraJavaOptions": "-XX:+UseParallelGC -XX:TieredStopAtLevel=1"}
LONGEST_SOCKET_FOLDER = 61  # bytes, since a socket's whole path may have 104
# Workers would otherwise look in the working folder first, where a user's own pipeline.py would hide this package.
SAFE_PATH = {"spark.executorEnv.PYTHONSAFEPATH": "1"}
ANYWHERE = {
    "spark.app.name": "learntrace",
    "spark.ui.showConsoleProgress": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",  # it doubles the calls to the JVM
}


def get_spark(settings: Spark) -> SparkSession:
    """The session for a command, whose settings need not be put back. A program's session is `borrowed` instead."""
    spark = SparkSession.getActiveSession() or _start(settings, {})
    _set(spark, REQUIRED)
    return spark


@contextmanager
def borrowed(spark: SparkSession | None, settings: Spark, *, for_a_night: bool = False) -> Iterator[SparkSession]:
    """Yield `spark`, or else the active or a new session, with the pipeline's settings until the block ends."""
    spark = spark or SparkSession.getActiveSession() or _start(settings, NIGHT if for_a_night else {})
    before = {key: spark.conf.get(key, None) for key in [*REQUIRED, S3_CONNECTOR]}
    try:
        _set(spark, REQUIRED)
        yield spark
    finally:
        _set(spark, before)


def has_session() -> bool:
    """Whether any thread of this process has a Spark session."""
    try:
        return bool(SparkSession.active())
    except PySparkRuntimeError:
        return False


def _set(spark: SparkSession, settings: Mapping[str, str | None]) -> None:
    for key, value in settings.items():
        if value is None:
            spark.conf.unset(key)
        else:
            spark.conf.set(key, value)


def _start(settings: Spark, local: Mapping[str, str]) -> SparkSession:
    remote = settings.master if settings.master.startswith("sc://") else os.environ.get("SPARK_REMOTE")
    if remote:
        return _connect(remote, settings)
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        # spark-submit has started the JVM, with its own master and settings.
        return SparkSession.builder.config(map=dict(SAFE_PATH)).getOrCreate()

    os.environ.update(java_variables())
    log.info("Starting Spark")
    options = ANYWHERE | SAFE_PATH | {"spark.master": settings.master, "spark.driver.memory": settings.driver_memory}
    if settings.master.startswith("local"):
        options |= {**LOCAL, **_unix_sockets(), **local}
        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        os.environ["PYSPARK_PYTHON"] = sys.executable
    with _stderr_redirected(settings.log_file):
        return SparkSession.builder.config(map={**options, **settings.settings}).getOrCreate()


def _unix_sockets() -> dict[str, str]:
    """Settings by which Spark 4.1 reaches its workers without TCP, which can stall for good when both ends are full."""
    # These sockets ask for no secret, so their folder must be this user's alone.
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if os.name != "posix" or len(os.fsencode(folder)) > LONGEST_SOCKET_FOLDER:
        return {}
    return {"spark.python.unix.domain.socket.enabled": "true", "spark.python.unix.domain.socket.dir": folder}


def _connect(url: str, settings: Spark) -> SparkSession:
    if find_spec("grpc") is None:
        raise InputError("Spark Connect needs its client's libraries. Install learntrace with its `connect` extra.")
    log.info("Connecting to Spark")
    return SparkSession.builder.remote(url).config(map=dict(settings.settings)).getOrCreate()


@contextmanager
def _stderr_redirected(path: Path | None) -> Iterator[None]:
    """Send standard error to `path`, or discard it, while the JVM starts.

    The JVM inherits standard error as it stands at its start, and prints before any logger is set up.
    """
    sys.stderr.flush()
    ours = os.dup(2)
    with path.open("ab") if path else tempfile.TemporaryFile() as file:
        os.dup2(file.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(ours, 2)
            os.close(ours)
