"""What a reader is, and the rows that it yields."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.columns import POINTS, ROW_COLUMNS, SCORE_NAMES
from pipeline.ingest.files import LogFile
from pipeline.ingest.records import Sample
from pipeline.sheets import plain


@dataclass(frozen=True)
class Reader(ABC):
    """One format. An instance holds all that is needed to read a file; files with equal ones are read together."""

    name: ClassVar[str]

    whole: bool = field(default=False, kw_only=True)  # whether it cannot be cut at line ends
    plain_times: bool = field(default=True, kw_only=True)

    @classmethod
    @abstractmethod
    def recognizes(cls, sample: Sample) -> bool: ...

    @classmethod
    @abstractmethod
    def for_file(cls, sample: Sample, config: Config) -> Self: ...

    @abstractmethod
    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        """One `as_rows` row for each record of the files."""

    @abstractmethod
    def mapping(self) -> Mapping[str, str]:
        """Where each input column comes from, for people."""


def as_rows(records: DataFrame, **columns: Column) -> DataFrame:
    if "problem" in columns:
        records = records.withColumn("_problem", F.coalesce("_problem", columns["problem"]))
    given = {f"_{name}": column.cast("string") for name, column in columns.items() if name != "problem"}
    named = (f"{f'_{name}' if name in [*columns, 'problem'] else 'string(NULL)'} AS `{name}`" for name in ROW_COLUMNS)
    return records.withColumns(given).selectExpr("_source AS source", "_place AS place", "_raw AS raw", *named)


def mapped_columns(names: Mapping[str, str], columns: Mapping[str, Column]) -> dict[str, Column]:
    """For the formats with no fixed layout: `columns` as they are, but for what their `names` in the file imply."""
    columns = dict(columns)
    if plain(names.get("correct", "")) in SCORE_NAMES:
        columns["role"] = F.lit(POINTS)
    if plain(names.get("duration", "")).endswith(("timems", "durationms", "milliseconds")):
        columns["duration"] = F.coalesce(
            (columns["duration"].try_cast("double") / 1000).cast("string"), columns["duration"]
        )
    if (date := columns.pop("date", None)) is not None:
        time = columns["timestamp"]
        columns["timestamp"] = F.when(time.rlike(r"^\s*\d\d?:\d\d"), F.concat_ws(" ", date, time)).otherwise(time)
    return columns
