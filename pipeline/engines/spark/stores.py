"""Object stores and clusters' file systems, as Spark reaches and lists them."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import PurePath
from urllib.parse import unquote, urlsplit

from pyspark.sql import SparkSession

from pipeline.core.failures import cannot
from pipeline.core.paths import literal, shown
from pipeline.engines.spark.frames import SPARK_ERRORS
from pipeline.errors import InputError
from pipeline.reading.files import delta_tables
from pipeline.reading.files.listing import PATTERN, is_hidden, missing
from pipeline.reading.files.log_file import LogFile, source_name

S3_CONNECTOR = "fs.s3.impl"
S3A = "org.apache.hadoop.fs.s3a.S3AFileSystem"


def files_at(spark: SparkSession, path: str) -> list[LogFile]:
    """List the log files at a path. A plain path that is not on this machine may be on the cluster's file system."""
    reach(spark, path)
    return delta_tables.with_tables(_listed(spark, path), path, partial(_has_any, spark))


def reach(spark: SparkSession, location: str) -> None:
    """Make `s3://` work as typed. EMR and Databricks know it, and plain Hadoop knows only `s3a://`.

    A file keeps the name that it was typed with, and a platform's own connector is left in place.
    """
    if not location.startswith(("s3://", "s3a://")):
        return
    failure = _lookup_error(spark, location)
    if 'No FileSystem for scheme "s3"' in failure:
        spark.conf.set(S3_CONNECTOR, S3A)
        failure = _lookup_error(spark, location)
    if f"{S3A} not found" in failure:
        raise InputError(
            f"{shown(location)}: this Spark has no S3 connector. Add hadoop-aws to it, as docs/clusters.md describes."
        )


def _lookup_error(spark: SparkSession, location: str) -> str:
    """The error that Spark gives for a missing file at this location, which shows whether it has a connector.

    Any other trouble is left to show on the real files.
    """
    try:
        _names(spark, f"{literal(location.rstrip('/'))}/no-such-file")
    except Exception as error:
        return str(error)
    return ""


def _listed(spark: SparkSession, path: str) -> list[LogFile]:
    # Hadoop would take a relative path's first colon for the end of a scheme.
    located = path if re.match(r"/|\w+:/", path) else f"./{path}"
    for spelling in dict.fromkeys([literal(located), located]):
        try:
            listing = spark.read.format("binaryFile").load(spelling, recursiveFileLookup=True)
            rows = listing.selectExpr("_metadata.file_path", "length", "unix_millis(modificationTime)").collect()
        except SPARK_ERRORS as error:
            if "PATH_NOT_FOUND" in str(error):
                continue
            raise InputError(cannot(shown(path), "listed", error)) from error
        files = [LogFile(_uri(url), size, modified) for url, size, modified in rows]
        return [file for file in files if not is_hidden(file.uri.rpartition("/")[2])]
    if PATTERN.search(path) and "://" in path:
        return []  # An object store has no folders that could be missing.
    raise missing(path)


def _uri(url: str) -> str:
    return f"file:{source_name(url)}" if url.startswith("file:") else unquote(url)


def _has_any(spark: SparkSession, folder: str, patterns: Sequence[str]) -> bool:
    if len(patterns) > 1 and ":" not in urlsplit(folder).path:
        return _within(spark, folder, f"{{{','.join(patterns)}}}") is not None
    # Hadoop cannot match a pattern under a folder with a colon in its name.
    return any(_has(spark, folder, pattern) for pattern in patterns)


def _has(spark: SparkSession, folder: str, pattern: str) -> bool:
    if not PATTERN.search(pattern):
        return _within(spark, folder, pattern) is not None
    return any(PurePath(name).match(pattern) for name in _within(spark, folder, pattern.rpartition("/")[0]) or [])


def _within(spark: SparkSession, folder: str, pattern: str) -> list[str] | None:
    """The files under whatever matches the pattern, or None if nothing does. An empty folder gives an empty list."""
    try:
        return _names(spark, f"{literal(folder)}/{pattern}")
    except SPARK_ERRORS as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise InputError(cannot(shown(folder), "searched for a table's log", error)) from error


def _names(spark: SparkSession, pattern: str) -> list[str]:
    """List the files that match. The pattern is given twice: for a lone path that finds nothing, Spark logs a stack."""
    return spark.read.format("binaryFile").load([pattern, pattern], recursiveFileLookup=True).inputFiles()
