"""Clean a bucket's new rows into its `events`, `sessions` and `rejects`, and the internal tables behind `events`."""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import engagement, history, row_filters, states
from pipeline.buckets.absences import Absences
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.item_counts import ItemCounts
from pipeline.cleaning import sessions
from pipeline.cleaning.batch import Batch, Load, clean_batch
from pipeline.cleaning.differences import Differences
from pipeline.cleaning.outcomes import CONFLICT, Examples, Outcomes, tally
from pipeline.core.arrays import holds
from pipeline.core.events import TRACK
from pipeline.models.protocol import Statistics


def ingest_bucket(arrived: Arrivals, load: Load, bucket: Bucket) -> Statistics:
    stored, row_filter = history.history(history.of_bucket(bucket), arrived, load)
    batch = clean_batch(arrived.rows, load, stored)
    bucket.replace("set_aside", row_filter, history.without_derived_ids(batch.aside))
    unmatched = _store_rejects(bucket, batch, load)
    if bucket.number == 0:
        # Kept, since the statement that is voided may arrive later, or again.
        bucket.add("voided", arrived.voids.filter(~row_filters.like(bucket.read_everyone("voided"), ["event_id"])))
    return {
        "absences": Absences.of(bucket.read, batch, load.files),  # before the events change
        "item_counts": _merge_events(bucket, batch.differences, load),
        "differences": batch.differences.counts,
        "rejects": len(batch.rejects),
        "outcomes": batch.outcomes + Outcomes(unmatched=unmatched),
        "replaced": tally(batch.differences.superseded["source"]) if load.replaced else Counter(),
        "examples": Examples.of(batch.rejects),
    }


def _store_rejects(bucket: Bucket, batch: Batch, load: Load) -> int:
    """Store the batch's rejects, and drop the stored ones that no longer hold.

    Returns how many rows that a Delta table has removed are rejected now, but were not when they were delivered.
    Their events cannot be found.
    """
    again, retracted = (row_filters.like(rows, ["reject_id"]) for rows in (batch.rejects, batch.retracted))
    anew = [load.files.shown(name) for name in load.files.whole] + list(load.replaced.sources if load.replaced else [])
    is_anew = pc.field("source").isin(pa.array(anew, pa.string())) & (pc.field("reason") != CONFLICT)
    # Whichever bucket has them, the old rejects of a file that is read again are not stored twice.
    known = bucket.read_everyone("rejects", (again | retracted) & ~is_anew, ["reject_id"])
    is_known = row_filters.like(known, ["reject_id"])
    if anew or len(batch.retracted):
        bucket.replace("rejects", is_anew | (retracted & ~again), batch.rejects.filter(~is_known))
    else:
        bucket.add("rejects", batch.rejects.filter(~is_known))
    return len(batch.removed.filter(~is_known & ~again & ~is_anew))


def _merge_events(bucket: Bucket, differences: Differences, load: Load) -> ItemCounts:
    """Append to the tracks that the new events continue, and rebuild those whose history changes."""
    new, gone = differences.to_write, differences.to_remove
    engagement.note_changes(bucket, pa.concat_tables(rows.select([*TRACK, "timestamp"]) for rows in (gone, new)))
    ends = bucket.read("track_ends", row_filters.like(new))
    changed = pa.concat_tables([sessions.late_tracks(new, ends), gone.select(TRACK)])
    rebuilt = row_filters.ALL if load.sessions_changed else row_filters.like(changed)
    stored = bucket.read("events", rebuilt)
    staying = history.with_origins(bucket.read, stored.filter(~row_filters.like(gone, ["event_id"])))
    ends = ends.filter(~rebuilt)

    placed = sessions.sessionize(pa.concat_tables([new, staying]), ends, load.config.sessions)
    continued = ends.filter(holds(pc.is_in(ends["session_id"], placed["session_id"])))
    reopened = row_filters.like(continued, ["session_id"]) & row_filters.since("ended_at", continued["timestamp"])
    has_origin = holds(placed["source"].is_valid()) | holds(placed["is_made"])
    bucket.replace("events", rebuilt, placed)
    bucket.replace("origins", rebuilt, placed if has_origin.all() else placed.filter(has_origin))
    bucket.replace("sessions", rebuilt | reopened, sessions.summarize(placed, bucket.read("sessions", reopened)))
    bucket.replace("track_ends", rebuilt | row_filters.like(ends), sessions.track_ends(placed))
    states.forget(bucket, rebuilt)
    return -ItemCounts.of(stored) + ItemCounts.of(placed)
