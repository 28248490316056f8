"""Parquet, with columns of any type."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import times
from pipeline.ingest.columns import match_columns
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.base import Reader, as_rows, mapped_columns
from pipeline.ingest.records import Sample, load
from pipeline.paths import literal


@dataclass(frozen=True)
class Parquet(Reader):
    name = "parquet"

    schema: T.StructType
    names: tuple[tuple[str, str], ...]

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return sample.content.startswith(b"PAR1")

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        try:
            frame = sample.spark.read.parquet(literal(sample.file.uri), recursiveFileLookup=True)
            schema = frame.schema
        except (Py4JJavaError, PySparkException) as error:
            raise InputError(f"{sample.file.name} is not a whole Parquet file. Copy it again.") from error
        names = match_columns(schema.names, config.input.columns, sample.file.name)
        is_text = "timestamp" in names and isinstance(schema[names["timestamp"]].dataType, T.StringType)
        first_times = frame.select(_as_text(schema[names["timestamp"]])).dropna().head(200) if is_text else []
        return cls(schema, tuple(names.items()), plain_times=times.are_plain(row[0] for row in first_times))

    def mapping(self) -> Mapping[str, str]:
        return dict(self.names)

    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        columns = {ours: _as_text(self.schema[theirs]) for ours, theirs in self.names}
        raw = F.to_json(F.struct(*(column.alias(name) for name, column in columns.items())))
        return as_rows(
            load(spark.read.format("parquet").schema(self.schema), files, raw),
            **mapped_columns(self.mapping(), columns),
        )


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
