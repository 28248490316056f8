"""What every format of rows and columns shares."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, joined, matching, only, with_columns
from pipeline.errors import InputError
from pipeline.reading.asking import Settings
from pipeline.reading.files import decoding
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.tabular.layouts import Cells, Delimited, Layout, find_layout, places_of
from pipeline.reading.typing import spellings
from pipeline.reading.typing.spellings import Facts, Spelling

OTHER_ORDER = (
    "its day and month are not in the order in which its feed was last read. "
    "If earlier files were misread, backfill them with input.date_order"
)
NO_LEARNER = "an average or a total"
RUNS_ON = ("runs on", "")  # the fact that a quoted field has a line break


@dataclass(frozen=True)
class TableReader(Reader):
    signature: ClassVar[Sequence[str]] = ()  # columns that give the format away

    layout: Layout
    spelling: Spelling = field(default=Spelling(), kw_only=True)

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        return find_layout(sample, cls.is_header) is not None

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        if not (layout := find_layout(sample, cls.is_header)):
            raise InputError(
                f"{sample.file.name} lacks the {cls.name} columns {', '.join(cls.signature)}. Check --format."
            )
        return cls(layout)

    @classmethod
    def is_header(cls, names: Sequence[str]) -> bool:
        return set(map(plain, cls.signature)) <= set(map(plain, names))

    @abstractmethod
    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        """The rows, with times and numbers still in the file's own spelling."""

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        """The rows after any step that has to wait until times and numbers are respelled."""
        return rows

    def rows(self, batch: pa.Table, file: LogFile, config: Config) -> pa.Table:
        return self.finished(self.spelling.applied(self.as_written(self.layout.cells(batch), file, config)), config)

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        rows = self.as_written(self.layout.cells(batch), file, config)
        is_row = pc.and_(column(rows, "skip").is_null(), column(rows, "problem").is_null())
        return spellings.survey(rows.filter(is_row)) | ({RUNS_ON} if self.runs_on(batch) else set())

    def runs_on(self, batch: pa.Table) -> bool:
        return isinstance(self.layout, Delimited) and self.layout.runs_on(column(batch, "raw"))

    def is_in_doubt(self, sampled: Facts) -> bool:
        return any(fact in spellings.IN_DOUBT for fact, _ in sampled)

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        if self.spelling.day_first is not None:
            all_facts = {("day first" if self.spelling.day_first else "month first", "")}
        found = Spelling.of(facts, all_facts, file.name, config)
        if {self.spelling.day_first, found.day_first} == {True, False} and not config.input.date_order:
            found = replace(found, remarks=(*found.remarks, OTHER_ORDER))
        return replace(self, spelling=found)

    def expecting(self, date_order: str) -> Self:
        """This reader, with the date order to use where the file's own dates show none.

        It comes before that of the files that are read with it.
        """
        return replace(self, spelling=Spelling(day_first=date_order == "dmy"))

    def other_tables(self, sample: FileSample) -> list[str]:
        """Remarks, where the file may hold more tables than the one that is read."""
        if not isinstance(layout := self.layout, Delimited):
            return []
        advice = "its own file"
        headers, above = layout.other_headers(sample.lines), layout.rows_above()
        if reordered := [one.header for one in headers if sorted(one.names) == sorted(layout.names)]:
            raise InputError(
                f"{sample.file.name} has its header again, in another order: {reordered[0]}. Give each table {advice}."
            )
        found = [
            f"'{one.header[:80]}' is read as a row. If it heads another table, give that {advice}" for one in headers
        ]
        skipped = f"{len(above)} full lines above its header are skipped. If they are another table, give that {advice}"
        return found[:1] + ([skipped] if len(above) > 1 else [])

    def remarks(self, *, has_tags: bool) -> list[str]:
        return list(self.spelling.remarks)

    def chosen(self) -> Settings:
        day_first = self.spelling.day_first
        return super().chosen() | ({} if day_first is None else {"input.date_order": "dmy" if day_first else "mdy"})

    def unused(self) -> list[str]:
        said = " ".join(self.mapping().values()).lower()
        return [name for name in dict.fromkeys(self.layout.names) if name.lower() not in said]

    @property
    def has_quotes(self) -> bool:
        return isinstance(self.layout, Delimited) and self.layout.has_quotes

    def joined(self, lines: Iterable[str]) -> Iterable[str]:
        layout = self.layout
        return (
            decoding.csv_records(lines, layout.delimiter, len(layout.names))
            if isinstance(layout, Delimited) and layout.has_quotes
            else lines
        )

    def has(self, name: str) -> bool:
        return bool(places_of(self.layout.names, name))


def as_rows(cells: Cells, **columns: pa.Array) -> pa.Table:
    """One row a record. The fields of a record that could not be split give no reason to skip it."""
    if (skip := columns.get("skip")) is not None:
        is_split = column(cells.records, "problem").is_null()
        columns["skip"] = pc.coalesce(column(cells.records, "skip"), only(skip, is_split))
    return with_columns(cells.records, **columns)


def where(condition: pa.Array, text: str) -> pa.Array:
    return only(pa.scalar(text), condition)


def with_dates(given: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
    """The columns without `date`, which is joined to each timestamp that is only a time of day."""
    found = dict(given)
    if (date := found.pop("date", None)) is not None:
        time = found.get("timestamp", date)
        found["timestamp"] = pc.if_else(matching(time, r"\s*\d\d?:\d\d.*"), joined([date, time], " "), time)
    return found
