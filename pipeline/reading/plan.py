"""How each file is read: by which reader, and by which route its records reach that reader."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from math import ceil, inf

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, each_distinct, only, with_columns
from pipeline.reading.columns import LEGACY, find_columns, with_legacy
from pipeline.reading.files import records, streams
from pipeline.reading.files.log_file import FRAME, PACKED_ENDINGS, LogFile
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.tabular.reader import TableReader
from pipeline.reading.typing import values
from pipeline.reading.typing.values import text

TASK_BYTES = 16_000_000
LEFT_OUT = "an account in input.leave_out"
PACKING_RATIO = 10  # how many times its own size a packed file is taken to hold


class Route(Enum):
    LINES = "Spark cuts it into lines"
    STREAM = "one task reads it from start to end"
    WHOLE = "the same, up to limits.whole_file_bytes"
    PARQUET = "tasks read its row groups"
    FRAME = "Spark reads its typed columns"


@dataclass(frozen=True)
class Source:
    name: str  # the file's, or that of the Delta table that it belongs to
    file: LogFile
    reader: Reader
    route: Route
    config: Config = field(compare=False)  # that it is read with
    arrival: int = 0  # its place among those that are read together
    # Set where its rows are taken back: 0 for a file that its table has removed. Each earlier reading of a file has
    # a number of its own, which is negative if that stopped in the middle of a line.
    withdrawal: int | None = None
    number: int = 0  # its place among all the files that the warehouse has read
    until: int | None = None  # of an earlier reading: the run that gave it up, unless that is this one

    @property
    def tasks(self) -> int:
        return ceil(self.file.size / TASK_BYTES) if self.route == Route.PARQUET and self.file.path else 1

    @property
    def columns(self) -> list[str]:
        """The columns that are read, of a file whose columns have types."""
        assert isinstance(self.reader, TableReader)
        unused = set(self.reader.unused())
        return [name for name in self.reader.layout.names if name not in unused]

    def batches(self, content: bytes | None = None, task: int | None = None) -> Iterator[pa.Table]:
        """Its records, without Spark. A `task` reads only its share of them."""
        with streams.opened(self.file, content) as stream:
            if self.route != Route.PARQUET:
                limit = self.config.limits.whole_file_bytes if self.route == Route.WHOLE else inf
                blocks = streams.blocks(stream, self.file, limit, self.config.input)
                yield from self.reader.records(blocks, self.config, self.file.name)
                return
            parquet = streams.parquet_file(stream, self.file)
            for group in range(task or 0, parquet.num_row_groups, 1 if task is None else self.tasks):
                tables = streams.parquet_rows(parquet, row_groups=[group], columns=self.columns)
                for number, table in enumerate(tables):
                    yield records.of_table(table, group, number * streams.ROWS_A_BATCH)

    def rows(self, batch: pa.Table) -> pa.Table:
        """A batch of records as rows of text, in the form that `parsing.parse` takes."""
        rows = self.reader.rows(batch, self.file, self.config)
        marks = {"source": self.name, "arrival": self.arrival, "withdrawal": pa.scalar(self.withdrawal, pa.int32())}
        if "column" in rows.column_names and "origin" not in rows.column_names:
            marks["origin"] = f"file {self.number}"
        rows = with_columns(rows, **{name: pa.repeat(mark, len(rows)) for name, mark in marks.items()})
        return self._unscaled(self._in_course(self._without_left_out(rows)))

    def _unscaled(self, rows: pa.Table) -> pa.Table:
        """The rows, out of 1 if their format gives shares, whatever input.max_score says.

        Earlier releases divided a share by that setting, and made ids of the result.
        """
        if self.reader.gives_points or not (maximum := self.config.input.max_score):
            return rows
        is_noted = column(rows, "has_legacy").is_valid()
        then = {kept: pc.if_else(is_noted, column(rows, kept), column(rows, name)) for name, kept in LEGACY.items()}
        share = then[LEGACY["correct"]]
        then[LEGACY["correct"]] = pc.coalesce(pc.divide(values.number(share), maximum).cast(pa.string()), share)
        return with_columns(rows, max_score=pa.repeat("1", len(rows)), has_legacy=pa.repeat("", len(rows)), **then)

    def _without_left_out(self, rows: pa.Table) -> pa.Table:
        if not (accounts := self.reader.chosen().get("input.leave_out") or self.config.input.leave_out):
            return rows
        ids = [*accounts, *(one for account in accounts for one in self.reader.learner_ids(account))]
        ids += [f"*://*#{account.strip()}" for account in accounts]  # an xAPI account, by its name alone
        pattern = re.compile("|".join(re.escape(one.strip()).replace(r"\*", ".*") for one in ids), re.IGNORECASE)
        is_theirs = each_distinct(
            text(column(rows, "learner_id")), lambda one: bool(pattern.fullmatch(one)), pa.bool_()
        )
        return with_columns(rows, skip=pc.coalesce(column(rows, "skip"), only(pa.scalar(LEFT_OUT), is_theirs)))

    def _in_course(self, rows: pa.Table) -> pa.Table:
        """The rows, with the course that a folder names for those that have none. This holds in any format."""
        partitions, courses = self.file.partitions, column(rows, "course_id")
        configured = self.config.input.columns
        keys = find_columns(list(partitions), configured, self.name).get("course_id") if partitions else None
        if not keys or not courses.null_count:
            return rows
        course = pa.scalar(partitions[keys[0]], pa.string())
        return with_columns(with_legacy(rows), course_id=pc.coalesce(courses, course))


def estimated_bytes(file: LogFile) -> int:
    """About how many bytes there are to go through."""
    if file.name == FRAME:
        return 0
    return file.size * (PACKING_RATIO if file.uri.endswith(PACKED_ENDINGS) else 1)
