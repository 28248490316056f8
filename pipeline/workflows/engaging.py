"""The engagement step: count again the weeks that new events bear on. It needs no model."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.analytics.engagement import EVENT_COLUMNS, engagement_rows
from pipeline.config import Config
from pipeline.frames import small
from pipeline.progress import log
from pipeline.spark.blocks import block_count
from pipeline.spark.groups import bucketed, timed
from pipeline.warehouse.draft import Draft, Scope

PERIODS = {"episodes": "day", "engagement": "day", "weekly_engagement": "week"}


def note_changes(draft: Draft, changed: DataFrame) -> None:
    """Remember these added or removed events until `update`, which may come in a later run."""
    if draft.count("episodes"):
        earliest = changed.groupBy("learner_id").agg(F.min("timestamp").alias("timestamp"))
        draft.append("engagement_due", earliest.dropna())


def update(draft: Draft, config: Config, *, full: bool = False) -> None:
    events, size, due = draft.read("events").where("timestamp IS NOT NULL"), draft.count("events"), None
    if full or not draft.count("episodes"):
        draft.files |= {table: [] for table in PERIODS}
    elif draft.count("engagement_due"):
        events, size, due = _recent(draft, events, config)
    else:
        return
    draft.files["engagement_due"] = []
    if due is None and (not size or events.isEmpty()):
        return

    log.info("Measuring engagement")
    rows = timed(events).select(*EVENT_COLUMNS, *([] if due is None else ["since"]))
    buckets = bucketed(rows, ["learner_id"], block_count(rows, size, config.fit.block_events))
    scopes = {name: None if due is None else _since(due, period) for name, period in PERIODS.items()}
    draft.tabulate(buckets, partial(engagement_rows, config), scopes)


def _since(due: DataFrame, period: str) -> Scope:
    is_due = (F.col("learner_id") == F.col("due_learner")) & (F.col(period) >= F.col("since"))
    return due.withColumnRenamed("learner_id", "due_learner"), is_due


def _recent(draft: Draft, events: DataFrame, config: Config) -> tuple[DataFrame, int, DataFrame]:
    """The events to read and about how many; and their learners, each with the Monday to start `since`."""
    # An event can settle a recommendation from before it.
    reach = F.min("timestamp") - F.make_dt_interval(secs=F.lit(config.engagement.follow_hours * 3_600))
    monday = F.trunc(F.from_utc_timestamp(reach, config.input.time_zone), "week")
    # A week's first event looks back to the one before it. The extra day covers any time zone.
    context = F.make_dt_interval(days=F.lit(1), secs=F.lit(config.sessions.idle_minutes * 60))
    due = draft.read("engagement_due").groupBy("learner_id").agg(monday.alias("since"))
    due = draft.keep(due.withColumn("read_from", F.col("since").cast("timestamp") - context))
    learners, earliest = due.agg(F.count("*"), F.min(F.unix_micros("read_from"))).collect()[0]
    due = small(due, learners)
    # The bound for everyone lets Parquet's statistics pass over older files.
    events = events.where(F.col("timestamp") >= F.timestamp_micros(F.lit(earliest)))
    events = draft.keep(events.join(due, "learner_id").where("timestamp >= read_from"))
    return events, events.count(), due
