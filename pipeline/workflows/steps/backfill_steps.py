"""Where a backfill's range is cut into steps. No cut may change what the backfill does."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pyarrow as pa

from pipeline.buckets import claims
from pipeline.buckets.row_filters import RowFilter
from pipeline.buckets.shuffle import BucketInput
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.engines.base import Partitions
from pipeline.models.protocol import Statistics
from pipeline.workflows.steps import ranges
from pipeline.workflows.steps.claims import shuffled_by_id
from pipeline.workflows.steps.ranges import Census, Days

PLACES = pa.schema({"event_id": pa.string(), "step": pa.int64()})


def by_size(found: Census, days: Days, most_events: int) -> Iterator[Days]:
    """Split the range into steps of whole days and about `most_events`. Together they cover its empty days too."""
    first, previous, events = days[0], None, 0
    for day, _, count in found.days:
        if day and previous and day > previous and events + count > most_events:
            yield first, day - timedelta(days=1)
            first, events = day, 0
        previous, events = day, events + count
    yield first, days[1]


def joined_by_ids(
    steps: Sequence[Days], rows: Partitions[pa.Table], whole: RowFilter, shares: int, config: Config
) -> list[Days]:
    """Join the steps from an event id's first row to its last, since which one stands is judged among all of them.

    A row outside the `whole` range counts as the first step's.
    """
    cuts = arrays.micros(pa.array([ranges.midnight(first, config) for first, _ in steps[1:]]))

    def placed(some: pa.Table) -> pa.Table:
        step = np.searchsorted(cuts, arrays.micros(some["timestamp"]), side="right") * arrays.covers(whole, some)
        return pa.table([some["event_id"], step], PLACES.names).drop_null()

    def spanning(bucket_input: BucketInput) -> Statistics:
        places = bucket_input.rows(claims.KIND, PLACES).group_by("event_id", use_threads=False)
        ends = places.aggregate([("step", "min"), ("step", "max")])
        begun, ended = (np.bincount(ends[end], minlength=len(steps)) for end in ("step_min", "step_max"))
        return {"ids": (begun - ended).cumsum()}

    carried_on = shuffled_by_id(rows.map(placed), shares).sum(spanning, {"ids": np.zeros(len(steps), int)})["ids"]
    edges = [0, *(number + 1 for number, ids in enumerate(carried_on) if not ids)]
    return [(steps[first][0], steps[stop - 1][1]) for first, stop in pairwise(edges)]
