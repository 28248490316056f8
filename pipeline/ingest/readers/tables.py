"""What every format of delimited text shares: finding the header and the delimiter, and splitting rows."""

import csv
import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar, Self

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline import decoding
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import records, times
from pipeline.ingest.files import LogFile, source_name
from pipeline.ingest.readers.base import Reader, as_rows
from pipeline.ingest.records import Sample
from pipeline.sheets import DELIMITERS, MOST_TITLE_LINES, plain

SAMPLED_ROWS = 200
FEW_CELLS, MOST_CELLS = 512, 20_480
MALFORMED = "the row and the header differ in length"


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: str
    above: tuple[str, ...]  # a title, say

    @property
    def names(self) -> list[str]:
        return self.split(self.header)

    def split(self, line: str) -> list[str]:
        try:
            return [name.strip() for name in next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))]
        except csv.Error:
            return []


def find_layout(sample: Sample, likeness: Callable[[list[str]], int]) -> Layout | None:
    """The line and delimiter whose names are most like a header, if any is at all."""
    lines = sample.lines[:MOST_TITLE_LINES]
    layouts = [
        Layout(delimiter, line, tuple(lines[:n]))
        for n, line in enumerate(lines)
        for delimiter in DELIMITERS
        if delimiter in line
    ]
    best = max(layouts, key=lambda layout: likeness(layout.names), default=None)
    return best if best and likeness(best.names) else None


def cell(place: int) -> Column:
    """A column of a `TableReader.table`, by its place in the header."""
    return F.col(f"_fields.c{place}")


def is_malformed() -> Column:
    return F.col("_fields.malformed").isNotNull()


@dataclass(frozen=True)
class TableReader(Reader):
    signature: ClassVar[Sequence[str]]  # columns that give the format away
    time_columns: ClassVar[Sequence[str]] = ()

    layout: Layout
    is_all_sampled: bool = False

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return cls._layout(sample) is not None

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        if not (layout := cls._layout(sample)):
            raise InputError(
                f"{sample.file.name} lacks the {cls.name} columns {', '.join(cls.signature)}. Check --format."
            )
        return cls(layout).sampled(sample, cls.time_columns)

    @classmethod
    def _layout(cls, sample: Sample) -> Layout | None:
        return find_layout(sample, lambda names: set(map(plain, cls.signature)) <= set(map(plain, names)))

    def sampled(self, sample: Sample, time_columns: Sequence[str]) -> Self:
        """This reader, set for how the sample is encoded and how it spells times."""
        layout = self.layout
        rows = map(layout.split, sample.lines[len(layout.above) + 1 :][:SAMPLED_ROWS])
        places = [place for name in time_columns for place in self.places(name)]
        plain_times = times.are_plain(row[place] for row in rows for place in places if len(row) == len(layout.names))
        is_open = re.compile(decoding.unclosed_quote(layout.delimiter)).search
        runs_on = self.has_quotes and any(is_open(line) for line in sample.lines if '"' in line)
        return replace(
            self,
            whole=not sample.has_plain_lines or (runs_on and sample.is_whole),
            is_all_sampled=sample.is_whole,
            plain_times=plain_times,
        )

    @property
    def has_quotes(self) -> bool:
        return True

    @abstractmethod
    def rows(self, table: DataFrame, config: Config) -> dict[str, Column]:
        """The arguments of `as_rows`, from `field`s of the table."""

    def places(self, name: str) -> list[int]:
        return [place for place, theirs in enumerate(self.layout.names) if plain(theirs) == plain(name)]

    def field(self, *names: str) -> Column:
        """The first of these columns that the file has."""
        places = [place for name in names for place in self.places(name)]
        return cell(places[0]) if places else F.lit(None).cast("string")

    def number_id(self, name: str) -> Column:
        """For ids that the format says are numbers. A trip through pandas can leave ".0" on them."""
        return F.regexp_replace(self.field(name), r"\.0+$", "")

    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        table = self.table(spark, files, config)
        columns = self.rows(table, config)
        columns["problem"] = F.when(is_malformed(), MALFORMED)
        columns["skip"] = self.why_no_row().when(~is_malformed(), columns.get("skip", F.lit(None)))
        return as_rows(table, **columns)

    def table(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        """The records that are neither headers nor blank, with their `field`s."""
        is_blank = F.col("_raw").rlike(rf'^[\s"{re.escape(self.layout.delimiter)}]*$')
        table = self._records(spark, files, config).where((F.col("_raw") != self.layout.header) & ~is_blank)
        return table.withColumn("_fields", self._fields(F.col("_raw")))

    def why_no_row(self) -> Column:
        is_comment = is_malformed() & F.col("_raw").startswith("#")
        return F.when(F.col("_raw").isin(list(self.layout.above)), "above the header").when(is_comment, "a comment")

    def _fields(self, line: Column) -> Column:
        layout = self.layout
        schema = ", ".join(f"{name} string" for name in [*(f"c{n}" for n in range(len(layout.names))), "malformed"])
        options = {"sep": layout.delimiter, "columnNameOfCorruptRecord": "malformed", "lineSep": "\0"}
        options |= {"escape": '"', "ignoreLeadingWhiteSpace": "true"} if self.has_quotes else {"quote": ""}

        def parsed(text: Column, most_cells: int) -> Column:
            return F.from_csv(text, F.lit(schema), options | {"maxColumns": str(most_cells)})

        # The parser clears all its cells for each row, so short lines get few. One cell too many kills the job.
        bare = F.regexp_replace(line, '"[^"]*"', "") if self.has_quotes else line
        overflows = F.regexp_count(bare, F.lit(re.escape(layout.delimiter))) >= MOST_CELLS - 1
        long_line = F.when(overflows, layout.delimiter * len(layout.names)).otherwise(line)
        return F.when(F.octet_length(line) < FEW_CELLS - 1, parsed(line, FEW_CELLS)).otherwise(
            parsed(long_line, MOST_CELLS)
        )

    def _records(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        delimiter = self.layout.delimiter
        split = partial(decoding.csv_records, delimiter=delimiter if self.has_quotes else "\0")
        if self.whole:
            return records.whole_files(spark, files, split, config)
        # A sample cannot show whether a quoted line break comes later. A file too large to read whole keeps to lines.
        unsure = [file for file in files if file.size <= config.limits.whole_file_bytes]
        if self.is_all_sampled or not (self.has_quotes and unsure):
            return records.lines(spark, files, config)
        text = records.load(spark.read.format("text"), unsure, F.col("value"))
        is_open = F.col("_raw").contains('"') & F.col("_raw").rlike(decoding.unclosed_quote(delimiter))
        names = {source_name(row[0]) for row in text.where(is_open).select("_source").distinct().collect()}
        by_lines, whole = ([file for file in files if (file.name in names) == wanted] for wanted in (False, True))
        parts = [records.lines(spark, by_lines, config)] if by_lines else []
        parts += [records.whole_files(spark, whole, split, config)] if whole else []
        return reduce(DataFrame.unionByName, parts)
