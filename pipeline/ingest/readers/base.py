"""What a reader is, and the rows that it yields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Input
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.ingest.files import LogFile
from pipeline.paths import literal


@dataclass(frozen=True)
class Sample:
    """The start of a file, to recognize it by."""

    spark: SparkSession
    file: LogFile
    content: bytes

    @property
    def lines(self) -> list[str]:
        return [line for line in self.content.decode("utf-8-sig", "replace").splitlines() if line.strip()]


@dataclass(frozen=True)
class Reader(ABC):
    """One format. An instance holds all that is needed to read a file; files with equal ones are read together."""

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def recognizes(cls, sample: Sample) -> bool: ...

    @classmethod
    @abstractmethod
    def for_file(cls, sample: Sample, settings: Input) -> Self: ...

    @abstractmethod
    def read(self, spark: SparkSession, files: Sequence[LogFile]) -> DataFrame:
        """One `as_rows` row for each record of the files."""


def load(reader: DataFrameReader, files: Sequence[LogFile], raw: Column) -> DataFrame:
    """The files' own columns, with `_source`, `_raw`, and a `_place` that sorts rows in file order."""
    # Without the option, Spark would make columns of folders named key=value.
    frame = reader.load([literal(file.uri) for file in files], recursiveFileLookup=True)
    place = F.struct(F.col("_metadata.file_block_start").alias("block"), F.monotonically_increasing_id().alias("row"))
    return frame.withColumns({"_source": F.col("_metadata.file_path"), "_place": place, "_raw": raw})


def lines(spark: SparkSession, files: Sequence[LogFile]) -> DataFrame:
    """The lines that are not blank, in `_raw`."""
    text = F.ltrim(F.make_valid_utf8("value"), F.lit("\ufeff"))
    return load(spark.read.format("text"), files, text).where(F.trim("_raw") != "")


def as_rows(records: DataFrame, **columns: Column) -> DataFrame:
    """The input columns as text, with a reason to `skip` the row by rule or the `problem` that rejects it."""
    return records.select(
        F.col("_source").alias("source"),
        F.col("_place").alias("place"),
        F.col("_raw").alias("raw"),
        *(columns.get(name, F.lit(None)).cast("string").alias(name) for name in [*INPUT_COLUMNS, "skip", "problem"]),
    )
