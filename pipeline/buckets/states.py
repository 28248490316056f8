"""A bucket's `filter_states`. They are large, so a night adds its own and leaves the rows that they supersede."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from pipeline.analytics.tracks import PRECEDENCE, STATES
from pipeline.buckets import row_filters
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.row_filters import RowFilter
from pipeline.core import arrays
from pipeline.core.arrays import with_columns
from pipeline.core.events import TRACK
from pipeline.warehouse.storage.layout import FileKind

TABLE = "filter_states"
# Beyond this share of superseded rows, `sweep` writes the table again without them.
MOST_SUPERSEDED_SHARE = 1 / 3


def listed(bucket: Bucket, tracks: RowFilter = row_filters.ALL) -> pa.Table:
    """How far each track has been traced, and when it last answered. It reads none of the states themselves."""
    return _latest(bucket.read(TABLE, tracks, [*TRACK, *PRECEDENCE, "answered_at"]))


def read(bucket: Bucket, tracks: RowFilter, states: Sequence[str] = STATES) -> pa.Table:
    return _latest(bucket.read(TABLE, tracks, [*TRACK, *PRECEDENCE, *states]))


def add(bucket: Bucket, rows: pd.DataFrame) -> None:
    bucket.add(TABLE, rows.assign(run=bucket.layout.run))


def forget(bucket: Bucket, tracks: RowFilter) -> None:
    """Have these tracks replayed by the next trace, since their histories have changed."""
    traced = listed(bucket, tracks).select(TRACK)
    run, position = (pa.repeat(value, len(traced)) for value in (bucket.layout.run, 0))
    bucket.add(TABLE, with_columns(traced, run=run, position=position))


def sweep(bucket: Bucket) -> None:
    """Drop the superseded rows, once there are enough to be worth writing the others again."""
    current, stored = len(listed(bucket)), sum(file.rows for file in bucket.files(TABLE))
    if stored - current > MOST_SUPERSEDED_SHARE * stored:
        bucket.add(TABLE, _latest(bucket.remove(TABLE, row_filters.ALL)), FileKind.CARRIED)


def _latest(rows: pa.Table) -> pa.Table:
    """Each track's latest row, which supersedes its others."""
    order = arrays.by_track(rows, *(rows[name] for name in PRECEDENCE))
    return rows.take(order[arrays.ends(arrays.starts(rows.select(TRACK).take(order), TRACK))])
