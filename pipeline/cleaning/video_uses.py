"""A video player sends an event for each play, pause and seek. A run of them is one use of the resource."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import ids
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, holds, only, with_columns
from pipeline.core.events import IDENTITY

SHORTEST_SECONDS = 1e-9  # a use that is shorter, such as a single event, has no duration


def uses(players: pa.Table, others: pa.Table, config: Config) -> tuple[pa.Table, Indexes]:
    """One event for each run of a learner's player events on a video. A run ends at the idle gap of a session.

    The event is the run's first, and lasts until its last. A use that is among the `others` already is left out. Also
    returns each event's index among the `players`.
    """
    order = arrays.by_track(players, *players.select(["item_id", "timestamp", "event_id"]).columns)
    players = players.take(order)
    gap = config.sessions.idle_minutes * 60
    seconds = arrays.micros(players["timestamp"]) / 1e6
    begins = arrays.starts(players, IDENTITY) | (np.diff(seconds, prepend=0) > gap)
    span = seconds[arrays.ends(begins)] - seconds[begins]
    is_possible = (span >= SHORTEST_SECONDS) & (span <= config.clean.max_duration_seconds)

    first = with_columns(players.filter(begins), duration=pa.array(span, mask=~is_possible))
    own_ids = only(first["event_id"], first["has_own_id"])
    first = with_columns(first, event_id=ids.event_ids(with_columns(first, event_id=own_ids)))
    is_new = ~(_is_covered(first, others, gap) | holds(pc.is_in(first["event_id"], others["event_id"])))
    return first.filter(is_new), order[begins][is_new]


def _is_covered(new_uses: pa.Table, others: pa.Table, gap: float) -> Mask:
    """Which runs of player events lie within `gap` seconds of a use that was stored before format 4.

    Such a use no longer has its player events, so a run beside it is still that one use.
    """
    earlier = others.filter(pc.field("source").is_null() & (pc.field("kind") == "resource"))
    spans = _spans(earlier.filter(pc.field("timestamp").is_valid())).to_pandas()
    pairs = _spans(new_uses).to_pandas().reset_index().merge(spans, on=IDENTITY, suffixes=("", "_stored"))
    touches = (pairs.start <= pairs.end_stored + gap) & (pairs.end >= pairs.start_stored - gap)
    return np.isin(np.arange(len(new_uses)), pairs["index"][touches])


def _spans(uses: pa.Table) -> pa.Table:
    start = arrays.micros(uses["timestamp"]) / 1e6
    end = start + pc.fill_null(uses["duration"], 0.0).to_numpy()
    return with_columns(uses.select(IDENTITY), start=pa.array(start), end=pa.array(end))
