"""One flat JSON object a line."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Input
from pipeline.ingest.columns import INPUT_COLUMNS, match_columns
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.base import Reader, Sample, as_rows, lines


@dataclass(frozen=True)
class JsonLines(Reader):
    name = "jsonl"

    keys: tuple[tuple[str, str], ...]

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return sample.lines[0].lstrip().startswith("{")

    @classmethod
    def for_file(cls, sample: Sample, settings: Input) -> Self:
        seen: dict[str, None] = {}
        for line in sample.lines:
            with suppress(ValueError, TypeError):
                seen |= dict.fromkeys(json.loads(line))
        keys = list(seen)
        places = match_columns(keys, settings.columns, sample.file.name)
        # An optional key may first turn up further down.
        return cls(tuple((name, keys[places[name]] if name in places else name) for name in INPUT_COLUMNS))

    def read(self, spark: SparkSession, files: Sequence[LogFile]) -> DataFrame:
        records = lines(spark, files).withColumn("fields", F.from_json("_raw", "map<string, string>"))
        columns = {name: F.try_element_at("fields", F.lit(key)) for name, key in self.keys}
        columns["skills"] = F.coalesce(
            F.array_join(F.from_json(columns["skills"], "array<string>"), "|"), columns["skills"]
        )
        return as_rows(records, problem=F.when(F.col("fields").isNull(), "not a JSON object"), **columns)
