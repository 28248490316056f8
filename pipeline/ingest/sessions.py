"""Events put in order within their tracks, and cut into sessions.

A track's `end` is its last event. New events that sort after it continue from there, without the history.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import Sessions
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.models.blocks import TRACK

# The item comes before the id because a derived id depends on the answer, and the order should not.
SORT_KEY = ["timestamp", "order", "item_id", "event_id"]
END_COLUMNS = [*SORT_KEY, "position", "session_id"]


def sessionize(events: DataFrame, ends: DataFrame | None, settings: Sessions) -> DataFrame:
    """Add `position` and `session_id`, carrying on from the `ends` of any tracks that have one."""
    if ends is None:
        events = events.withColumn(
            "end",
            F.when(F.lit(False), F.struct("timestamp", F.lit(0).alias("position"), F.lit("").alias("session_id"))),
        )
    else:
        events = events.join(ends.select(*TRACK, F.struct(*END_COLUMNS).alias("end")), TRACK, "left")
    track = Window.partitionBy("hash", *TRACK).orderBy(*SORT_KEY)
    numbered = _hashed(events).withColumns(
        {
            "position": F.coalesce("end.position", F.lit(0)).cast("long") + F.row_number().over(track),
            "previous": F.coalesce(F.lag("timestamp").over(track), "end.timestamp"),
        }
    )
    idle = F.unix_micros("timestamp") - F.unix_micros("previous")
    starts_session = F.when(
        F.col("timestamp").isNull(), (F.col("position") - 1) % settings.untimed_events == 0
    ).otherwise(idle.isNull() | (idle > settings.idle_minutes * 60e6))
    # Named after its first event, a session keeps its id whatever arrives for other sessions.
    latest_start = F.last(F.when(starts_session, F.md5(F.concat(F.lit("session"), "event_id"))), ignorenulls=True)
    so_far = track.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    session_id = F.coalesce(latest_start.over(so_far), "end.session_id")
    return numbered.select(*INPUT_COLUMNS, "position", session_id.alias("session_id"))


def track_ends(events: DataFrame) -> DataFrame:
    last = F.max_by(F.struct(*END_COLUMNS), "position").alias("end")
    return _hashed(events).groupBy("hash", *TRACK).agg(last).select(*TRACK, "end.*")


def late_tracks(events: DataFrame, ends: DataFrame) -> DataFrame:
    """The tracks that have an event which sorts before their stored end."""
    firsts = events.groupBy(*TRACK).agg(F.min(_sort_key()).alias("first"))
    return ends.join(firsts, TRACK, "inner").where(F.col("first") < _sort_key()).select(*TRACK)


def summarize(events: DataFrame, begun: DataFrame | None = None) -> DataFrame:
    """One row a session. `begun` has the rows so far of sessions that these events continue."""
    parts = events.select(
        "session_id",
        *TRACK,
        F.col("timestamp").alias("started_at"),
        F.col("timestamp").alias("ended_at"),
        F.lit(1).alias("events"),
        (F.col("kind") == "answer").cast("long").alias("answers"),
        F.coalesce("correct", F.lit(0)).alias("correct_answers"),
        (F.col("kind") == "resource").cast("long").alias("resources"),
    )
    if begun is not None:
        parts = parts.unionByName(begun)
    return parts.groupBy("session_id", *TRACK).agg(
        F.min("started_at").alias("started_at"),
        F.max("ended_at").alias("ended_at"),
        *(F.sum(name).alias(name) for name in ["events", "answers", "correct_answers", "resources"]),
    )


def _hashed(events: DataFrame) -> DataFrame:
    """Spark sorts quickest on its first key's first bytes, and ids often begin alike."""
    return events.withColumn("hash", F.xxhash64(*TRACK))


def _sort_key() -> Column:
    return F.struct(*SORT_KEY)
