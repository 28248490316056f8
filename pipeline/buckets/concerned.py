"""The tracks that an update of the model concerns: those that have met any of its items."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.buckets import frames, row_filters, states, tracing
from pipeline.buckets.bucket import Bucket, BucketLayout
from pipeline.buckets.row_filters import RowFilter
from pipeline.core.events import TRACK
from pipeline.evaluation import ties
from pipeline.models.blocks import EVENT_COLUMNS, Block
from pipeline.models.fitting.updates import Update
from pipeline.models.protocol import Statistics
from pipeline.models.vocabulary import ITEM

COLUMNS = frames.stored_columns(EVENT_COLUMNS)


def forget(update: Update, size: int, bucket: Bucket) -> Statistics:
    """Mark the concerned tracks to be replayed by the next trace, and count them.

    Their new answers are first predicted by the model as it stands, so that monitoring sees honest predictions.
    """
    tracks = _tracks(update, bucket)
    events = bucket.read_coded("events", tracks, [*COLUMNS, "event_id"])
    already_predicted = tracing.predicted_before(bucket, tracks)
    calibration = np.zeros(2)
    for part in frames.whole_tracks(events, size):
        answers = ties.predicted(update.covering, frames.as_frame(part), hide_ties=False)
        calibration += tracing.excess_predicted(answers[update.is_moving(answers)], already_predicted)
    states.forget(bucket, tracks)
    return {
        "tracks": len(bucket.read("track_ends", tracks, ["position"])),
        "events": len(events),
        "buckets": [bucket.number] if len(events) else [],
        "calibration": calibration,
    }


def blocks(layout: BucketLayout, update: Update, size: int, number: int) -> Iterator[Block]:
    bucket = Bucket(layout, number)
    return frames.packed(update.vocabulary, size, bucket.read_coded("events", _tracks(update, bucket), COLUMNS))


def has_met(items: pd.DataFrame) -> RowFilter:
    return row_filters.like(pa.Table.from_pandas(items, preserve_index=False), ITEM)


def _tracks(update: Update, bucket: Bucket) -> RowFilter:
    return row_filters.like(bucket.read("events", has_met(update.items), TRACK))
