"""The ASSISTments skill builder export."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, only, with_columns
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.formats.tabular import meanings
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.tabular.reader import TableReader, as_rows, where
from pipeline.reading.typing import values


@dataclass(frozen=True)
class Assistments(TableReader):
    name = "assistments"
    signature = ("order_id", "user_id", "problem_id", "correct", "original")
    combine_by = "event_id"

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        order, ids = cells.number_id("order_id"), cells.number_id("skill_id")
        # Some skills have no name, and the corrected export joins several ids with underscores.
        ids = pc.replace_substring(only(ids, pc.not_equal(ids, "NA")), "_", "|")
        return as_rows(
            cells,
            learner_id=cells.number_id("user_id"),
            item_id=cells.number_id("problem_id"),
            correct=cells.named("correct"),
            order=order,
            duration=cells.named("ms_first_response"),
            event_id=pc.binary_join_element_wise("assistments:", order, ""),
            skills=ids if self.has("skill_id") else cells.named("skill_name"),
            # Scaffolding follows a first try that failed.
            attempt=where(pc.equal(cells.number_id("original"), "0"), "2"),
        )

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        duration = values.text(column(rows, "duration"))
        duration = only(duration, pc.match_substring_regex(duration, r"\d"))
        return with_columns(rows, duration=meanings.in_seconds(duration, "milliseconds"))

    @classmethod
    def combined(cls, rows: pa.Table) -> pa.Table:
        """Give each copy of an answer all of its skills.

        The export repeats an answer once for each skill, and the copies then count as duplicates.
        """
        answer = pc.binary_join_element_wise(column(rows, "learner_id"), column(rows, "event_id"), " ")
        tagged = pa.table({"answer": answer, "skill": column(rows, "skills")}).drop_null()
        answers = tagged.group_by("answer", use_threads=False).aggregate([("skill", "list")])
        skills = pc.binary_join(answers["skill_list"], "|").take(pc.index_in(answer, answers["answer"]))
        return with_columns(rows, skills=pc.coalesce(skills, column(rows, "skills")))

    def mapping(self) -> Mapping[str, str]:
        return {
            "learner_id": "user_id",
            "item_id": "problem_id",
            "correct": "correct",
            "order": "order_id",
            "duration": "ms_first_response",
            "skills": "skill_id, or else skill_name",
            "attempt": "original",
        }
