"""What a table's declaration can say, and the types of its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import pyarrow as pa

TEXT, COUNT, NUMBER, FLAG, TIME = pa.string(), pa.int64(), pa.float64(), pa.bool_(), pa.timestamp("us", "UTC")
TEXTS, NUMBERS = pa.list_(pa.field("element", TEXT)), pa.list_(pa.field("element", NUMBER))
DATE, CODED_TEXT = pa.date32(), pa.dictionary(pa.int32(), TEXT)
SQL_TYPES = {
    TEXT: "TEXT",
    COUNT: "BIGINT",
    pa.int32(): "INTEGER",
    NUMBER: "DOUBLE PRECISION",
    FLAG: "BOOLEAN",
    TIME: "TIMESTAMPTZ",
    DATE: "DATE",
    TEXTS: "TEXT[]",
    NUMBERS: "DOUBLE PRECISION[]",
}

Columns = dict[str, tuple[pa.DataType, str]]


class Filled(Enum):
    """Which step writes a table. It takes the rows that it is handed under the table's name."""

    TRACE_HISTORY = auto()  # by `analytics.tracks.track_rows`; a night adds rows for its new events
    TRACE_LATEST = auto()  # by the same; a night replaces the rows of each learner who has new events
    ENGAGEMENT = auto()  # by `analytics.engagement.engagement_rows`; a night replaces the weeks that it touches
    OTHERWISE = auto()  # by a step that names the table


@dataclass(frozen=True)
class Table:
    name: str
    row: str  # what one row is
    key: tuple[str, ...]
    columns: Columns
    internal: bool = False  # the pipeline's own bookkeeping, which may change between releases
    filled: Filled = Filled.OTHERWISE
    # A large load keeps rows that are old by this column in files of their own, which later nights need not open.
    time_column: str | None = None
    # The warehouse format that added each later column. A user's suite sees one only if it names it.
    added_in: Mapping[str, int] = field(default_factory=dict)
    # Added columns that a trace never leaves null. A null shows old rows, so every learner is traced again.
    retrace_if_null: tuple[str, ...] = ()
    # Columns of numbers that shrink well in Parquet: those with few values, and those that rise from row to row.
    few_values: tuple[str, ...] = ()
    rising: tuple[str, ...] = ()
    bucketed: bool = False  # whether it is laid out in buckets although it has no `learner_id`

    @property
    def is_bucketed(self) -> bool:
        return self.bucketed or "learner_id" in self.columns

    @property
    def folder(self) -> str:
        return f"internal/{self.name}" if self.internal else self.name

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema((name, kind) for name, (kind, _) in self.columns.items())

    @cached_property
    def coded_schema(self) -> pa.Schema:
        """With each text held once, as in the files, unless no two rows can share it."""
        is_coded = {column.name: column.type == TEXT and (column.name,) != self.key for column in self.schema}
        return pa.schema(column.with_type(CODED_TEXT) if is_coded[column.name] else column for column in self.schema)
