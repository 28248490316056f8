"""A table's Parquet files: their names, their statistics and their columns."""

import json
import math
import re
import sys
import uuid
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

RUN_FOLDER = re.compile(r"run-(\d{6,})-[0-9a-f]{8}(?=/|$)")


@dataclass(frozen=True, order=True)
class DataFile:
    path: str  # within its table's folder: run-<number>-<unique>/<name>.parquet, unless it is foreign
    size: int
    rows: int
    stats: str | None = field(default=None, compare=False, repr=False)  # if None, a commit reads them from the footer

    @property
    def is_foreign(self) -> bool:
        """Whether another program wrote it, as Delta's OPTIMIZE does. It holds our rows, in no known layout."""
        return run_of(self.path) is None

    @property
    def run(self) -> int:
        """The run that wrote it. A foreign file may hold rows of any run, so it counts as newer than all."""
        return run_of(self.path) or sys.maxsize


def new_folder(run: int) -> str:
    return f"run-{run:06}-{uuid.uuid4().hex[:8]}"


def run_of(path: str) -> int | None:
    """The run whose folder this path within a table lies in, if any."""
    return int(found[1]) if (found := RUN_FOLDER.match(path)) else None


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """The rows with exactly these columns. One that a later release added is null."""
    columns = [rows[name] if name in rows.column_names else pa.nulls(len(rows)) for name in schema.names]
    return pa.table(columns, schema.names).cast(schema)


def statistics(footer: pq.FileMetaData) -> str:
    """Delta's statistics of a file. Only numbers and times have bounds, so that no id reaches the log."""
    found: dict[str, Any] = {"numRecords": footer.num_rows, "minValues": {}, "maxValues": {}, "nullCount": {}}
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
    for number in range(footer.num_columns):
        name, parts = footer.schema.column(number).path, [group.column(number).statistics for group in groups]
        if "." in name or not all(part is not None and part.has_null_count for part in parts):
            continue
        found["nullCount"][name] = sum(part.null_count for part in parts)
        filled = [part for part in parts if part.num_values]
        if filled and all(part.has_min_max for part in filled):
            bounds = _bounds(min(part.min for part in filled), max(part.max for part in filled))
            if bounds:
                found["minValues"][name], found["maxValues"][name] = bounds
    return json.dumps(found)


def _bounds(least: Any, most: Any) -> tuple[Any, Any] | None:
    if isinstance(least, datetime):
        # Delta keeps milliseconds, so the upper bound is rounded up.
        most = most + timedelta(microseconds=999) if most.year < datetime.max.year else most
        first, last = (time.replace(tzinfo=None).isoformat(timespec="milliseconds") for time in (least, most))
        return f"{first}Z", f"{last}Z"
    if isinstance(least, date):
        return least.isoformat(), most.isoformat()
    is_number = type(least) in (int, float) and math.isfinite(least) and math.isfinite(most)
    return (least, most) if is_number else None
