"""Follow a bucket's learners through the events that their filters have not yet seen."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.analytics.fluency import Timing
from pipeline.analytics.tracks import STATES, track_rows
from pipeline.buckets import calibration, scopes, states
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.frames import as_frame, stored_columns, whole_tracks
from pipeline.buckets.scopes import Scope
from pipeline.cleaning import arrays
from pipeline.config import Config
from pipeline.events import TRACK
from pipeline.models.blocks import EVENT_COLUMNS
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Statistics
from pipeline.warehouse.staging import as_arrow
from pipeline.warehouse.tables import TABLES

# A row for each event or session is mostly added to; a learner's latest state is replaced.
HISTORIES, LATEST = ["predictions", "trajectories", "fluency"], ["learner_state", "filter_states"]
# `learner_state` has a row for each track and concept, so this bounds memory as `fit.block_events` cannot.
TRACKS_AT_ONCE = 2_000


def trace(fitted: Fitted, timing: Timing, traced_run: int, config: Config, bucket: Bucket) -> Statistics:
    """Filters resume from their stored states, which are current to `traced_run`."""
    ends, traced = bucket.read("track_ends", scopes.ALL, [*TRACK, "position"]), states.listed(bucket)
    replayed = traced.select(ends.column_names).filter(pc.field("position") == 0)
    behind = ends.filter(_of_track(ends, traced, "position") < ends["position"].to_numpy())
    resumed = states.read(bucket, scopes.like(behind))
    bucket.remove("learner_state", scopes.like(pa.concat_tables([behind, replayed])))
    bucket.remove("filter_states", scopes.like(replayed.filter(_of_track(replayed, ends, "position") == 0)))
    columns = [*stored_columns(EVENT_COLUMNS), "event_id", "session_id"]
    events = bucket.read_since(traced_run, "events", scopes.like(behind), scopes.like(replayed), columns)
    if len(resumed):
        events = events.filter(events["position"].to_numpy() > _of_track(events, resumed, "position"))

    before, foretold = calibration.predicted_before(bucket, scopes.like(replayed)), np.zeros(2)
    histories = {name: [TABLES[name].coded_schema.empty_table()] for name in HISTORIES}
    for part in whole_tracks(events, config.fit.block_events, TRACKS_AT_ONCE):
        tables = track_rows(fitted, timing, _with_states(part, resumed))
        foretold += calibration.foretold(tables["predictions"][tables["predictions"].fresh], before)
        bucket.add("learner_state", tables["learner_state"])
        states.add(bucket, tables["filter_states"])
        for name in HISTORIES:
            if name != "fluency" or timing.parameters.answers.any():
                histories[name].append(as_arrow(name, tables[name]))
    for name in HISTORIES:
        rows = pa.concat_tables(histories.pop(name))
        bucket.replace(name, scopes.like(replayed) | _described_anew(name, rows, resumed), rows)
    states.sweep(bucket)
    has_duration = (pc.field("kind") == "answer") & (pc.field("duration") > 0)
    answered_at = pc.max(states.listed(bucket)["answered_at"]).as_py()
    return {
        "events": len(events),
        "foretold": foretold,
        "durations": len(events.select(["kind", "duration"]).filter(has_duration)),
        "last_answers": [] if answered_at is None else [answered_at],
    }


def _described_anew(table: str, rows: pa.Table, resumed: pa.Table) -> Scope:
    """A session that carries on from an earlier night already has rows in `trajectories`."""
    if table != "trajectories":
        return scopes.NONE
    carried_on = scopes.like(pa.table({"session_id": resumed["last_session"]}), ["session_id"])
    return scopes.like(rows.filter(carried_on), TABLES[table].key)


def _of_track(rows: pa.Table, tracks: pa.Table, name: str) -> arrays.Indexes:
    """For each row, its track's number, or 0."""
    found = tracks[name].take(pc.index_in(arrays.keys(rows), arrays.keys(tracks)))
    return np.asarray(found.fill_null(0).to_numpy())


def _with_states(events: pa.Table, resumed: pa.Table) -> pd.DataFrame:
    """Each track's first row carries what it resumes from."""
    frame = as_frame(events)
    if not len(resumed):
        return frame
    firsts = np.flatnonzero(arrays.starts(events, TRACK))
    theirs = resumed.select(STATES).take(pc.index_in(arrays.keys(events.take(firsts)), arrays.keys(resumed)))
    return frame.join(theirs.to_pandas(use_threads=False).set_index(firsts))
