"""A backfill's range: its days, and the rows of the logs that belong to it although they lie outside."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import row_filters, shuffle
from pipeline.buckets.discrepancies import local_days
from pipeline.buckets.shuffle import BucketInput
from pipeline.cleaning import marking
from pipeline.cleaning.ordering import is_unordered, place_keys
from pipeline.cleaning.outcomes import OUTSIDE, Examples, Outcomes, tally
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import holds, with_columns
from pipeline.core.checksums import checksum
from pipeline.engines.base import Partitions, united
from pipeline.models.protocol import Statistics
from pipeline.reading.columns import PLACEHOLDER, REGRADE
from pipeline.reading.typing.parsing import PARSED
from pipeline.warehouse.storage.layout import buckets_for
from pipeline.workflows.steps.claims import StoredRows

Days = tuple[date, date]
USABLE = pc.field("skip").is_null() & pc.field("problem").is_null()
ADDED = USABLE & pc.field("withdrawal").is_null()
KEYED, KEYS = PARSED.append(pa.field("key", pa.string())), pa.schema({"key": pa.string()})


@dataclass(frozen=True)
class BackfillRange:
    first: date | None
    last: date | None
    course: str | None

    @property
    def days(self) -> Days:
        return self.first or date.min, self.last or date.max

    @property
    def is_dated(self) -> bool:
        return bool(self.first or self.last)


class Census(NamedTuple):
    """What one pass over a backfill's logs finds, inside its range and outside it."""

    days: Sequence[tuple[date | None, str, int]]  # the range's rows by day and course, after those with no day
    read_on: Collection[tuple[date | None, str]]  # its days and courses that have rows, by any reading
    courses: Collection[str]  # those that have rows on the range's days
    outcomes: Outcomes  # of the rows in it, as far as each shows by itself. Skipped ones may lie anywhere.
    examples: Examples
    sources: Collection[str]  # those that have a row in the range, by any reading
    beyond: Collection[str]  # the sources that have a usable row outside the range
    placed: Collection[str]  # the sources with a usable row that could lie in such a range
    unplaced: Counter[str]  # by source, the rows outside it whose time is missing or cannot be trusted
    rows: int  # how many all the logs have
    earlier_attempts: int  # the grades that were given on its days, of attempts before them
    has_ids: bool
    is_read_anew: bool  # a file's stored rows were read with other settings
    checksum: int  # of what the logs say, since a file can change and keep its size and time


def census(parsed: Partitions[pa.Table], wanted: BackfillRange, config: Config) -> Census:
    is_on_days = on_days(wanted.days, config, with_untimed=not wanted.is_dated)
    is_inside = is_on_days & (pc.field("course_id") == wanted.course) if wanted.course else is_on_days
    is_placed = ADDED & pc.field("timestamp").is_valid() if wanted.is_dated else ADDED
    is_rejected = pc.field("problem").is_valid() & pc.field("withdrawal").is_null()
    # A blank time is a reason to reject a row only later, once its file is known to have times.
    lacks_time = (pc.scalar(wanted.is_dated) & ADDED & pc.field("timestamp").is_null()) | (
        is_rejected & (pc.field("timestamp").is_null() | pc.starts_with(pc.field("problem"), "timestamp"))
    )
    is_graded_inside = ADDED & on_days(wanted.days, config, with_untimed=False, column="graded_at") & ~is_on_days

    def count(rows: pa.Table) -> Statistics:
        inside = rows.filter(is_inside)
        ours = inside.filter(ADDED)
        rejects = inside.filter(is_rejected).rename_columns({"problem": "reason"})
        others = Counter({name: len(rows) - rows[name].null_count for name in ("event_id", "withdrawal")})
        return {
            "days": (days := by_day(ours, config)),
            "checksum": checksum(rows.filter(pc.field("withdrawal").is_null())),
            "read_on": days + by_day(inside.filter(USABLE & ~ADDED), config),
            "others": others + Counter(rows=len(rows), earlier_attempts=len(rows.filter(is_graded_inside))),
            "courses": tally(rows.filter(ADDED & is_on_days)["course_id"]),
            "sources": tally(inside["source"]),
            "beyond": tally(rows.filter(ADDED & row_filters.outside(is_inside))["source"]),
            "placed": tally(rows.filter(is_placed)["source"]),
            "unplaced": tally(rows.filter(lacks_time & row_filters.outside(is_inside))["source"]),
            "outcomes": Outcomes(
                read=inside["withdrawal"].null_count,
                skipped=tally(rows.filter(pc.field("withdrawal").is_null())["skip"]),
                rejected=tally(rejects["reason"]),
                durations=len(ours) - ours["duration"].null_count,
                durations_cleared=int(holds(ours["duration_cleared"]).sum()),
            ),
            "examples": Examples.of(rejects),
        }

    named = ["read_on", "courses", "sources", "beyond", "placed", "unplaced"]
    tallies: Statistics = {name: Counter() for name in ["days", "others", *named]}
    counts = parsed.sum(count, tallies | {"outcomes": Outcomes(), "examples": Examples(), "checksum": 0})
    days = sorted(((*key, events) for key, events in counts["days"].items()), key=lambda row: row[0] or date.min)
    others = counts["others"]
    return Census(
        days,
        **{name: counts[name] for name in [*named, "outcomes", "examples", "checksum"]},
        rows=others["rows"],
        earlier_attempts=others["earlier_attempts"],
        has_ids=bool(others["event_id"]),
        is_read_anew=bool(others["withdrawal"]),
    )


def by_day(rows: pa.Table, config: Config) -> Counter[tuple[date | None, str]]:
    """Count the rows by local day and course."""
    days = pa.table({"day": local_days(rows["timestamp"], config.input.time_zone), "course": rows["course_id"]})
    counted = days.group_by(days.column_names, use_threads=False).aggregate([([], "count_all")])
    return Counter({(row["day"], row["course"]): row["count_all"] for row in counted.to_pylist()})


def end_of(days: Days, config: Config) -> datetime | None:
    return midnight(days[1] + timedelta(days=1), config) if days[1] < date.max else None


def on_days(days: Days, config: Config, *, with_untimed: bool, column: str = "timestamp") -> row_filters.RowFilter:
    timestamp, kind = pc.field(column), PARSED.field("timestamp").type
    found = timestamp.is_valid()
    if days[0] > date.min:
        found &= timestamp >= pa.scalar(midnight(days[0], config), kind)
    if end := end_of(days, config):
        found &= timestamp < pa.scalar(end, kind)
    return found | timestamp.is_null() if with_untimed else found


def only(within: row_filters.RowFilter, parsed: pa.Table) -> pa.Table:
    """Skip the rows outside `within`. Rejected rows have no sure place in any range, so every step keeps them."""
    is_outside = arrays.covers(row_filters.outside(within) & pc.field("problem").is_null(), parsed)
    return marking.skipping(parsed, is_outside, OUTSIDE)


def later_regrades(end: datetime | None) -> row_filters.RowFilter:
    """A filter for the regrades from after the range. `Replacement.is_needless` says which of them are wanted."""
    is_later = pc.field("timestamp") >= pa.scalar(end, PARSED.field("timestamp").type)
    return pc.coalesce((pc.field("role") == REGRADE) & is_later, row_filters.NONE)


def with_moved_rows(
    parsed: Partitions[pa.Table],
    step: row_filters.RowFilter,
    whole: row_filters.RowFilter,
    found: Census,
    stored: StoredRows | None,
    config: Config,
) -> Partitions[pa.Table]:
    """As `only`, but a row outside the `whole` range stays if a correction may have moved it across the edge.

    That is so if a row in the range has its id, whether in the logs or `stored`, or is another reading of its line.
    """
    by_id = found.has_ids and stored is not None
    if not (by_id or found.is_read_anew):
        return parsed.map(partial(only, step))
    keyed = parsed.map(partial(_keyed, by_id, found.is_read_anew))
    is_doubtful = USABLE & row_filters.outside(whole) & row_filters.outside(step) & pc.field("key").is_valid()
    keys = [keyed.map(lambda rows: rows.filter(USABLE & whole).select(["key"]))]
    if stored is not None and by_id:
        ids = stored.rows("events", "set_aside", columns=["event_id"], row_filter=whole)
        keys.append(ids.map(lambda rows: rows.rename_columns(["key"])))

    shares = shares_for(found, stored, config)
    doubtful = keyed.map(lambda rows: rows.filter(is_doubtful))
    sent = [
        rows.each_task(partial(shuffle.partitioned_in_chunks, kind, "key", shares))
        for kind, rows in [("doubtful", doubtful), ("keys", united(keys).map(pa.Table.drop_null))]
    ]
    others = keyed.map(lambda rows: only(step, rows.filter(~is_doubtful).select(PARSED.names)))
    return others.union(united(sent).shuffled(shares).map(_moved_rows))


def shares_for(found: Census, stored: StoredRows | None, config: Config) -> int:
    """Into how many shares to shuffle the logs' rows and the stored events."""
    return buckets_for(found.rows + sum(file.rows for file in (stored.files["events"] if stored else [])), config)


def _keyed(by_id: bool, by_line: bool, parsed: pa.Table) -> pa.Table:
    key = parsed["event_id"] if by_id else pa.nulls(len(parsed), pa.string())
    if by_line:
        line = arrays.as_keys([parsed["arrival"], *place_keys(parsed)])
        # A cell's place depends on which columns are read.
        cell = arrays.as_keys([parsed["arrival"], parsed["learner_id"], parsed["item_id"]])
        key = pc.coalesce(pc.if_else(parsed["is_id_given"], key, None), pc.if_else(parsed["is_cell"], cell, line))
    return with_columns(parsed, key=key)


def _moved_rows(bucket_input: BucketInput) -> pa.Table:
    rows, keys = bucket_input.rows("doubtful", KEYED), bucket_input.rows("keys", KEYS)
    is_outside = ~holds(pc.is_in(rows["key"], keys["key"]))
    keeps_place = is_outside & is_unordered(rows) & holds(rows["withdrawal"].is_valid())
    rows = with_columns(rows.select(PARSED.names), role=pc.if_else(keeps_place, PLACEHOLDER, rows["role"]))
    return marking.skipping(rows, is_outside & ~keeps_place, OUTSIDE)


def midnight(day: date, config: Config) -> datetime:
    return datetime.combine(day, time(), ZoneInfo(config.input.time_zone))
