"""Count again the weeks that a bucket's new events bear on. It needs no model."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.analytics.engagement import EVENT_COLUMNS, engagement_rows
from pipeline.buckets import row_filters
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.frames import as_frame, stored_columns
from pipeline.config import Config
from pipeline.models.protocol import Statistics
from pipeline.warehouse.tables import TABLES, Filled, filled_by


def note_changes(bucket: Bucket, changed: pa.Table) -> None:
    """Remember these added or removed events until `update`, which may come in a later run."""
    if bucket.layout.files["episodes"]:  # Until there are episodes, every bucket is counted whole anyway.
        earliest = changed.group_by("learner_id", use_threads=False).aggregate([("timestamp", "min")])
        bucket.add("engagement_due", earliest.rename_columns({"timestamp_min": "timestamp"}).drop_null())


def update(config: Config, bucket: Bucket) -> Statistics:
    """Count again the learners and weeks that are due. A bucket with no episodes yet is counted whole."""
    due = bucket.read("engagement_due")
    learners, monday = row_filters.ALL, None
    wanted = pc.field("timestamp").is_valid()
    if bucket.files("episodes"):
        if not len(due):
            return {}
        learners, monday = row_filters.like(due, ["learner_id"]), _first_week(pc.min(due["timestamp"]).as_py(), config)
        # A week's first event looks back to the one before it. The extra day covers any time zone.
        context = timedelta(days=1, minutes=config.sessions.idle_minutes)
        wanted = learners & (pc.field("timestamp") >= datetime.combine(monday, time(), ZoneInfo("UTC")) - context)

    events = as_frame(bucket.read_coded("events", wanted, stored_columns(EVENT_COLUMNS)))
    tables = engagement_rows(config, events.assign(since=monday) if monday else events) if len(events) else {}
    for name in filled_by(Filled.ENGAGEMENT):
        counted = learners & (pc.field(TABLES[name].time_column) >= monday) if monday else learners
        bucket.replace(name, counted, tables.get(name, events[:0]))
    bucket.remove("engagement_due", row_filters.ALL)
    return {}


def _first_week(earliest: datetime, config: Config) -> date:
    # An event can decide whether an earlier recommendation was followed.
    reach = earliest - timedelta(hours=config.engagement.follow_hours)
    day = reach.astimezone(ZoneInfo(config.input.time_zone)).date()
    return day - timedelta(days=day.weekday())
