"""A video player sends an event for each play, pause and seek. A burst of them is one use of the resource."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import arrays, rules
from pipeline.cleaning.arrays import Mask
from pipeline.cleaning.ordering import place_keys
from pipeline.config import Config
from pipeline.events import TRACK
from pipeline.ingest.arrays import holds, with_columns

SAME_USE = "part of the same use of a resource"
VIDEO = [*TRACK, "item_id"]


def one_use_a_burst(parsed: pa.Table, stored: pa.Table, config: Config) -> pa.Table:
    """Keep the first of a learner's player events on a video until the idle gap, lasting until the last."""
    is_player = rules.is_usable(parsed) & holds(parsed["is_player"]) & holds(parsed["timestamp"].is_valid())
    if not is_player.any():
        return parsed
    players = parsed.filter(is_player)
    then = [players[name] for name in ("item_id", "timestamp", "event_id", "source")]
    players = players.take(arrays.by_track(players, *then, *place_keys(players)))

    gap = config.sessions.idle_minutes * 60
    seconds = arrays.micros(players["timestamp"]) / 1e6
    begins = arrays.starts(players, VIDEO) | (np.diff(seconds, prepend=0) > gap)
    span = seconds[arrays.ends(begins)][np.cumsum(begins) - 1] - seconds
    is_possible = (span >= 1e-9) & (span <= config.clean.max_duration_seconds)
    players = with_columns(players, duration=pa.array(span, mask=~is_possible))

    is_same_use = ~begins
    is_same_use[begins] = _is_covered(players.filter(begins), stored, gap)
    return pa.concat_tables([parsed.filter(~is_player), rules.skipping(players, is_same_use, SAME_USE)])


def reach_seconds(config: Config) -> float:
    """How long before a burst a stored use can begin, and still cover it."""
    return config.clean.max_duration_seconds + config.sessions.idle_minutes * 60


def _is_covered(bursts: pa.Table, stored: pa.Table, gap: float) -> Mask:
    """A burst that an earlier night began, or that arrives late beside one, is still that one use."""
    uses = stored.filter((pc.field("kind") == "resource") & pc.field("timestamp").is_valid())
    pairs = _spans(bursts).to_pandas().reset_index().merge(_spans(uses).to_pandas(), on=VIDEO, suffixes=("", "_stored"))
    touches = (pairs.start <= pairs.end_stored + gap) & (pairs.end >= pairs.start_stored - gap)
    return np.isin(np.arange(len(bursts)), pairs["index"][touches])


def _spans(uses: pa.Table) -> pa.Table:
    start = arrays.micros(uses["timestamp"]) / 1e6
    end = start + pc.fill_null(uses["duration"], 0.0).to_numpy()
    return with_columns(uses.select(VIDEO), start=pa.array(start), end=pa.array(end))
