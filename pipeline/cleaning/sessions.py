"""Events put in order within their tracks, and cut into sessions.

A track's `end` is its last event. New events that sort after it continue from there, without the history.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import ids
from pipeline.config import Sessions
from pipeline.core import arrays
from pipeline.core.arrays import holds, with_columns
from pipeline.core.events import EVENTS, SORT_KEY, TRACK

END_COLUMNS = [*TRACK, *SORT_KEY, "position", "session_id"]
NO_ENDS = EVENTS.empty_table().select(END_COLUMNS)
SUMS = ["events", "answers", "correct_answers", "resources"]
MICROS_A_MINUTE = 60e6


def sessionize(events: pa.Table, ends: pa.Table, settings: Sessions) -> pa.Table:
    """The events in order, with `position` and `session_id`. A track that is among the `ends` carries on from there."""
    events = _in_order(events)
    begins_track = arrays.starts(events, TRACK)
    track = np.cumsum(begins_track) - 1
    end = ends.take(pc.index_in(arrays.keys(events.filter(begins_track)), arrays.keys(ends)))
    position = pc.fill_null(end["position"], 0).to_numpy()[track] + arrays.count_within(begins_track) + 1

    time, is_timed = arrays.micros(events["timestamp"]), holds(events["timestamp"].is_valid())
    previous, follows_timed = np.roll(time, 1), np.roll(is_timed, 1)
    previous[begins_track] = arrays.micros(end["timestamp"])
    follows_timed[begins_track] = holds(end["timestamp"].is_valid())
    is_after_break = ~follows_timed | (time - previous > settings.idle_minutes * MICROS_A_MINUTE)
    begins_session = np.where(is_timed, is_after_break, (position - 1) % settings.untimed_events == 0)

    # A track's first new event may continue its last stored session.
    leads = begins_session | begins_track
    new_ids = ids.session_ids(events["event_id"].filter(leads))
    lead_ids = pc.if_else(begins_session[leads], new_ids, end["session_id"].take(track[leads]))
    return with_columns(events, position=pa.array(position), session_id=lead_ids.take(np.cumsum(leads) - 1))


def track_ends(placed: pa.Table) -> pa.Table:
    """The last event of each track, from events as `sessionize` gives them."""
    return placed.select(END_COLUMNS).take(arrays.ends(arrays.starts(placed, TRACK)))


def late_tracks(events: pa.Table, ends: pa.Table) -> pa.Table:
    """The tracks that have an event which sorts before their stored end."""
    if not len(ends):
        return ends.select(TRACK)
    parts = [
        with_columns(rows.select([*TRACK, *SORT_KEY]), is_end=pa.repeat(rows is ends, len(rows)))
        for rows in (ends, events)
    ]
    both = _in_order(pa.concat_tables(parts))
    return both.filter(holds(both["is_end"]) & ~arrays.starts(both, TRACK)).select(TRACK)


def summarize(placed: pa.Table, begun: pa.Table) -> pa.Table:
    """One row a session. `begun` has the rows so far of sessions that these events continue."""
    begins = arrays.starts(placed, ["session_id"])
    counted = [
        np.ones(len(placed)),
        holds(pc.equal(placed["kind"], "answer")),
        holds(pc.equal(placed["correct"], 1)),
        holds(pc.equal(placed["kind"], "resource")),
    ]
    parts = with_columns(
        placed.select(["session_id", *TRACK]).filter(begins),
        started_at=placed["timestamp"].filter(begins),
        ended_at=placed["timestamp"].take(arrays.ends(begins)),
        **{name: pa.array(arrays.sums(values, begins)) for name, values in zip(SUMS, counted, strict=True)},
    )
    if not len(begun):
        return parts
    how = [("started_at", "min"), ("ended_at", "max"), *((name, "sum") for name in SUMS)]
    both = pa.concat_tables([begun.select(parts.column_names), parts])
    groups = both.group_by(["session_id", *TRACK], use_threads=False)
    return groups.aggregate(how).rename_columns({f"{name}_{function}": name for name, function in how})


def _in_order(events: pa.Table) -> pa.Table:
    return events.take(arrays.by_track(events, *(events[name] for name in SORT_KEY)))
