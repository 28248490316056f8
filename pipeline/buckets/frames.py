"""A bucket's events as the pandas frames and the blocks that models read."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.buckets import row_filters
from pipeline.buckets.bucket import Bucket, BucketLayout
from pipeline.buckets.shuffle import hashes
from pipeline.core import arrays
from pipeline.core.arrays import with_columns
from pipeline.core.events import TRACK
from pipeline.models.blocks import EVENT_COLUMNS, Block, pack
from pipeline.models.vocabulary import Vocabulary
from pipeline.warehouse.tables import CODED_TEXT, TEXT

# Learners hash to this many lots, and a refit holds out a share of the lots.
HOLD_OUT_LOTS = 1000


def stored_columns(columns: Sequence[str]) -> list[str]:
    return ["timestamp" if name == "time" else name for name in columns]


def as_frame(events: pa.Table) -> pd.DataFrame:
    """The events as a frame, with `time` in seconds since the epoch in the place of `timestamp`.

    No row's text becomes a Python object.
    """
    texts = {field.name: arrays.coded(events[field.name]) for field in events.schema if field.type == CODED_TEXT}
    time = pa.array(events["timestamp"].cast(pa.int64()).to_numpy() / 1e6)
    events = with_columns(events.drop_columns("timestamp"), time=time, **texts)
    return events.to_pandas(use_threads=False, types_mapper={TEXT: pd.ArrowDtype(TEXT)}.get)


def whole_tracks(events: pa.Table, most_events: int, most_tracks: int | None = None) -> Iterator[pa.Table]:
    """Sort the events, and yield them in parts of about equal size that never split a track."""
    if not len(events):
        return
    events = events.take(arrays.by_track(events, events["position"]))
    firsts = np.flatnonzero(arrays.starts(events, TRACK))
    share = len(events) / np.ceil(len(events) / most_events)
    part = firsts // share + np.arange(len(firsts)) // (most_tracks or len(firsts))
    offsets = firsts[np.unique(part, return_index=True)[1]]
    for offset, length in zip(offsets, np.diff(offsets, append=len(events)), strict=True):
        yield events.slice(offset, length)


def is_held_out(events: pa.Table, share: float) -> arrays.Mask:
    """Which events belong to the learners whom a refit holds out. They are the same learners every time."""
    return np.asarray(hashes(events["learner_id"]) % HOLD_OUT_LOTS < HOLD_OUT_LOTS * share)


def blocks(
    layout: BucketLayout, vocabulary: Vocabulary, size: int, held_out_share: float, number: int
) -> Iterator[Block]:
    """Pack a bucket's events into blocks, leaving out the learners who are held out."""
    events = Bucket(layout, number).read_coded("events", row_filters.ALL, stored_columns(EVENT_COLUMNS))
    if held_out_share:
        events = events.filter(~is_held_out(events, held_out_share))
    return packed(vocabulary, size, events)


def packed(vocabulary: Vocabulary, size: int, events: pa.Table) -> Iterator[Block]:
    """Pack whole tracks into blocks of about `size` events."""
    events = events.select(stored_columns(EVENT_COLUMNS))
    return (pack(as_frame(part), vocabulary) for part in whole_tracks(events, size))
