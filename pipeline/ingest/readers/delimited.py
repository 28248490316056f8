"""CSV with a header line."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Input
from pipeline.ingest.columns import match_columns
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.base import Reader, Sample, as_rows, lines


@dataclass(frozen=True)
class Delimited(Reader):
    name = "csv"

    header: str
    width: int
    places: tuple[tuple[str, int], ...]

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return b"\0" not in sample.content

    @classmethod
    def for_file(cls, sample: Sample, settings: Input) -> Self:
        names = next(csv.reader(sample.lines[:1]))
        return cls(
            sample.lines[0],
            len(names),
            tuple(match_columns(names, settings.columns, sample.file.name).items()),
        )

    def read(self, spark: SparkSession, files: Sequence[LogFile]) -> DataFrame:
        schema = ", ".join(f"{name} string" for name in [*(f"c{n}" for n in range(self.width)), "malformed"])
        fields = F.from_csv("_raw", F.lit(schema), {"escape": '"', "columnNameOfCorruptRecord": "malformed"})
        records = lines(spark, files).where(F.col("_raw") != self.header).withColumn("fields", fields)
        return as_rows(
            records,
            problem=F.when(F.col("fields.malformed").isNotNull(), "the row and the header differ in length"),
            **{name: F.col(f"fields.c{place}") for name, place in self.places},
        )
