"""Chosen columns of delimited or Parquet files that are not logs, decoded and split as logs are."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import pyarrow as pa

from pipeline.config import Config
from pipeline.core.arrays import column, with_columns
from pipeline.errors import InputError
from pipeline.reading.files.access import Access
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.tabular.layouts import Cells, Typed, find_layout, places_of
from pipeline.reading.formats.tabular.reader import TableReader, as_rows
from pipeline.reading.plan import Source
from pipeline.reading.planning import Part, make_plan
from pipeline.reading.typing import values
from pipeline.reading.typing.spellings import Facts


@dataclass(frozen=True)
class Chosen(TableReader):
    """Reads chosen columns of delimited text, whose names, dates and numbers may be spelled as a log's may."""

    name = "csv"

    wanted: tuple[tuple[str, str], ...] = ()  # each column's name among the rows, and in the file

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        # A name as it is written comes before one that is only like it.
        exact = {name: place for place, name in enumerate(cells.names)}
        return as_rows(
            cells, **{ours: cells.at(exact[name]) if name in exact else cells.named(name) for ours, name in self.wanted}
        )

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        return with_columns(rows, **{ours: values.text(column(rows, ours)) for ours, _ in self.wanted})

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        """As for a log, but that whole numbers are an order here, and not times."""
        return super().resolved({fact for fact in facts if fact[0] not in ("zero", "serial")}, all_facts, file, config)

    def mapping(self) -> Mapping[str, str]:
        return dict(self.wanted)


@dataclass(frozen=True)
class ChosenAsTyped(Chosen):
    """Reads chosen columns of Parquet as they stand.

    If it was written in partitions, its folders give those columns.
    """

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        def named(name: str) -> pa.Array:
            if name in cells.names:
                return cells.at(cells.names.index(name))
            return pa.repeat(pa.scalar(file.partitions[name], pa.string()), len(cells))

        return as_rows(cells, **{ours: named(name) for ours, name in self.wanted})

    def rows(self, batch: pa.Table, file: LogFile, config: Config) -> pa.Table:
        return self.as_written(self.layout.cells(batch), file, config)

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        return set()


def plan_columns(
    access: Access, files: Sequence[LogFile], needed: Sequence[str], dated: str, config: Config
) -> list[Source]:
    """Sources whose rows have the `needed` columns and any `course_id`, for `chosen` to take.

    Dates in `dated` become ISO 8601.
    """
    wanted = {f"column {name}": name for name in [*needed, "course_id"] if name != dated} | {"timestamp": dated}
    parts = [Part(file, file.name) for file in files]
    return make_plan(access, parts, lambda _, sample: (_choose(wanted, needed, sample), config), config).sources


def names_in(sources: Sequence[Source]) -> dict[str, str]:
    """For each column that some source has, what its rows call it."""
    return {name: ours for source in sources for ours, name in source.reader.mapping().items()}


def chosen(names: Mapping[str, str], rows: pa.Table) -> pa.Table:
    """The columns as text, beside the `_problem` of a row that cannot be split."""
    rows = rows.filter(column(rows, "skip").is_null())
    texts = {name: column(rows, ours) for name, ours in names.items()}
    return pa.table(texts | {"_problem": column(rows, "problem")})


def _choose(wanted: Mapping[str, str], needed: Sequence[str], sample: FileSample) -> Chosen | None:
    if sample.is_empty:
        return None
    if sample.table is not None:
        names = [*sample.table.column_names, *sample.file.partitions]
        found = {ours: name for ours, name in wanted.items() if name in names}
        reader: Chosen = ChosenAsTyped(Typed(tuple(sample.table.column_names)), tuple(found.items()))
    elif layout := find_layout(sample, partial(_header_score, wanted.values())):
        names = list(layout.names)
        found = {ours: name for ours, name in wanted.items() if places_of(names, name)}
        reader = Chosen(layout, tuple(found.items()))
    else:
        raise InputError(f"{sample.file.name} has no header. Give it one with {', '.join(needed)}.")
    if missing := [name for name in needed if name not in found.values()]:
        raise InputError(f"{sample.file.name} has no column '{missing[0]}'. It has {', '.join(names)}.")
    return reader


def _header_score(wanted: Iterable[str], header: Sequence[str]) -> int:
    return 1 + len(set(map(plain, wanted)) & set(map(plain, header)))
