"""Tables as DataFrames: those of the session's catalog, and those of a warehouse."""

import time
import zlib
from collections.abc import Sequence
from dataclasses import replace

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.core.paths import literal, shown
from pipeline.errors import InputError
from pipeline.reading.files.log_file import FRAME, TABLE_PREFIX, LogFile
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

SPARK_ERRORS = (Py4JJavaError, PySparkException)
# A table has this as its `size` to show that its `modified` holds the last value read of `input.new_rows_column`.
MARKED = 1


def cause_of(error: Exception) -> str:
    message = error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else error
    return shown(str(message).strip().partition("\n")[0].rstrip("."))


def as_file(name: str, frame: DataFrame) -> LogFile:
    """Describe a table or a DataFrame as a log file.

    Nothing tells whether a table has changed, so it always counts as new. DataFrames are told apart by a checksum of
    their column names.
    """
    size = zlib.crc32("\n".join(frame.columns).encode()) if name == FRAME else 0
    return LogFile(name, size, time.time_ns() // 10**6, "table")


def of_catalog(spark: SparkSession, path: str) -> DataFrame:
    try:
        frame = spark.read.table(path.removeprefix(TABLE_PREFIX))
        frame.schema  # noqa: B018, as Spark Connect looks a table up only when asked
    except SPARK_ERRORS as error:
        raise InputError(f"{path} cannot be opened: {cause_of(error)}. Check its name and its catalog.") from error
    return frame


def of_files(spark: SparkSession, warehouse: Warehouse, table: str, files: Sequence[DataFile]) -> DataFrame:
    # A bare path would mean the cluster's default file system.
    scheme = "file:" if warehouse.is_local else ""
    folder = f"{scheme}{warehouse.uri}/{TABLES[table].folder}"
    paths = [literal(f"{folder}/{file.path}") for file in files]
    schema = from_arrow_schema(TABLES[table].schema)
    if not paths:
        return spark.createDataFrame([], schema)
    return spark.read.schema(schema).parquet(*paths, recursiveFileLookup=True)


def quoted(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def new_rows(table: LogFile, frame: DataFrame, name: str, before: LogFile | None) -> tuple[LogFile, DataFrame]:
    """Narrow a table to the rows whose column `name` has at least the last value that was read.

    Rows with exactly that value are read again. The log file that is returned records the new last value.
    """
    kinds = {field.name.lower(): field.dataType for field in frame.schema}
    kind, column = kinds.get(name.lower()), quoted(name)
    is_time = isinstance(kind, T.TimestampType | T.TimestampNTZType | T.DateType)
    if not (is_time or isinstance(kind, T.IntegralType | T.DecimalType)):
        raise InputError(f"{table.name} has no column '{name}' of times or whole numbers. Check input.new_rows_column.")

    def value(mark: int) -> Column:
        # The column itself is compared, so that a database or a table's statistics can do the filtering.
        return F.timestamp_micros(F.lit(mark)).cast(kind) if is_time and kind else F.lit(mark)

    first = before.modified if before and before.size == MARKED else None
    rows = frame if first is None else frame.where((column >= value(first)) | column.isNull())
    number = F.unix_micros(column.cast("timestamp")) if is_time else column.cast("long")
    last = rows.agg(F.max(number)).collect()[0][0]
    if (last := first if last is None else last) is None:
        return table, frame
    return replace(table, size=MARKED, modified=last), rows
