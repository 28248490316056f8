"""Rows of text to typed events, or to a reason why not."""

from collections.abc import Mapping
from datetime import UTC, datetime, time, timedelta
from functools import reduce

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import DEFAULT_COURSE, KINDS, Config
from pipeline.ingest import values
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.ingest.files import source_names
from pipeline.ingest.readers.base import HINT, PLAYER, POINTS
from pipeline.ingest.records import EXCERPT
from pipeline.models.blocks import TRACK

# In a log with neither times nor order, `order` is the file's number times this, plus the row's.
ORDER_STRIDE = 10**9
IDS = [*TRACK, "item_id", "event_id"]
CONFLICT = "event_id already belongs to a different event"
USABLE = "skip IS NULL AND problem IS NULL"
# This one stops the run, since the file's scores of 1 or less would be misread too.
UNKNOWN_MAXIMUM = "scores go above 1, and nothing says what they are out of. Set input.max_score"


def parse(rows: DataFrame, config: Config) -> DataFrame:
    """Type each row by itself. `problem` is the first reason to reject it."""
    given = {name: F.col(f"given_{name}") for name in INPUT_COLUMNS}
    kind, score, timestamp, duration = map(F.col, ["kind", "score", "timestamp", "duration"])
    maximum = F.coalesce(values.number(values.text(F.col("max_score"))), F.lit(config.input.max_score).cast("double"))
    points = F.try_divide(values.number(given["correct"]), F.coalesce(maximum, F.lit(1.0)))
    typed = rows.select(
        "source", "place", "raw", "skip", "problem", "role", "voids", "attempt", "max_score",
        *(values.text(F.col(name)).alias(f"given_{name}") for name in INPUT_COLUMNS),
    ).withColumns(
        {
            "kind": F.coalesce(F.lower(given["kind"]), F.lit("answer")),
            "score": F.when(kind == "answer", F.coalesce(points, values.verdict(given["correct"]))),
            "timestamp": values.timestamp(given["timestamp"], config.input.time_zone),
            "order": values.whole_number(given["order"]),
            "duration": values.seconds(given["duration"]),
        }
    )  # fmt: skip

    def unreadable(name: str, value: Column) -> Column:
        return given[name].isNotNull() & value.isNull()

    limits = config.clean
    possible_duration = F.when(duration.between(0, limits.max_duration_seconds), duration)
    bad_duration = unreadable("duration", possible_duration)
    problems = {
        "learner_id is missing": given["learner_id"].isNull(),
        "item_id is missing": given["item_id"].isNull(),
        "an id is longer than limits.id_length": F.greatest(*(F.length(given[name]) for name in IDS))
        > config.limits.id_length,
        f"kind is not one of {', '.join(KINDS)}": ~kind.isin(*KINDS),
        "correct is not a score or true/false": (kind == "answer")
        & unreadable("correct", score)
        & ~F.lower(given["correct"]).isin(values.BLANK),
        UNKNOWN_MAXIMUM: (score > 1) & (F.col("role") == POINTS) & maximum.isNull(),
        "correct is outside 0 to 1, or to input.max_score": ~score.between(0, 1),
        "timestamp is not a time": unreadable("timestamp", timestamp),
        "timestamp is before clean.earliest": timestamp < datetime.combine(limits.earliest, time(), UTC),
        "timestamp is in the future": timestamp > datetime.now(UTC) + timedelta(hours=limits.max_future_hours),
        "order is not a whole number": unreadable("order", F.col("order")),
        "duration is impossible": bad_duration & F.lit(limits.bad_duration == "reject"),
    }
    first_problem = reduce(
        lambda chain, reason: chain.when(problems[reason], reason),
        problems,
        F.when(F.col("skip").isNotNull(), None).when(F.col("problem").isNotNull(), F.col("problem")),
    )
    by_policy = F.when((F.col("role") == HINT) & F.lit(config.input.hints == "skip"), "a hint").when(
        (F.col("attempt").try_cast("long") > 1) & F.lit(config.input.retries == "first"), "a retry"
    )
    typed = typed.withColumn("skip", F.coalesce("skip", by_policy))
    return typed.withColumn("problem", first_problem).select(
        "source",
        "place",
        "skip",
        "problem",
        # A row without a time may yet be rejected, if others in its file have one.
        F.when(F.col("problem").isNotNull() | timestamp.isNull(), F.col("raw")).alias("raw"),
        given["event_id"].alias("event_id"),
        given["learner_id"].alias("learner_id"),
        F.coalesce(given["course_id"], F.lit(DEFAULT_COURSE)).alias("course_id"),
        given["item_id"].alias("item_id"),
        kind,
        score,
        timestamp,
        "order",
        possible_duration.alias("duration"),
        bad_duration.alias("duration_cleared"),
        values.tags(given["skills"]).alias("skills"),
        F.col("role").eqNullSafe(PLAYER).alias("is_player"),
        "voids",
    )


def skipping(parsed: DataFrame, condition: Column, reason: str) -> DataFrame:
    marked = parsed.withColumn("skip", F.coalesce("skip", F.when(condition, reason)))
    return marked.withColumn("problem", F.when(F.col("skip").isNull(), F.col("problem")))


def placed_by() -> Column:
    """What a parsed row has to be ordered by: 2 for a time, 1 for an order alone, 0 for neither."""
    return F.when(F.col("timestamp").isNotNull(), 2).when(F.col("order").isNotNull(), 1).otherwise(0)


def reject_unplaced(parsed: DataFrame, needs: Mapping[str, int]) -> DataFrame:
    """Reject the rows that lack the time or the order that their file `needs`: they have no place among the rest."""
    if not needs:
        return parsed
    need = _of_source(needs)
    missing = F.when(need == 2, "timestamp is missing").otherwise("order is missing")
    unplaced = F.col("skip").isNull() & (placed_by() < need)
    return parsed.withColumn("problem", F.coalesce("problem", F.when(unplaced, missing)))


def as_events(usable: DataFrame, unordered_files: Mapping[str, int], config: Config) -> DataFrame:
    """Give each row its `event_id` and `correct`. `unordered_files` numbers those with only file order."""
    if unordered_files:
        row = F.row_number().over(Window.partitionBy("source", *TRACK).orderBy("place")) - 1
        in_file_order = _of_source(unordered_files).cast("long") * ORDER_STRIDE + row
        usable = usable.withColumn("order", F.coalesce("order", in_file_order))
    # Tags are left out: they describe the item, and may be edited between two deliveries of one row.
    content = [
        *map(F.col, [*TRACK, "item_id", "kind", "score", "order", "duration"]),
        F.unix_micros("timestamp"),
    ]
    digest = F.md5(F.concat_ws("\x1f", *(F.coalesce(column.cast("string"), F.lit("")) for column in content)))
    return usable.select(
        F.coalesce("event_id", digest).alias("event_id"),
        *TRACK,
        "item_id",
        "kind",
        (F.col("score") >= config.input.correct_threshold).cast("int").alias("correct"),
        "timestamp",
        "order",
        "duration",
        "skills",
        "source",
    )


def mark_repeats(events: DataFrame, stored: DataFrame | None) -> DataFrame:
    """Add `outcome`: kept, duplicate, or CONFLICT."""
    identity = F.struct(*TRACK, "item_id")
    copies = Window.partitionBy("event_id").orderBy(
        "timestamp", "order", identity, "correct", "duration", F.desc("skills")
    )
    whole = copies.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    ranked = events.withColumns({"is_first": F.row_number().over(copies) == 1, "owner": F.first(identity).over(whole)})
    if stored is not None:
        ranked = ranked.join(stored.select("event_id", identity.alias("stored_owner")), "event_id", "left").withColumns(
            {
                "is_first": F.col("is_first") & F.col("stored_owner").isNull(),
                "owner": F.coalesce("stored_owner", "owner"),
            }
        )
    outcome = F.when(F.col("is_first"), "kept").when(F.col("owner") == identity, "duplicate").otherwise(CONFLICT)
    return ranked.select(*events.columns, outcome.alias("outcome"))


def as_rejects(refused: DataFrame) -> DataFrame:
    """Rows of `source`, `raw` and `reason`, with an id that is the same whenever their file is read again."""
    copy = F.row_number().over(Window.partitionBy("source", "raw").orderBy("reason"))
    named = refused.withColumns(
        {"source": source_names(F.col("source")), "learner_id": F.left("learner_id", F.lit(EXCERPT))}
    )
    return named.withColumn("reject_id", F.md5(F.concat_ws("\x1f", "source", "raw", copy)))


def _of_source(by_name: Mapping[str, int]) -> Column:
    return F.try_element_at(F.map_from_arrays(F.lit(list(by_name)), F.lit(list(by_name.values()))), F.col("source"))
