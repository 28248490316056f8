"""Typed rows to events, or to a reason why not."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.records import EXCERPT
from pipeline.models.blocks import TRACK

# In a log with neither times nor order, `order` is the file's number times this, plus the row's.
ORDER_STRIDE = 10**9
CONFLICT = "event_id already belongs to a different event"
USABLE = "skip IS NULL AND problem IS NULL"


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
    named = refused.withColumns({"learner_id": F.left("learner_id", F.lit(EXCERPT))})
    return named.withColumn("reject_id", F.md5(F.concat_ws("\x1f", "source", "raw", copy)))


def _of_source(by_name: Mapping[str, int]) -> Column:
    return F.try_element_at(F.map_from_arrays(F.lit(list(by_name)), F.lit(list(by_name.values()))), F.col("source"))
