"""The ASSISTments skill builder export."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.readers.tables import TableReader


@dataclass(frozen=True)
class Assistments(TableReader):
    name = "assistments"
    signature = ("order_id", "user_id", "problem_id", "correct", "original")

    def rows(self, table: DataFrame, config: Config) -> dict[str, Column]:
        order, learner = self.number_id("order_id"), self.number_id("user_id")
        # Some skills have no name, and the corrected export joins several ids with underscores.
        ids = F.replace(F.nullif(self.number_id("skill_id"), F.lit("NA")), F.lit("_"), F.lit("|"))
        skill = ids if self.places("skill_id") else self.field("skill_name")
        return {
            "learner_id": learner,
            "item_id": self.number_id("problem_id"),
            "correct": self.field("correct"),
            "order": order,
            "duration": self.field("ms_first_response").try_cast("double") / 1000,
            # An answer is repeated once for each of its skills. The copies get them all, and count as duplicates.
            "event_id": F.concat(F.lit("assistments:"), order),
            "skills": F.array_join(F.collect_set(skill).over(Window.partitionBy(learner, order)), "|"),
            "attempt": F.when(self.number_id("original") == "0", 2),  # Scaffolding follows a first try that failed.
        }

    def mapping(self) -> Mapping[str, str]:
        return {
            "learner_id": "user_id",
            "item_id": "problem_id",
            "correct": "correct",
            "order": "order_id",
            "duration": "ms_first_response",
            "skills": "skill_id, or else skill_name",
        }
