"""What a file's rows are ordered by. It is the one thing that a learner's rows need to know of everyone else's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import marking
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, holds, with_columns
from pipeline.core.events import TRACK

# In a log with neither times nor order, `order` is the file's number times this, plus the row's.
ORDER_STRIDE = 10**9
NO_TIME, NO_ORDER = "timestamp is missing", "order is missing"


class OrderedBy(IntEnum):
    FILE = 0
    ORDER = 1
    TIME = 2


class Span(NamedTuple):
    """Where a file's times lie, in microseconds since the epoch."""

    earliest: int
    middle: int  # the least median of its batches

    def including(self, other: "Span") -> "Span":
        return Span(min(self.earliest, other.earliest), min(self.middle, other.middle))


@dataclass(frozen=True)
class Ordering:
    """What orders each file: time if any of its usable rows has one, or else `order`, or else the file itself."""

    by_source: dict[str, int] = field(default_factory=dict)
    spans: dict[str, Span] = field(default_factory=dict)  # of the files that have times

    @classmethod
    def of(cls, parsed: pa.Table) -> "Ordering":
        times = parsed["timestamp"].cast(pa.int64())
        rows = pa.table({"source": parsed["source"], "by": _ordered_by(parsed), "time": times})
        rows = rows.filter(marking.is_usable(parsed) & (_withdrawal(parsed) == 0))
        wanted = [("by", "max"), ("time", "min"), ("time", "approximate_median")]
        files = rows.group_by("source", use_threads=False).aggregate(wanted).to_pylist()
        timed = (one for one in files if one["time_min"] is not None)
        spans = {one["source"]: Span(one["time_min"], round(one["time_approximate_median"])) for one in timed}
        return cls({one["source"]: one["by_max"] for one in files}, spans)

    def __add__(self, other: "Ordering") -> "Ordering":
        better = {source: max(by, self.by_source.get(source, by)) for source, by in other.by_source.items()}
        wider = {source: span.including(self.spans.get(source, span)) for source, span in other.spans.items()}
        return Ordering(self.by_source | better, self.spans | wider)

    def reject_unplaced(self, parsed: pa.Table) -> pa.Table:
        """Reject the rows that lack the time or the order that their file has. They have no place among the rest."""
        needed = of_source(parsed, self.by_source)
        # A reading with other settings may have had other columns.
        is_unplaced = (_ordered_by(parsed) < needed) & (_withdrawal(parsed) <= 0)
        parsed = marking.rejecting(parsed, is_unplaced & (needed == OrderedBy.TIME), NO_TIME)
        return marking.rejecting(parsed, is_unplaced, NO_ORDER)


def reject_nameless(parsed: pa.Table, tables: Sequence[str]) -> pa.Table:
    """Reject the rows of these Delta tables that have no time, order or id.

    A table's row has no lasting place, so nothing could identify such a row when it is removed.
    """
    is_nameless = is_unordered(parsed) & holds(parsed["event_id"].is_null())
    return marking.rejecting(parsed, is_nameless & holds(pc.is_in(parsed["source"], pa.array(tables))), NO_ORDER)


def is_unordered(parsed: pa.Table) -> Mask:
    return np.asarray(_ordered_by(parsed) == OrderedBy.FILE)


def with_file_order(usable: pa.Table, file_numbers: Mapping[str, int]) -> pa.Table:
    """Rows with neither a time nor an order get an `order` from their file and their place among the track's there."""
    if not (lacks_order := is_unordered(usable)).any():
        return usable
    rows = usable.filter(lacks_order)
    number, reading = of_source(rows, file_numbers), arrays.codes(rows, ["source", "withdrawal"])
    in_order = arrays.by_track(rows, reading, rows["arrival"], *place_keys(rows))
    numbered_within = with_columns(rows.select(TRACK), reading=pa.array(reading)).take(in_order)
    order = np.empty(len(rows), np.int64)
    order[in_order] = arrays.count_within(arrays.starts(numbered_within, numbered_within.column_names))
    filled = pc.replace_with_mask(arrays.whole(usable["order"]), lacks_order, pa.array(number * ORDER_STRIDE + order))
    return with_columns(usable, order=filled)


def continuing(rows: pa.Table, is_named: Mask, stored: pa.Table) -> pa.Table:
    """Renumber the rows that have an id and only their file's order: a known id keeps its place, new ones come last.

    A table's new rows, and those of a file that is written anew each night, would otherwise count from 0 again.
    """
    if not is_named.any():
        return rows
    columns = [*TRACK, "event_id", "order"]
    earlier = stored.filter(pc.field("timestamp").is_null() & pc.field("order").is_valid()).select(columns)
    named = rows.filter(is_named)
    both = pa.concat_tables([earlier, named.select(columns)])
    order, is_added = both["order"].to_numpy(), np.append(np.ones(len(earlier), bool), named["withdrawal"].is_null())
    event, in_file = arrays.codes(both, [*TRACK, "event_id"]), arrays.codes(both, TRACK, order // ORDER_STRIDE)
    turn = np.append(np.zeros(len(earlier), np.int64), named["arrival"])
    by_turn = np.lexsort([order, turn, ~is_added])
    first = by_turn[np.unique(event[by_turn], return_index=True)[1]]
    new = first[(first >= len(earlier)) & is_added[first]]

    last_stored, first_new = np.full((2, in_file.max() + 1), [[-1], [np.iinfo(np.int64).max]])
    np.maximum.at(last_stored, in_file[: len(earlier)], order[: len(earlier)])
    np.minimum.at(first_new, in_file[new], order[new])
    shifted = order.copy()
    shifted[new] += np.maximum(last_stored + 1 - first_new, 0)[in_file[new]]
    filled = pa.array(shifted[first[event[len(earlier) :]]])
    return with_columns(rows, order=pc.replace_with_mask(arrays.whole(rows["order"]), is_named, filled))


def displaced(delivered: pa.Table) -> int:
    """How many new rows with no time and no id have a place in their file that a stored row has too."""
    rows = delivered.filter(pc.field("timestamp").is_null() & ~pc.field("has_own_id"))
    rows = rows.filter(rows["order"].to_numpy() // ORDER_STRIDE == pc.fill_null(rows["source"], -1).to_numpy())
    place, arrival = arrays.codes(rows, [*TRACK, "order"]), rows["arrival"].to_numpy()
    first = np.full(len(rows), np.iinfo(np.int64).max)
    np.minimum.at(first, place, arrival)
    return int(((arrival > first[place]) & (rows["tonight"].to_numpy() > 0)).sum())


def place_keys(parsed: pa.Table) -> list[arrays.Column]:
    """Keys that sort the rows of one file as they stand in it."""
    return list(parsed.select(["place"]).flatten().columns)


def _ordered_by(parsed: pa.Table) -> Indexes:
    has_time, has_order = (holds(parsed[name].is_valid()) for name in ("timestamp", "order"))
    return np.select([has_time, has_order], [OrderedBy.TIME, OrderedBy.ORDER], OrderedBy.FILE).astype(np.int64)


def _withdrawal(parsed: pa.Table) -> Indexes:
    return np.asarray(pc.fill_null(parsed["withdrawal"], 0).to_numpy())


def of_source(parsed: pa.Table, values: Mapping[str, int]) -> Indexes:
    """For each row, the value that its source has in `values`, or else 0."""
    sources = arrays.whole(parsed["source"]).dictionary_encode()
    distinct = np.array([values.get(source, 0) for source in sources.dictionary.to_pylist()], np.int64)
    return np.asarray(distinct[sources.indices.to_numpy()])
