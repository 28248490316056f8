"""Object stores under Spark."""

from pyspark.sql import SparkSession

from pipeline.errors import InputError
from pipeline.paths import literal, shown

S3_CONNECTOR = "fs.s3.impl"
S3A = "org.apache.hadoop.fs.s3a.S3AFileSystem"


def reach(spark: SparkSession, location: str) -> None:
    """Make `s3://` work as typed. EMR and Databricks know it, and plain Hadoop knows only `s3a://`.

    A file keeps the name that it was typed with, and a platform's own connector is left in place.
    """
    if not location.startswith(("s3://", "s3a://")):
        return
    failure = _probe(spark, location)
    if 'No FileSystem for scheme "s3"' in failure:
        spark.conf.set(S3_CONNECTOR, S3A)
        failure = _probe(spark, location)
    if f"{S3A} not found" in failure:
        raise InputError(
            f"{shown(location)}: this Spark has no S3 connector. Add hadoop-aws to it, as docs/clusters.md describes."
        )


def _probe(spark: SparkSession, location: str) -> str:
    """How Spark fails to find a file that is not there. Any other trouble shows when the real files are read."""
    try:
        spark.read.format("binaryFile").load(f"{literal(location.rstrip('/'))}/no-such-file").inputFiles()
    except Exception as error:
        return str(error)
    return ""
