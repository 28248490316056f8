"""What a file's rows are ordered by. It is the one thing that a learner's rows need to know of everyone else's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import arrays, rules
from pipeline.cleaning.arrays import Indexes
from pipeline.events import TRACK
from pipeline.ingest.arrays import holds, with_columns

# In a log with neither times nor order, `order` is the file's number times this, plus the row's.
ORDER_STRIDE = 10**9


class OrderedBy(IntEnum):
    FILE = 0
    ORDER = 1
    TIME = 2


@dataclass(frozen=True)
class Ordering:
    """For each file, the best that any of its usable rows has."""

    by_source: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, parsed: pa.Table) -> "Ordering":
        rows = pa.table({"source": parsed["source"], "by": _ordered_by(parsed)}).filter(rules.is_usable(parsed))
        best = rows.group_by("source", use_threads=False).aggregate([("by", "max")])
        return cls(dict(zip(best["source"].to_pylist(), best["by_max"].to_pylist(), strict=True)))

    def __add__(self, other: "Ordering") -> "Ordering":
        better = {source: max(by, self.by_source.get(source, by)) for source, by in other.by_source.items()}
        return Ordering(self.by_source | better)

    def reject_unplaced(self, parsed: pa.Table) -> pa.Table:
        """Rows that lack the time or the order that their file has: they have no place among the rest."""
        needed = of_source(parsed, self.by_source)
        is_unplaced = _ordered_by(parsed) < needed
        parsed = rules.rejecting(parsed, is_unplaced & (needed == OrderedBy.TIME), "timestamp is missing")
        return rules.rejecting(parsed, is_unplaced, "order is missing")


def with_file_order(usable: pa.Table, file_numbers: Mapping[str, int]) -> pa.Table:
    """Rows with neither a time nor an order get an `order` from their file and their place among the track's there."""
    is_unordered = _ordered_by(usable) == OrderedBy.FILE
    if not is_unordered.any():
        return usable
    rows = usable.filter(is_unordered)
    number = of_source(rows, file_numbers)
    in_order = arrays.by_track(rows, number, *place_keys(rows))
    numbered_within = rows.select([*TRACK, "source"]).take(in_order)
    order = np.empty(len(rows), np.int64)
    order[in_order] = arrays.count_within(arrays.starts(numbered_within, numbered_within.column_names))
    filled = pc.replace_with_mask(arrays.whole(usable["order"]), is_unordered, pa.array(number * ORDER_STRIDE + order))
    return with_columns(usable, order=filled)


def place_keys(parsed: pa.Table) -> list[arrays.Column]:
    """Keys that sort the rows of one file as they stand in it."""
    return list(parsed.select(["place"]).flatten().columns)


def _ordered_by(parsed: pa.Table) -> Indexes:
    has_time, has_order = (holds(parsed[name].is_valid()) for name in ("timestamp", "order"))
    return np.select([has_time, has_order], [OrderedBy.TIME, OrderedBy.ORDER], OrderedBy.FILE).astype(np.int64)


def of_source(parsed: pa.Table, values: Mapping[str, int]) -> Indexes:
    sources = arrays.whole(parsed["source"]).dictionary_encode()
    distinct = np.array([values.get(source, 0) for source in sources.dictionary.to_pylist()], np.int64)
    return np.asarray(distinct[sources.indices.to_numpy()])
