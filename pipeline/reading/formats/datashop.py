"""PSLC DataShop's transaction and student-step exports, and the KDD Cup's files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, digests, first_reason, joined, matching, only, with_columns
from pipeline.errors import InputError
from pipeline.reading.columns import HINT, with_legacy
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.tabular.layouts import Cells, Delimited, places_of
from pipeline.reading.formats.tabular.reader import RUNS_ON, TableReader, as_rows, where
from pipeline.reading.typing import times, values
from pipeline.reading.typing.spellings import Facts

# An export of several samples repeats a row under each, and these differ between the copies.
EXPORT_COLUMNS = {"row", "samplename", "sample"}
# DataShop adds these two by itself, and neither says anything about skills.
AUTOMATIC_MODELS = {"kcsinglekc", "kcuniquestep"}
OUTCOMES = pa.array(["correct", "incorrect", "hint", "study", "0", "1"])
QUOTED, STRAY_QUOTE = ("quoted", ""), ("stray quote", "")


@dataclass(frozen=True)
class DataShop(TableReader):
    name = "datashop"
    signature = ("Anon Student Id", "Problem Name", "Step Name")

    layout: Delimited
    skill_model: str = ""  # its column
    is_chosen: bool = False  # by a setting

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        """The reader for an export.

        DataShop quotes nothing, so a quote is text unless the file has been saved again.
        """
        reader = super().for_file(sample, config)
        wanted = config.input.skill_model
        if wanted and not reader.has(f"KC ({wanted})"):
            raise InputError(
                f"input.skill_model: the DataShop export has no KC ({wanted}). It has {', '.join(reader._models)}."
            )
        reader = replace(reader, skill_model=f"KC ({wanted})" if wanted else "", is_chosen=bool(wanted))
        return reader._with_quotes(reader.layout.header.startswith('"') or reader.layout.delimiter != "\t")

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        outcome = pc.utf8_lower(values.text(cells.named("Outcome", "First Attempt", "Correct First Attempt")))
        is_hint = pc.equal(outcome, "hint")
        levels = [
            cells.at(place)
            for place, name in enumerate(cells.names)
            if name.lower().replace(" ", "").startswith("level(")
        ]
        # Step and problem names recur, so only the whole path names a question.
        path = [*levels, *map(cells.named, ["Problem Hierarchy", "Problem Name", "Step Name"])]
        tags = pc.replace_substring(self._tags(cells, self.skill_model), "|", "/")
        skip = {
            "done by the tutor": pc.equal(pc.utf8_lower(cells.named("Student Response Subtype")), "tutor-performed"),
            "no outcome": outcome.is_null(),
            "an outcome that is not a grade": pc.invert(pc.is_in(outcome, OUTCOMES)),
        }
        rows = as_rows(
            cells,
            learner_id=cells.named("Anon Student Id"),
            item_id=joined(path, " / "),
            event_id=_ids(cells),
            kind=where(pc.equal(outcome, "study"), "resource"),
            correct=pc.if_else(is_hint, "0", outcome),
            role=where(is_hint, HINT),
            skills=pc.replace_substring(tags, "~~", "|"),
            skip=first_reason(skip),
            **(_transaction(cells) if self.has("Time") else _step(cells)),
        )
        if self.has_quotes and not self.layout.header.startswith('"'):
            # The first release took these quotes for text.
            return with_legacy(rows, event_id=_ids(replace(self.layout, has_quotes=False).cells(cells.records)))
        return rows

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        if self.has("Time"):
            return rows
        start, answered = (times.timestamp(values.text(column(rows, name)), "UTC") for name in ("started", "timestamp"))
        seconds = pc.divide(pc.milliseconds_between(start, answered), 1000.0)
        timestamp = pc.coalesce(column(rows, "timestamp"), column(rows, "started"))
        return with_columns(rows.drop_columns("started"), timestamp=timestamp, duration=seconds.cast(pa.string()))

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        cells, facts = self.layout.cells(batch), super().survey(batch, file, config)
        for model in self._models:
            facts |= {
                (model, tags) for tags in pc.unique(values.text(self._tags(cells, model))).drop_null()[:2].to_pylist()
            }
        return facts if self.has_quotes else facts | self._quote_facts(batch)

    def is_in_doubt(self, sampled: Facts) -> bool:
        return True

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        made = [model for model in self._models if plain(model) not in AUTOMATIC_MODELS]
        varied = [model for model in made if sum(fact == model for fact, _ in all_facts) > 1]
        reader = replace(
            super().resolved(facts, all_facts, file, config),
            skill_model=self.skill_model or next(iter(varied + made), ""),
        )
        return reader._with_quotes(self.has_quotes or (bool(facts & {QUOTED, RUNS_ON}) and STRAY_QUOTE not in facts))

    def mapping(self) -> Mapping[str, str]:
        is_transaction = self.has("Time")
        return {
            "learner_id": "Anon Student Id",
            "item_id": "the levels or Problem Hierarchy / Problem Name / Step Name",
            "correct": "Outcome" if is_transaction else "First Attempt",
            "timestamp": "Time, in Time Zone" if is_transaction else "First Transaction Time",
            **({"order": "Row, or else Attempt At Step"} if is_transaction else {}),
            "duration": "Duration (sec)" if is_transaction else "Step Start Time to First Transaction Time",
            **({"skills": self.skill_model} if self.skill_model else {}),
        }

    def unused(self) -> list[str]:
        return [name for name in super().unused() if not plain(name).startswith(("level", "correctfirst"))]

    def remarks(self, *, has_tags: bool) -> list[str]:
        others = [model for model in self._models if plain(model) not in {*AUTOMATIC_MODELS, plain(self.skill_model)}]
        choice = f"skills come from {self.skill_model}, and not from {', '.join(others)}. Choose with input.skill_model"
        return super().remarks(has_tags=has_tags) + ([choice] if others and not self.is_chosen else [])

    @property
    def _models(self) -> list[str]:
        return [name for name in dict.fromkeys(self.layout.names) if re.match(r"kc\s*[(（]", name, re.IGNORECASE)]

    def _with_quotes(self, has_quotes: bool) -> Self:
        return replace(self, layout=replace(self.layout, has_quotes=has_quotes))

    def _tags(self, cells: Cells, model: str) -> pa.Array:
        found = [cells.at(place) for place in places_of(cells.names, model)] if model else []
        return joined(found, "~~") if found else pa.nulls(len(cells), pa.string())

    def _quote_facts(self, batch: pa.Table) -> Facts:
        """Whether the quotes in these records are a spreadsheet's or only text.

        A spreadsheet quotes every cell that has a quote in it, and DataShop none.
        """
        cells = self.layout.cells(batch.filter(pc.match_substring(batch["raw"], '"')))
        is_whole_row = column(cells.records, "problem").is_null()
        every = pa.concat_arrays([cells.at(place).filter(is_whole_row) for place in range(len(cells.names))])
        marked = every.filter(pc.match_substring(every, '"'))
        is_stray = not matching(marked, '"([^"]|"")*"').all()
        is_needed = matching(marked, '".*[,;"].*"').any()
        return {fact for fact, is_seen in [(STRAY_QUOTE, is_stray), (QUOTED, is_needed)] if is_seen}


def _ids(cells: Cells) -> pa.Array:
    content = [cells.at(place) for place, name in enumerate(cells.names) if plain(name) not in EXPORT_COLUMNS]
    return digests(pc.binary_join_element_wise(*content, "\t", null_handling="replace"))


def _transaction(cells: Cells) -> dict[str, pa.Array]:
    duration, attempt = cells.named("Duration (sec)"), cells.named("Attempt At Step")
    # Times are often to the second or the minute, and `Row` orders those that tie.
    order = pc.coalesce(*(values.whole_number(values.text(one)) for one in (cells.named("Row"), attempt)))
    return {
        "timestamp": joined([cells.named("Time"), values.text(cells.named("Time Zone"))], " "),
        "duration": only(duration, pc.not_equal(duration, ".")),
        "attempt": attempt,
        "order": order.cast(pa.string()),
    }


def _step(cells: Cells) -> dict[str, pa.Array]:
    # Step Duration sums every attempt, and which of the other two durations is filled gives the outcome away.
    return {"timestamp": cells.named("First Transaction Time"), "started": cells.named("Step Start Time")}
