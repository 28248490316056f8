"""Ways to hold answers out. In each, an answer is predicted from the learner's earlier events alone."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.events import TRACK

# The protocols that hold out whole learners, and so can take them from another log.
BY_LEARNER = ("learners", "next-visit")


@dataclass(frozen=True)
class Split:
    train: DataFrame
    traced: DataFrame  # what the filter sees
    held_out: DataFrame | None = None  # what is scored; by default, all that is traced

    @property
    def answers(self) -> DataFrame:
        return (self.traced if self.held_out is None else self.held_out).where(F.col("correct").isNotNull())


def split(events: DataFrame, config: Config) -> list[Split]:
    settings = config.evaluate

    def folds(*columns: str) -> list[Column]:
        fold = F.pmod(F.xxhash64(*columns, F.lit(config.fit.seed)), F.lit(settings.folds))
        return [fold == number for number in range(settings.folds)]

    if settings.protocol in BY_LEARNER:
        return [Split(events.where(~held), events.where(held)) for held in folds("learner_id")]
    if settings.protocol == "answers":
        hidden = [
            (events.withColumn("correct", F.when(~held, F.col("correct"))), held) for held in folds(*TRACK, "position")
        ]
        return [Split(seen, seen, events.where(held)) for seen, held in hidden]

    seconds = F.unix_micros("timestamp")
    cut, untimed = events.agg(
        F.percentile_approx(seconds, 1 - settings.test_share), F.count_if(seconds.isNull())
    ).collect()[0]
    # With no clock, the end of each learner's own log stands for the future.
    length = F.max("position").over(Window.partitionBy(*TRACK))
    is_late = F.col("position") > (1 - settings.test_share) * length if untimed else seconds > cut
    marked = events.withColumn("is_late", is_late)
    return [Split(marked.where(~F.col("is_late")), events, marked.where("is_late"))]
