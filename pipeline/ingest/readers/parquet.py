"""Parquet, with columns of any type."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pipeline.config import Input
from pipeline.errors import InputError
from pipeline.ingest.columns import match_columns
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.base import Reader, Sample, as_rows, load
from pipeline.paths import literal


@dataclass(frozen=True)
class Parquet(Reader):
    name = "parquet"

    schema: T.StructType
    places: tuple[tuple[str, int], ...]

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return sample.content.startswith(b"PAR1")

    @classmethod
    def for_file(cls, sample: Sample, settings: Input) -> Self:
        try:
            schema = sample.spark.read.parquet(literal(sample.file.uri), recursiveFileLookup=True).schema
        except (Py4JJavaError, PySparkException) as error:
            raise InputError(f"{sample.file.name} is not a whole Parquet file. Copy it again.") from error
        return cls(schema, tuple(match_columns(schema.names, settings.columns, sample.file.name).items()))

    def read(self, spark: SparkSession, files: Sequence[LogFile]) -> DataFrame:
        columns = {name: _as_text(self.schema[place]) for name, place in self.places}
        raw = F.to_json(F.struct(*(column.alias(name) for name, column in columns.items())))
        return as_rows(load(spark.read.format("parquet").schema(self.schema), files, raw), **columns)


def _as_text(field: T.StructField) -> Column:
    column = F.col("`" + field.name.replace("`", "``") + "`")
    match field.dataType:
        case T.TimestampType():
            return F.concat(column.cast("string"), F.lit("Z"))
        case T.ArrayType():
            return F.array_join(column.cast("array<string>"), "|")
        case T.FloatType() | T.DoubleType():
            # pandas stores whole numbers as floats when some are missing, ids among them.
            whole = column.try_cast("long")
            return F.when(whole == column, whole.cast("string")).when(~F.isnan(column), column.cast("string"))
    return column.cast("string")
