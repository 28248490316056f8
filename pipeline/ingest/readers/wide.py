"""Wide tables, with a learner or an attempt in each row and a question in each column. A cell becomes a row."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import values
from pipeline.ingest.arrays import column, first_reason, holds, joined, matching, places, stacked, with_columns
from pipeline.ingest.columns import REPORT
from pipeline.ingest.readers import shapes
from pipeline.ingest.readers.layouts import Cells
from pipeline.ingest.readers.tables import TableReader, where
from pipeline.ingest.sources.files import LogFile
from pipeline.ingest.sources.samples import Sample

UNANSWERED = pa.array([*values.BLANK, "-", "–", ".", "nan"])
SUMMARY = r"(?i)((overall|group|class) )?(average|mean|total|median|points possible)s?"
MARKS = r"\d+(?:[.,]\d+)?"


class Question(NamedTuple):
    place: int
    item_id: str
    max_score: str | None = None


@dataclass(frozen=True)
class Wide(TableReader):
    role: ClassVar[str] = REPORT

    questions: tuple[Question, ...] = ()
    learner: tuple[str, ...] = ()  # the columns that name one
    shared: tuple[tuple[str, str], ...] = ()  # ours and the file's, for what holds for a whole row
    holds_responses: bool = False

    @classmethod
    @abstractmethod
    def found(cls, sample: Sample, config: Config) -> Self | None: ...

    @classmethod
    def recognizes(cls, sample: Sample, config: Config) -> bool:
        return cls.found(sample, config) is not None

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        if not (reader := cls.found(sample, config)):
            raise InputError(
                f"{sample.file.name} is not in the format {cls.name}. Check --format. {shapes.hint(sample)}".strip()
            )
        return reader

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        learner = values.text(joined([cells.at(cells.names.index(name)) for name in self.learner], " "))
        is_summary = (
            matching(values.text(cells.at(0)), SUMMARY) | matching(learner, SUMMARY) | self.is_summary(cells, learner)
        )
        is_split = column(cells.records, "problem").is_null()
        skip = pc.coalesce(column(cells.records, "skip"), where(holds(is_split) & is_summary, "an average or a total"))
        records = with_columns(cells.records, skip=skip, learner_id=learner)
        is_attempt = holds(skip.is_null()) & holds(is_split)

        count, attempts = len(self.questions), np.flatnonzero(is_attempt)
        record, question = np.repeat(attempts, count), np.tile(np.arange(count), len(attempts))
        every_cell = pa.concat_arrays([cells.at(one.place) for one in self.questions])
        cell = values.text(every_cell.take(question * len(cells) + record))
        maximum = pa.array([one.max_score for one in self.questions], pa.string()).take(question)
        block, row = (part.to_numpy()[record] for part in records["place"].combine_chunks().flatten())
        answers = {ours: cells.named(theirs).take(record) for ours, theirs in self.shared} | {
            "place": places(block, row * count + question),
            "learner_id": learner.take(record),
            "item_id": pa.array([one.item_id for one in self.questions]).take(question),
            "response" if self.holds_responses else "correct": cell,
            "max_score": maximum,
            "role": pa.repeat(self.role, len(cell)),
            "skip": first_reason(
                {
                    "not answered": pc.or_(cell.is_null(), pc.is_in(pc.utf8_lower(cell), UNANSWERED)),
                    "no outcome": pc.or_kleene(pc.equal(values.number(maximum), 0), self.is_ungraded(cell)),
                }
            ),
        }
        if "timestamp" in answers:
            answers["order"] = pa.array(question).cast(pa.string())
        return stacked([pa.table(answers), records.filter(~is_attempt)])

    def is_summary(self, cells: Cells, learner: pa.Array) -> np.ndarray:
        return np.zeros(len(cells), bool)

    def is_ungraded(self, cell: pa.Array) -> pa.Array:
        return pc.invert(pc.match_substring_regex(cell, r"\d"))

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        """A penalty or a bonus takes a mark past its bounds."""
        if self.role != REPORT:
            return rows
        given, maximum = column(rows, "correct"), values.number(column(rows, "max_score"))
        bounded = pc.max_element_wise(
            pc.min_element_wise(values.number(given), maximum, skip_nulls=False), 0.0, skip_nulls=False
        )
        return with_columns(rows, correct=pc.coalesce(bounded.cast(pa.string()), given))

    def mapping(self) -> Mapping[str, str]:
        first, last = (self.questions[end].item_id for end in (0, -1))
        cells = f"the {len(self.questions)} columns for '{first}' to '{last}'"
        return {
            "learner_id": " and ".join(self.learner),
            "item_id": cells,
            "response" if self.holds_responses else "correct": "their cells",
            **dict(self.shared),
        }

    def unused(self) -> list[str]:
        used = {*self.learner, *dict(self.shared).values(), *(self.layout.names[one.place] for one in self.questions)}
        return [name for name in self.layout.names if name not in used]
