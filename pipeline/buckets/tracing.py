"""Follow a bucket's learners through the events that their filters have not yet seen."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.analytics.fluency import Timing
from pipeline.analytics.tracks import STATES, track_rows
from pipeline.buckets import row_filters, states
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.frames import as_frame, stored_columns, whole_tracks
from pipeline.buckets.row_filters import RowFilter
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import holds
from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.blocks import EVENT_COLUMNS
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Statistics
from pipeline.warehouse.storage.staging import as_arrow
from pipeline.warehouse.tables import TABLES, Filled, filled_by

# `learner_state` has a row for each track and concept, so this bounds memory as `fit.block_events` cannot.
TRACKS_AT_ONCE = 2_000


def trace(fitted: Fitted, timing: Timing, traced_run: int, config: Config, bucket: Bucket) -> Statistics:
    """Trace the bucket's new events. Each filter resumes from its stored state, which is current to `traced_run`."""
    ends = bucket.read("track_ends", row_filters.ALL, [*TRACK, "position"])
    traced = states.listed(bucket)
    replayed = traced.select(ends.column_names).filter(pc.field("position") == 0)
    behind = ends.filter(_track_values(ends, traced, "position") < ends["position"].to_numpy())
    resumed = states.read(bucket, row_filters.like(behind))
    for name in filled_by(Filled.TRACE_LATEST):
        bucket.remove(name, row_filters.like(pa.concat_tables([behind, replayed])))
    bucket.remove("filter_states", row_filters.like(replayed.filter(_track_values(replayed, ends, "position") == 0)))
    columns = [*stored_columns(EVENT_COLUMNS), "event_id", "session_id"]
    events = bucket.read_since(traced_run, "events", row_filters.like(behind), row_filters.like(replayed), columns)
    if len(resumed):
        events = events.filter(events["position"].to_numpy() > _track_values(events, resumed, "position"))

    already_predicted = predicted_before(bucket, row_filters.like(replayed))
    calibration = np.zeros(2)
    histories = {name: [TABLES[name].coded_schema.empty_table()] for name in filled_by(Filled.TRACE_HISTORY)}
    for part in whole_tracks(events, config.fit.block_events, TRACKS_AT_ONCE):
        tables = track_rows(fitted, timing, _with_states(part, resumed))
        calibration += excess_predicted(tables["predictions"][tables["predictions"].fresh], already_predicted)
        for name in filled_by(Filled.TRACE_LATEST):
            bucket.add(name, tables[name])
        states.add(bucket, tables["filter_states"])
        for name in histories:
            if name != "fluency" or timing.parameters.answers.any():
                histories[name].append(as_arrow(name, tables[name]))
    for name in list(histories):
        rows = pa.concat_tables(histories.pop(name))
        bucket.replace(name, row_filters.like(replayed) | _superseded(name, rows, resumed), rows)
    states.sweep(bucket)
    has_duration = (pc.field("kind") == "answer") & (pc.field("duration") > 0)
    answered_at = pc.max(states.listed(bucket)["answered_at"]).as_py()
    return {
        "events": len(events),
        "calibration": calibration,
        "durations": len(events.select(["kind", "duration"]).filter(has_duration)),
        "last_answers": [] if answered_at is None else [answered_at],
    }


def _superseded(table: str, rows: pa.Table, resumed: pa.Table) -> RowFilter:
    """A filter for the stored rows that `rows` supersede: those of a session that carries on."""
    if "session_id" not in TABLES[table].key:
        return row_filters.NONE
    carried_on = row_filters.like(pa.table({"session_id": resumed["last_session"]}), ["session_id"])
    return row_filters.like(rows.filter(carried_on), TABLES[table].key)


def _track_values(rows: pa.Table, tracks: pa.Table, name: str) -> arrays.Indexes:
    """For each row, the value that its track has in the column `name` of `tracks`, or 0 if it is not there."""
    found = tracks[name].take(pc.index_in(arrays.keys(rows), arrays.keys(tracks)))
    return np.asarray(found.fill_null(0).to_numpy())


def _with_states(events: pa.Table, resumed: pa.Table) -> pd.DataFrame:
    """The events as a frame, in which each track's first row carries the state that the track resumes from."""
    frame = as_frame(events)
    if not len(resumed):
        return frame
    firsts = np.flatnonzero(arrays.starts(events, TRACK))
    theirs = resumed.select(STATES).take(pc.index_in(arrays.keys(events.take(firsts)), arrays.keys(resumed)))
    return frame.join(theirs.to_pandas(use_threads=False).set_index(firsts))


def predicted_before(bucket: Bucket, tracks: RowFilter) -> arrays.Column:
    """The ids of these tracks' answers that already have a stored prediction."""
    return bucket.read("predictions", tracks, ["event_id"])["event_id"]


def excess_predicted(predictions: pd.DataFrame, before: arrays.Column) -> Array:
    """The sum of chance less outcome, and the count, over the graded answers whose ids are not in `before`."""
    rows = predictions.dropna(subset="correct")
    is_new = ~holds(pc.is_in(pa.array(rows.event_id).cast(before.type), before))
    return np.array([(rows.p_correct - rows.correct).to_numpy(float)[is_new].sum(), is_new.sum()])
