"""Riiid's train.csv. `catalog` reads the tags in its questions.csv and lectures.csv."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.readers.tables import TableReader

# Each learner's clock starts at zero, which is placed at the start of 2000: gaps are real, and dates are not.
ORIGIN_MILLISECONDS = 946_684_800_000


@dataclass(frozen=True)
class Riiid(TableReader):
    name = "riiid"
    signature = ("user_id", "content_id", "content_type_id", "timestamp", "answered_correctly")

    def rows(self, table: DataFrame, config: Config) -> dict[str, Column]:
        learner, elapsed = self.number_id("user_id"), self.field("timestamp").try_cast("double").try_cast("long")
        is_lecture = F.lower(self.number_id("content_type_id")).isin("1", "true")
        item = F.concat(F.when(is_lecture, "l").otherwise("q"), self.number_id("content_id"))
        # A bundle's time is on the rows of the next bundle of questions.
        later = (
            Window.partitionBy(learner, is_lecture).orderBy(F.desc(elapsed)).rangeBetween(Window.unboundedPreceding, -1)
        )
        own_time = F.last(self.field("prior_question_elapsed_time")).over(later).try_cast("double") / 1000
        return {
            "learner_id": learner,
            "item_id": item,
            "event_id": F.concat_ws(":", F.lit("riiid"), learner, elapsed, item),
            "kind": F.when(is_lecture, "resource"),
            "correct": self.field("answered_correctly"),
            "timestamp": F.coalesce(
                F.try_add(elapsed, F.lit(ORIGIN_MILLISECONDS)).cast("string"), self.field("timestamp")
            ),
            "order": self.field("row_id"),
            "duration": F.when(~is_lecture, own_time),
        }

    def mapping(self) -> Mapping[str, str]:
        return {
            "learner_id": "user_id",
            "item_id": "content_id, after q or l by content_type_id",
            "correct": "answered_correctly",
            "timestamp": "timestamp, counted from 2000-01-01",
            "duration": "the next bundle's prior_question_elapsed_time",
        }
