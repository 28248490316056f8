"""The tracks that an update of the model concerns: those that have met any of its items."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import frames, scopes, states
from pipeline.buckets.bucket import Bucket, Layout
from pipeline.buckets.scopes import Scope
from pipeline.events import TRACK
from pipeline.models.blocks import EVENT_COLUMNS, Block
from pipeline.models.protocol import Statistics
from pipeline.models.vocabulary import ITEM, Vocabulary


def forget(items: pa.Table, bucket: Bucket) -> Statistics:
    """Have them replayed. Counts them and their events, and lists the bucket if it has any."""
    tracks = _tracks(items, bucket)
    lengths = bucket.read("track_ends", tracks, ["position"])["position"]
    states.forget(bucket, tracks)
    return {
        "tracks": len(lengths),
        "events": pc.sum(lengths).as_py() or 0,
        "buckets": [bucket.number] * (len(lengths) > 0),
    }


def blocks(layout: Layout, items: pa.Table, vocabulary: Vocabulary, size: int, number: int) -> Iterator[Block]:
    bucket = Bucket(layout, number)
    events = bucket.read_coded("events", _tracks(items, bucket), frames.stored_columns(EVENT_COLUMNS))
    return frames.packed(vocabulary, size, events)


def _tracks(items: pa.Table, bucket: Bucket) -> Scope:
    return scopes.like(bucket.read("events", scopes.like(items, ITEM), TRACK))
