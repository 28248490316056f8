"""Rules that look across rows: voided statements, and bursts of player events."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.clean import USABLE, skipping
from pipeline.models.blocks import TRACK

SAME_USE = "part of the same use of a resource"
VIDEO = [*TRACK, "item_id"]


def without_voided(parsed: DataFrame, voided: DataFrame) -> DataFrame:
    marked = parsed.join(voided.select("event_id", F.lit(True).alias("is_voided")), "event_id", "left")
    return skipping(marked, F.col("is_voided"), "voided").select(parsed.columns)


def one_use_a_burst(parsed: DataFrame, stored: DataFrame | None, config: Config) -> DataFrame:
    """Keep the first of a learner's player events on a video until the idle gap, lasting until the last."""
    is_player = F.expr(USABLE) & F.col("is_player") & F.col("timestamp").isNotNull()
    gap, seconds = config.sessions.idle_minutes * 60, F.unix_micros("timestamp") / 1e6
    video = Window.partitionBy(*VIDEO).orderBy("timestamp", "event_id", "source", "place")
    players = parsed.where(is_player).withColumn(
        "starts", F.coalesce(seconds - F.lag(seconds).over(video) > gap, F.lit(True))
    )
    players = players.withColumn("burst", F.count_if("starts").over(video.rowsBetween(Window.unboundedPreceding, 0)))
    span = F.max(seconds).over(Window.partitionBy(*VIDEO, "burst")) - seconds
    players = players.withColumn("duration", F.when(span.between(1e-9, config.clean.max_duration_seconds), span))

    is_covered = F.lit(False)
    if stored is not None:
        # A burst that an earlier night began, or that arrives late beside one, is still that one use.
        use = F.struct(seconds.alias("start"), (seconds + F.coalesce("duration", F.lit(0))).alias("end"))
        uses = stored.where(F.col("kind") == "resource").join(players.select(VIDEO), VIDEO, "left_semi")
        players = players.join(uses.groupBy(VIDEO).agg(F.collect_list(use).alias("uses")), VIDEO, "left")
        end = seconds + F.coalesce("duration", F.lit(0))
        is_covered = F.exists("uses", lambda one: (seconds <= one["end"] + gap) & (end >= one["start"] - gap))
    players = skipping(players, ~F.col("starts") | is_covered, SAME_USE)
    return parsed.where(~is_player).unionByName(players.select(parsed.columns))
