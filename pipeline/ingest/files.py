"""Finding log files and reading their first bytes, through Spark's own storage layer."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from pipeline.errors import InputError, unreadable
from pipeline.events import natural_order
from pipeline.paths import shown


@dataclass(frozen=True)
class LogFile:
    uri: str
    size: int
    modified: int  # milliseconds since the epoch

    @property
    def name(self) -> str:
        return shown(self.uri)


def source_name(url: str) -> str:
    """`LogFile.name`, from the URL that Spark gives each row's file."""
    return shown(unquote(url))


def find_files(spark: SparkSession, paths: Sequence[str]) -> list[LogFile]:
    """Every file that these files, folders and globs name, in the natural order of their names."""
    found = {file.uri: file for path in paths for file in _files_at(spark, path)}
    return sorted(found.values(), key=lambda file: natural_order(file.uri))


def head(spark: SparkSession, file: LogFile, size: int) -> bytes:
    """The first `size` bytes, decompressed as Spark would."""
    jvm: Any = spark._jvm
    location, file_system, configuration = _locate(spark, file.uri)
    try:
        stream = file_system.open(location)
        try:
            codec = jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(configuration).getCodec(location)
            start = jvm.org.apache.commons.io.input.BoundedInputStream(
                codec.createInputStream(stream) if codec else stream, size
            )
            # As text, because py4j converts a byte array one byte at a time.
            return str(jvm.org.apache.commons.io.IOUtils.toString(start, "ISO-8859-1")).encode("latin-1")
        finally:
            stream.close()
    except Py4JJavaError as error:
        raise InputError(unreadable(file.name, error.java_exception.getMessage())) from error


def _locate(spark: SparkSession, uri: str) -> tuple[Any, Any, Any]:
    jvm: Any = spark._jvm
    configuration = spark._jsc.hadoopConfiguration()
    location = jvm.org.apache.hadoop.fs.Path(uri)
    return location, location.getFileSystem(configuration), configuration


def _files_at(spark: SparkSession, path: str) -> Iterator[LogFile]:
    try:
        # Hadoop would take a relative path's first colon for the end of a scheme.
        location, file_system, _ = _locate(spark, path if re.match(r"/|\w+:/", path) else f"./{path}")
        if file_system.exists(location):
            matches = [file_system.getFileStatus(location)]
        elif (matches := file_system.globStatus(location)) is None:
            raise InputError(f"{shown(path)}: no such file or folder. Check the path.")
        elif not len(matches) and not file_system.exists(location.getParent()) and _is_plain(path):
            raise InputError(f"{shown(path)}: the folder of this pattern does not exist. Check the path.")
        for status in matches:
            if not (status.isFile() and _is_hidden(status)):
                yield from _walk(file_system, status)
            elif status.getPath().getName() == location.getName():
                raise InputError(f"{shown(path)}: Spark passes over files with such a name. Rename it.")
    except (Py4JJavaError, PySparkException) as error:
        cause = error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else error
        raise InputError(shown(f"{path} cannot be listed: {cause}. Check the path and its permissions.")) from error


def _is_plain(pattern: str) -> bool:
    return not re.search(r"[*?\[{]", pattern.rpartition("/")[0])


def _is_hidden(status: Any) -> bool:
    """Markers, files that are still being written, and Excel's lock files."""
    name = status.getPath().getName()
    return bool(name.startswith(("_", ".", "~$")) or name.endswith("._COPYING_"))


def _walk(file_system: Any, status: Any) -> Iterator[LogFile]:
    if status.isFile():
        yield LogFile(status.getPath().toString(), status.getLen(), status.getModificationTime())
        return
    for child in file_system.listStatus(status.getPath()):
        if not _is_hidden(child):
            yield from _walk(file_system, child)
