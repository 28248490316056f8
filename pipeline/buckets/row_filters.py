"""Conditions that select some of a table's rows. Parquet's statistics let a reader pass over files that have none."""

from collections.abc import Sequence
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core import arrays
from pipeline.core.events import TRACK

RowFilter: TypeAlias = pc.Expression
ALL, NONE = pc.scalar(True), pc.scalar(False)


def like(rows: pa.Table, names: Sequence[str] = TRACK) -> RowFilter:
    """A filter for the rows that match one of `rows` in the named columns, which must hold text."""
    if not len(rows):
        return NONE
    values = {name: pc.unique(rows[name]).cast(pa.string()) for name in names}
    row_filter = ALL
    for name in names:
        row_filter &= pc.field(name).isin(values[name])
    if sum(len(distinct) > 1 for distinct in values.values()) > 1:
        row_filter &= arrays.as_keys([pc.field(name) for name in names]).isin(pc.unique(arrays.keys(rows, names)))
    return row_filter


def since(name: str, times: arrays.Column) -> RowFilter:
    """A filter for the rows from the earliest of these times on, or for all rows if any of the times is unknown."""
    return ALL if times.null_count or not len(times) else pc.field(name) >= pc.min(times)


def outside(row_filter: RowFilter) -> RowFilter:
    """The opposite of a filter. Unlike `~row_filter`, it keeps a row for which the condition is null."""
    return ~pc.coalesce(row_filter, NONE)
