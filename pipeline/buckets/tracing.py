"""Follow a bucket's learners through the events that their filters have not yet seen."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.analytics.fluency import Timing
from pipeline.analytics.tracks import STATES, track_rows
from pipeline.buckets import scopes
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.frames import as_frame, stored_columns, whole_tracks
from pipeline.buckets.scopes import Scope
from pipeline.cleaning import arrays
from pipeline.config import Config
from pipeline.events import TRACK
from pipeline.ingest.arrays import with_columns
from pipeline.models.blocks import EVENT_COLUMNS
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Statistics
from pipeline.warehouse.staging import as_arrow
from pipeline.warehouse.tables import TABLES

# A row for each event or session is mostly added to; a learner's latest state is replaced.
HISTORIES, LATEST = ["predictions", "trajectories", "fluency"], ["learner_state", "filter_states"]
# `learner_state` has a row for each track and concept, so this bounds memory as `fit.block_events` cannot.
TRACKS_AT_ONCE = 2_000


def forget(bucket: Bucket, tracks: Scope) -> None:
    """Have these tracks replayed by the next trace, since their histories have changed."""
    states = bucket.remove("filter_states", tracks).drop_columns(STATES)
    bucket.add("filter_states", with_columns(states, position=pa.repeat(0, len(states))))


def trace(fitted: Fitted, timing: Timing, traced_run: int, config: Config, bucket: Bucket) -> Statistics:
    """Filters resume from their stored states, which are current to `traced_run`."""
    ends = bucket.read("track_ends", scopes.ALL, [*TRACK, "position"])
    traced = bucket.read("filter_states", scopes.ALL, [*TRACK, "position"])
    replayed = traced.filter(pc.field("position") == 0)
    behind = ends.filter(_of_track(ends, traced, "position") < ends["position"].to_numpy())
    stale = scopes.like(pa.concat_tables([behind, replayed]))
    states = bucket.remove("filter_states", stale)
    bucket.remove("learner_state", stale)
    columns = [*stored_columns(EVENT_COLUMNS), "event_id", "session_id"]
    events = bucket.read_since(traced_run, "events", scopes.like(behind), scopes.like(replayed), columns)
    if len(states):
        events = events.filter(events["position"].to_numpy() > _of_track(events, states, "position"))

    histories = defaultdict(list)
    for part in whole_tracks(events, config.fit.block_events, TRACKS_AT_ONCE):
        for name, rows in track_rows(fitted, timing, _with_states(part, states)).items():
            if name in LATEST:
                bucket.add(name, rows)
            elif name != "fluency" or timing.parameters.answers.any():
                histories[name].append(as_arrow(name, rows))
    for name in HISTORIES:
        rows = pa.concat_tables([TABLES[name].schema.empty_table(), *histories.pop(name, [])])
        bucket.replace(name, scopes.like(replayed) | _described_anew(name, rows, states), rows)
    has_duration = (pc.field("kind") == "answer") & (pc.field("duration") > 0)
    answered_at = pc.max(bucket.read("filter_states", scopes.ALL, ["answered_at"])["answered_at"]).as_py()
    return {
        "events": len(events),
        "durations": len(events.select(["kind", "duration"]).filter(has_duration)),
        "last_answers": [] if answered_at is None else [answered_at],
    }


def _described_anew(table: str, rows: pa.Table, states: pa.Table) -> Scope:
    """A session that carries on from an earlier night already has rows in `trajectories`."""
    return scopes.like(rows, TABLES[table].key) if table == "trajectories" and len(states) else scopes.NONE


def _of_track(rows: pa.Table, tracks: pa.Table, name: str) -> arrays.Indexes:
    """For each row, its track's number, or 0."""
    found = tracks[name].take(pc.index_in(arrays.keys(rows), arrays.keys(tracks)))
    return np.asarray(found.fill_null(0).to_numpy())


def _with_states(events: pa.Table, states: pa.Table) -> pd.DataFrame:
    """Each track's first row carries what it resumes from."""
    frame = as_frame(events)
    if not len(states):
        return frame
    firsts = np.flatnonzero(arrays.starts(events, TRACK))
    resumed = states.select(STATES).take(pc.index_in(arrays.keys(events.take(firsts)), arrays.keys(states)))
    return frame.join(resumed.to_pandas(use_threads=False).set_index(firsts))
