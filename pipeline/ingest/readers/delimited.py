"""CSV and its relatives, in the input columns or under their usual names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from pyspark.sql import Column, DataFrame

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest.columns import INPUT_COLUMNS, USUAL_NAMES, match_columns
from pipeline.ingest.readers.base import mapped_columns
from pipeline.ingest.readers.tables import TableReader, cell, find_layout
from pipeline.ingest.records import Sample
from pipeline.sheets import plain

KNOWN_NAMES = {plain(name) for name in [*INPUT_COLUMNS, *" ".join(map(" ".join, USUAL_NAMES.values())).split()]}


@dataclass(frozen=True)
class Delimited(TableReader):
    name = "csv"

    names: tuple[tuple[str, str], ...] = ()

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return "\0" not in sample.text[:100]

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        known = KNOWN_NAMES | {plain(name) for _, name in config.input.columns if name}
        layout = find_layout(sample, lambda names: len(known & set(map(plain, names)))) or find_layout(sample, len)
        if not layout:
            raise InputError(
                f"{sample.file.name} has no header of comma-, semicolon- or tab-separated names near its start. "
                "Add one, or move the file out of the logs."
            )
        names = match_columns(layout.names, config.input.columns, sample.file.name)
        return cls(layout, names=tuple(names.items())).sampled(
            sample, [names[n] for n in ("timestamp", "date") if n in names]
        )

    def rows(self, table: DataFrame, config: Config) -> dict[str, Column]:
        columns = {ours: cell(self.layout.names.index(theirs)) for ours, theirs in self.names}
        return mapped_columns(self.mapping(), columns)

    def mapping(self) -> Mapping[str, str]:
        return dict(self.names)
