"""How each file is read: by which reader, and by which route its records reach that reader."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from math import ceil, inf

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.ingest.arrays import column, with_columns
from pipeline.ingest.columns import find_columns, with_former
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.tables import TableReader
from pipeline.ingest.sources import records, streams
from pipeline.ingest.sources.files import PACKED_ENDINGS, LogFile

TASK_BYTES = 16_000_000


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

    @property
    def tasks(self) -> int:
        return ceil(self.file.size / TASK_BYTES) if self.route == Route.PARQUET and self.file.path else 1

    @property
    def columns(self) -> list[str]:
        """Those that are read, where they have types."""
        assert isinstance(self.reader, TableReader)
        unused = set(self.reader.unused())
        return [name for name in self.reader.layout.names if name not in unused]

    def batches(self, content: bytes | None = None, task: int | None = None) -> Iterator[pa.Table]:
        """Its records, without Spark. A `task` reads only its share of them."""
        with streams.opened(self.file, content) as stream:
            if self.route != Route.PARQUET:
                limit = self.config.limits.whole_file_bytes if self.route == Route.WHOLE else inf
                yield from self.reader.records(streams.blocks(stream, self.file, limit), self.config)
                return
            parquet = streams.parquet_file(stream, self.file)
            for group in range(task or 0, parquet.num_row_groups, 1 if task is None else self.tasks):
                tables = streams.parquet_rows(parquet, row_groups=[group], columns=self.columns)
                for number, table in enumerate(tables):
                    yield records.of_table(table, group, number * streams.ROWS_A_BATCH)

    def rows(self, batch: pa.Table) -> pa.Table:
        """As `parsing.parse` takes them."""
        rows = self.reader.rows(batch, self.file, self.config)
        marks = {"source": self.name, "arrival": self.arrival, "withdrawal": pa.scalar(self.withdrawal, pa.int32())}
        return self._in_course(with_columns(rows, **{name: pa.repeat(mark, len(rows)) for name, mark in marks.items()}))

    def _in_course(self, rows: pa.Table) -> pa.Table:
        """In any format, a folder can name the course of the rows that have none."""
        partitions, courses = self.file.partitions, column(rows, "course_id")
        configured = self.config.input.columns
        key = find_columns(list(partitions), configured, self.name).get("course_id") if partitions else None
        if not key or not courses.null_count:
            return rows
        return with_columns(with_former(rows), course_id=pc.coalesce(courses, pa.scalar(partitions[key], pa.string())))


def weight(file: LogFile) -> int:
    """About how many bytes there are to go through."""
    return file.size * (10 if file.uri.endswith(PACKED_ENDINGS) else 1)
