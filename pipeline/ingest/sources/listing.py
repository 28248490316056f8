"""Finding the files and tables that paths name. Those on this machine are listed directly, and others by Spark."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from pipeline.errors import InputError
from pipeline.events import natural_order
from pipeline.ingest.sources import frames, lakes
from pipeline.ingest.sources.files import LogFile, source_name
from pipeline.ingest.sources.frames import SPARK_ERRORS, cause_of
from pipeline.ingest.sources.stores import reach
from pipeline.paths import LOCAL_SCHEME, literal, shown
from pipeline.progress import log

PATTERN = re.compile(r"[*?\[{]")
LOG_ENDING = re.compile(r"^_.*\.(csv|tsv|txt|jsonl?|log|xlsx|parquet|gz)$")


def find_files(spark: SparkSession | None, paths: Sequence[str | DataFrame]) -> list[LogFile]:
    """Every file that these files, folders and globs name, in the natural order of their names.

    A Delta table's folder, a `table:` name and a DataFrame each count as one file.
    """
    found = {file.uri: file for path in paths for file in _files_at(spark, path)}
    return sorted(found.values(), key=lambda file: natural_order(file.uri))


def _files_at(spark: SparkSession | None, path: str | DataFrame) -> list[LogFile]:
    if not isinstance(path, str):
        return [frames.of_frame(path)]
    if spark and path.startswith(frames.PREFIX) and not Path(path).exists():
        return [frames.of_table(spark, path)]
    if not re.match(r"(?!file:)\w+:/", path):
        absolute = os.path.abspath(re.sub(LOCAL_SCHEME, "/", path))  # noqa: PTH100, as links keep their names
        if (files := _listed_here(absolute, path)) is not None:
            return lakes.with_tables(files, f"file:{absolute}", _matches_here)
    if not spark:
        raise _missing(path)
    reach(spark, path)
    # A path that is not on this machine may yet be on the cluster's own file system.
    return lakes.with_tables(_listed_by_spark(spark, path), path, partial(_matches_by_spark, spark))


def _missing(path: str) -> InputError:
    if PATTERN.search(path):
        return InputError(f"{shown(path)}: the folder of this pattern does not exist. Check the path.")
    return InputError(f"{shown(path)}: no such file or folder. Check the path.")


def _is_hidden(name: str) -> bool:
    """Markers, files that are still being written, and Excel's lock files."""
    return (name.startswith("_") and "=" not in name) or name.startswith((".", "~$")) or name.endswith("._COPYING_")


def _listed_here(absolute: str, given: str) -> list[LogFile] | None:
    path = Path(absolute)
    try:
        if path.is_file() and _is_hidden(path.name):
            raise InputError(f"{shown(given)}: Spark passes over files with such a name. Rename it.")
        if path.exists():
            return list(_walk(path))
        patterns = _without_braces(absolute.replace("[^", "[!"))
        matches = [Path(match) for pattern in patterns for match in glob.glob(pattern, include_hidden=True)]  # noqa: PTH207
        if not matches and not (
            PATTERN.search(absolute) and (path.parent.is_dir() or PATTERN.search(str(path.parent)))
        ):
            return None
        return [file for match in matches if not _passed_over(match) for file in _walk(match)]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}. Check its permissions.") from error


def _without_braces(pattern: str) -> list[str]:
    if not (choice := re.search(r"\{([^{}]*)\}", pattern)):
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [one for option in choice[1].split(",") for one in _without_braces(before + option + after)]


def _passed_over(path: Path) -> bool:
    if LOG_ENDING.match(path.name) and _is_hidden(path.name):
        _warn_once(path)
    return _is_hidden(path.name)


@cache
def _warn_once(path: Path) -> None:
    log.warning("%s is passed over, since its name starts with _. Rename it if it is a log.", path)


def _walk(path: Path) -> Iterator[LogFile]:
    if path.is_dir():
        yield from (file for child in path.iterdir() if not _passed_over(child) for file in _walk(child))
    else:
        status = path.stat()
        yield LogFile(f"file:{path}", status.st_size, status.st_mtime_ns // 10**6)


def _matches_here(folder: str, patterns: Sequence[str]) -> list[str]:
    return [str(match) for pattern in patterns for match in Path(shown(folder)).glob(pattern)]


def _listed_by_spark(spark: SparkSession, path: str) -> list[LogFile]:
    # Hadoop would take a relative path's first colon for the end of a scheme.
    located = path if re.match(r"/|\w+:/", path) else f"./{path}"
    for spelling in dict.fromkeys([literal(located), located]):
        try:
            listing = spark.read.format("binaryFile").load(spelling, recursiveFileLookup=True)
            rows = listing.selectExpr("_metadata.file_path", "length", "unix_millis(modificationTime)").collect()
        except SPARK_ERRORS as error:
            if "PATH_NOT_FOUND" in str(error):
                continue
            raise InputError(shown(f"{path} cannot be listed: {cause_of(error)}. Check its permissions.")) from error
        files = [LogFile(_uri(url), size, modified) for url, size, modified in rows]
        return [file for file in files if not _is_hidden(file.uri.rpartition("/")[2])]
    if PATTERN.search(path) and "://" in path:
        return []  # An object store has no folders that could be missing.
    raise _missing(path)


def _uri(url: str) -> str:
    return f"file:{source_name(url)}" if url.startswith("file:") else unquote(url)


def _matches_by_spark(spark: SparkSession, folder: str, patterns: Sequence[str]) -> list[str]:
    try:
        return spark.read.format("binaryFile").load(f"{literal(folder)}/{{{','.join(patterns)}}}").inputFiles()
    except SPARK_ERRORS:
        return []
