"""Tonight's rows into a bucket's `events`, `sessions` and `rejects`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import engagement, scopes, states
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.item_counts import ItemCounts
from pipeline.buckets.scopes import Scope
from pipeline.cleaning import bursts, corrections, echoes, rules, sessions
from pipeline.cleaning.arrays import whole
from pipeline.cleaning.batch import Files, History, clean_batch
from pipeline.cleaning.outcomes import Examples
from pipeline.config import Config
from pipeline.events import TRACK, UNPLACED
from pipeline.ingest.arrays import each_distinct, holds, with_columns
from pipeline.ingest.columns import REGRADE
from pipeline.models.protocol import Statistics


@dataclass(frozen=True)
class Replacement:
    """What a backfill takes the place of."""

    events: Scope
    sources: Sequence[str]  # the files whose rejects are judged anew


def take_in(
    arrived: Arrivals,
    files: Files,
    replaced: Replacement | None,
    config: Config,
    bucket: Bucket,
    withheld: Mapping[str, str] | None = None,
) -> Statistics:
    """`withheld` has what to store in the place of a file's name, where that names an erased learner."""
    voided = bucket.read_everyone("voided")
    history = _history(bucket, arrived, voided, replaced, config)
    batch = clean_batch(arrived.rows, files, history, config)
    rejects = batch.rejects
    if withheld:
        sources = each_distinct(whole(rejects["source"]), lambda name: withheld.get(name, name), pa.string())
        rejects = with_columns(rejects, source=sources)

    if replaced:
        judged = pc.field("source").isin(replaced.sources) | scopes.like(rejects, ["reject_id"])
        bucket.replace("rejects", judged, rejects)
    else:
        # A file that has grown is read again, and its old rejects are already there.
        known = bucket.read_everyone("rejects", scopes.like(rejects, ["reject_id"]), ["reject_id"])
        bucket.add("rejects", rejects.filter(~scopes.like(known, ["reject_id"])))
    if bucket.number == 0:
        # Kept, since the statement that is voided may arrive later, or again.
        bucket.add("voided", arrived.voids.filter(~scopes.like(voided, ["event_id"])))

    removed = scopes.like(pa.concat_tables([arrived.voids, batch.removed]), ["event_id"])
    removed |= replaced.events if replaced else scopes.NONE
    counts = merge(bucket, batch.events, removed, config)
    return counts | {"outcomes": batch.outcomes, "examples": Examples.of(batch.rejects)}


def merge(bucket: Bucket, new: pa.Table, removed: Scope, config: Config) -> Statistics:
    """Append to the tracks that `new` continues, and rebuild those whose history changes."""
    gone = bucket.read("events", removed, [*TRACK, "timestamp"])
    engagement.note_changes(bucket, pa.concat_tables([gone, new.select(gone.column_names)]))
    ends = bucket.read("track_ends", scopes.like(new))
    rebuilt = scopes.like(pa.concat_tables([sessions.late_tracks(new, ends), gone.select(TRACK)]))
    history = bucket.read("events", rebuilt)
    staying = history.filter(scopes.outside(removed)).select(UNPLACED.names)
    ends = ends.filter(~rebuilt)

    placed = sessions.sessionize(pa.concat_tables([new, staying]), ends, config.sessions)
    continued = ends.filter(holds(pc.is_in(ends["session_id"], placed["session_id"])))
    reopened = scopes.like(continued, ["session_id"]) & scopes.since("ended_at", continued["timestamp"])
    bucket.replace("events", rebuilt, placed)
    bucket.replace("sessions", rebuilt | reopened, sessions.summarize(placed, bucket.read("sessions", reopened)))
    bucket.replace("track_ends", rebuilt | scopes.like(ends), sessions.track_ends(placed))
    states.forget(bucket, rebuilt)
    return {"removed": len(gone), "item_counts": -ItemCounts.of(history) + ItemCounts.of(placed)}


def _history(
    bucket: Bucket, arrived: Arrivals, voided: pa.Table, replaced: Replacement | None, config: Config
) -> History:
    usable = arrived.rows.select(["event_id", *TRACK, "timestamp", "role", "former"]).filter(
        rules.is_usable(arrived.rows)
    )
    theirs = scopes.like(usable, ["learner_id"])
    repeatable = theirs
    if usable["event_id"].null_count == len(usable) and not corrections.has_role(usable, REGRADE).any():
        # A derived id includes the time, so older files can be passed over unread.
        has_players = pc.any(arrived.rows["is_player"]).as_py()
        reach = timedelta(seconds=bursts.reach_seconds(config) if has_players else echoes.MOMENT_SECONDS)
        formerly = pc.struct_field(usable["former"].drop_null(), "timestamp")
        times = pa.chunked_array([*usable["timestamp"].chunks, *formerly.chunks], formerly.type)
        repeatable &= scopes.since("timestamp", pc.subtract(times, reach))
    return History(
        events=bucket.read("events", repeatable & scopes.outside(replaced.events) if replaced else repeatable),
        ends=bucket.read("track_ends", scopes.NONE if replaced else theirs),
        voided=pa.concat_tables([voided, arrived.voids])["event_id"],
        taken=arrived.taken,
    )
