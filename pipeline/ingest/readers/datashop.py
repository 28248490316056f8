"""PSLC DataShop's transaction and student-step exports, and the KDD Cup's files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import expressions as values
from pipeline.ingest import times
from pipeline.ingest.columns import HINT
from pipeline.ingest.readers.tables import TableReader, cell
from pipeline.sheets import plain

# An export of several samples repeats a row under each, and these differ between the copies.
EXPORT_COLUMNS = {"row", "samplename", "sample"}


@dataclass(frozen=True)
class DataShop(TableReader):
    name = "datashop"
    signature = ("Anon Student Id", "Problem Name", "Step Name")
    time_columns = ("Time", "First Transaction Time", "Step Start Time")

    @property
    def has_quotes(self) -> bool:
        """DataShop quotes nothing, so a quote is text, unless the file has been saved again."""
        return self.layout.header.startswith('"')

    def rows(self, table: DataFrame, config: Config) -> dict[str, Column]:
        names = self.layout.names
        fields = [cell(place) for place in range(len(names))]

        def named(start: str) -> list[Column]:
            return [
                field
                for name, field in zip(names, fields, strict=True)
                if name.lower().replace(" ", "").startswith(start)
            ]

        content = [
            F.coalesce(field, F.lit(""))
            for name, field in zip(names, fields, strict=True)
            if plain(name) not in EXPORT_COLUMNS
        ]
        tags = F.concat_ws("~~", *(fields[place] for place in self.places(self._skill_column(config))))
        outcome = F.lower(values.text(self.field("Outcome", "First Attempt", "Correct First Attempt")))
        is_tutors = F.lower(self.field("Student Response Subtype")).eqNullSafe("tutor-performed")
        # Step and problem names recur, so only the whole path names a question.
        path = [*named("level("), self.field("Problem Hierarchy"), self.field("Problem Name"), self.field("Step Name")]
        return {
            "learner_id": self.field("Anon Student Id"),
            "item_id": F.concat_ws(" / ", *path),
            "event_id": F.md5(F.concat_ws("\t", *content)),
            "kind": F.when(outcome == "study", "resource"),
            "correct": F.when(outcome == "hint", "0").otherwise(outcome),
            "role": F.when(outcome == "hint", HINT),
            "skills": F.replace(F.replace(tags, F.lit("|"), F.lit("/")), F.lit("~~"), F.lit("|")),
            "skip": F.when(is_tutors, "done by the tutor")
            .when(outcome.isNull(), "no outcome")
            .when(~outcome.isin("correct", "incorrect", "hint", "study", "0", "1"), "an outcome that is not a grade"),
        } | (self._transaction() if self.places("Time") else self._step())

    def mapping(self) -> Mapping[str, str]:
        is_transaction = bool(self.places("Time"))
        return {
            "learner_id": "Anon Student Id",
            "item_id": "the levels or hierarchy / Problem Name / Step Name",
            "correct": "Outcome" if is_transaction else "First Attempt",
            "timestamp": "Time, in Time Zone" if is_transaction else "First Transaction Time",
            "duration": "Duration (sec)" if is_transaction else "Step Start Time to First Transaction Time",
            "skills": "the first KC model, or input.skill_model",
        }

    def _transaction(self) -> dict[str, Column]:
        zone = values.text(self.field("Time Zone"))
        offsets = F.create_map(
            *(F.lit(part) for name, hours in times.ZONES.items() for part in (name, f"{hours:+03}:00"))
        )
        attempt = self.field("Attempt At Step")
        return {
            "timestamp": F.concat_ws(" ", self.field("Time"), F.coalesce(F.try_element_at(offsets, zone), zone)),
            "duration": F.nullif(self.field("Duration (sec)"), F.lit(".")),
            "attempt": attempt,
            "order": attempt.try_cast("long"),
        }

    def _step(self) -> dict[str, Column]:
        # Step Duration sums every attempt, and which of the other two durations is filled gives the outcome away.
        start, answered = self.field("Step Start Time"), self.field("First Transaction Time")
        seconds = (F.unix_millis(answered.try_cast("timestamp")) - F.unix_millis(start.try_cast("timestamp"))) / 1000
        return {"timestamp": F.coalesce(answered, start), "duration": seconds}

    def _skill_column(self, config: Config) -> str:
        models = [name for name in self.layout.names if re.match(r"kc\s*[(（]", name, re.IGNORECASE)]
        wanted = config.input.skill_model
        if wanted and not self.places(f"KC ({wanted})"):
            raise InputError(
                f"input.skill_model: the DataShop export has no KC ({wanted}). It has {', '.join(models)}."
            )
        # DataShop adds these two by itself, and neither says anything about skills.
        made = (name for name in models if plain(name) not in ("kcsinglekc", "kcuniquestep"))
        return f"KC ({wanted})" if wanted else next(made, "KC ()")
