"""Flat JSON objects in the input columns: one a line, or in an array."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline import decoding
from pipeline.config import Config
from pipeline.ingest import times
from pipeline.ingest.columns import INPUT_COLUMNS, match_columns
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers import documents
from pipeline.ingest.readers.base import Reader, as_rows, mapped_columns
from pipeline.ingest.records import Sample


@dataclass(frozen=True)
class JsonLines(Reader):
    name = "jsonl"

    names: tuple[tuple[str, str], ...]

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return documents.is_json(sample)

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        whole, objects = documents.needs_whole(sample), list[dict[str, Any]]()
        for text in islice(decoding.json_records(sample.text) if whole else sample.lines, 2000):
            with suppress(ValueError):
                objects += [one for one in documents.parse(text, config.limits) if isinstance(one, dict)]
        keys = list(dict.fromkeys(key for one in objects for key in one))
        names = match_columns(keys, config.input.columns, sample.file.name) if sample.text.strip("[] \r\n") else {}
        plain_times = times.are_plain(
            str(one.get(names.get(name, ""))) for one in objects for name in ("timestamp", "date")
        )
        return cls(tuple(names.items()), whole=whole, plain_times=plain_times)

    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        records = documents.json_records(spark, files, self.whole, config)
        records = records.withColumn(
            "fields", F.from_json("_raw", "map<string, string>", {"allowUnquotedControlChars": "true"})
        )
        # An optional key may first turn up further down.
        unused = {name: name for name in INPUT_COLUMNS if name not in self.mapping().values()}
        columns = {ours: F.try_element_at("fields", F.lit(key)) for ours, key in (unused | dict(self.names)).items()}
        if (skills := columns.get("skills")) is not None:
            columns["skills"] = F.coalesce(F.array_join(F.from_json(skills, "array<string>"), "|"), skills)
        problem = F.when(F.col("fields").isNull(), "not a JSON object")
        return as_rows(records, problem=problem, **mapped_columns(self.mapping(), columns))

    def mapping(self) -> Mapping[str, str]:
        return dict(self.names)
