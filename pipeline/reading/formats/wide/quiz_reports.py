"""The reports that Moodle and Canvas give for one quiz."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, holds, matching, with_columns
from pipeline.errors import InputError
from pipeline.reading.asking import Settings, quoted
from pipeline.reading.columns import first_named
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.tabular.patterns import MARKS
from pipeline.reading.formats.tabular.reader import where
from pipeline.reading.formats.wide import checks, marks
from pipeline.reading.formats.wide.groups import Question, places_of
from pipeline.reading.formats.wide.presets import Export, no_accounts
from pipeline.reading.formats.wide.questions import Stated
from pipeline.reading.formats.wide.reader import LEARNER, TIME
from pipeline.reading.typing import values


@dataclass(frozen=True)
class MoodleQuiz(Export):
    """A quiz's Grades report. Its headers are translated, but keep their shape: "Q. 1 /2.00"."""

    name = "moodle"
    QUESTION = re.compile(rf"[^\W\d]{{1,3}}\. ?(\d+) ?/ ?({MARKS})")

    @classmethod
    def is_header(cls, names: Sequence[str]) -> bool:
        """Whether these are the headers of Moodle's own report.

        A teacher's own sheet may have such headers too, among others like them, and with no total or account.
        """
        if not (preset := cls.preset(names)):
            return False
        total = _total(names)
        marked = [name for place, name in enumerate(names) if place > total and Stated.of(name)]
        return bool(total > 1 or preset[LEARNER]) and all(map(cls.QUESTION.fullmatch, marked))

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        if not any(map(cls.QUESTION.fullmatch, names)):
            return None
        # The state, the start, the end and the time taken come just before the total.
        time = first_named(names, "completed") or (names[_total(names) - 2] if _total(names) > 5 else None)
        return {LEARNER: first_named(names, "email_address username id_number"), TIME: time}

    @classmethod
    def completed(cls, preset: Settings, cells: Cells) -> tuple[Settings, list[str]]:
        addresses = (name for name in cells.names if matching(cells.named(name), r"\S+@\S+").any())
        named = preset[LEARNER]
        is_blank = named and 0 < len(cells) == values.text(cells.named(named)).null_count
        if account := (None if is_blank else named) or next(addresses, None):
            return preset | {LEARNER: account}, checks.shared_accounts(cells, account, cells.names[:2])
        return preset | {LEARNER: list(cells.names[:2])}, [no_accounts(cells.names[:2])]

    def refined(self, cells: Cells, file: LogFile) -> Self:
        quiz = "" if self.settings.file_is_quiz is not None else f"{file.stem.removesuffix('-grades')} / "
        wanted = self._wanted(cells.names)
        found = [(place, match) for place, match in enumerate(map(self.QUESTION.fullmatch, cells.names)) if match]
        questions = [Question(f"{quiz}Q{match[1]}", (at,), match[2]) for at, match in found if at in wanted]
        shared = dict(self.groups.shared)
        if (end := shared.get("timestamp", (0,))[0]) > 3:
            shared["started"] = (end - 1,)
        # Whatever gives the times, this column shows which attempts are finished.
        if (own := places_of((self.preset(cells.names) or {}).get(TIME), cells.names)) and own != (end,):
            shared["completed"] = own
        return replace(self, groups=replace(self.groups, questions=tuple(questions), shared=tuple(shared.items())))

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        """The rows, with unfinished attempts skipped.

        One may have marks already, but a later report will have it whole.
        """
        rows = super().as_written(cells, file, config)
        is_open = matching(column(rows, "completed" if "completed" in rows.column_names else "timestamp"), "-")
        return with_columns(rows, skip=pc.coalesce(column(rows, "skip"), where(is_open, "the attempt is not finished")))

    @property
    def goes_by_file_name(self) -> bool:
        return self.settings.file_is_quiz is None or super().goes_by_file_name

    def is_summary(self, cells: Cells, learner: pa.Array) -> np.ndarray:
        """Which rows are averages. In any language, an average has a label and marks, and nothing else."""
        others = [cells.at(place) for place, name in enumerate(cells.names) if not re.search(rf"/ ?{MARKS}$", name)]
        filled = np.sum([holds(values.text(other).is_valid()) for other in others], axis=0)
        return super().is_summary(cells, learner) | ((filled <= 1) & (len(others) > 2))

    def remarks(self, *, has_tags: bool) -> list[str]:
        named = "Moodle numbers a quiz's questions, so they are named after the file. Keep one file name for each quiz"
        return [*super().remarks(has_tags=has_tags), named]


@dataclass(frozen=True)
class CanvasQuiz(Export):
    """A quiz's Student Analysis. Each question has a column of responses, and then one headed by its points."""

    name = "canvas"
    writes_seconds = True

    @staticmethod
    def questions_in(names: Sequence[str]) -> list[Question]:
        # pandas tells equal headers apart with a further ".1".
        pairs = (
            (re.match(r"(\d+):", name), re.fullmatch(rf"({MARKS})(\.\d+)?", points)) for name, points in pairwise(names)
        )
        return [
            Question(item[1], (place,), points[1]) for place, (item, points) in enumerate(pairs, 1) if item and points
        ]

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        if not (first_named(names, "submitted n_correct") and cls.questions_in(names)):
            return None
        return {LEARNER: first_named(names, "id sis_id name"), TIME: "submitted", "input.columns.attempt": "attempt"}

    @classmethod
    def completed(cls, preset: Settings, cells: Cells) -> tuple[Settings, list[str]]:
        return preset, []

    def refined(self, cells: Cells, file: LogFile) -> Self:
        if "learner_id" not in dict(self.groups.shared) and not self.settings.learner_from_row:
            raise InputError(
                f"{file.name} is an anonymous Canvas report, which names no learners. "
                "Move it away, or make each row a learner with --set input.learner_from_row=true"
            )
        wanted = self._wanted(cells.names)
        questions = [one for one in self.questions_in(cells.names) if one.marks[0] - 1 in wanted]
        reader = replace(self, groups=self.groups.with_questions(questions))
        return reader if self.settings.max_scores else reader.doubting(*self._raised_points(cells))

    def _raised_points(self, cells: Cells) -> list[str]:
        """A doubt if the points in the headers seem too high.

        A spreadsheet tells equal headers apart by further digits, so that 2 becomes 22 or 2.1.
        """
        questions = self.questions_in(cells.names)
        points = values.number(pa.array([one.max_score for one in questions])).to_pylist()
        full = [
            pc.greater_equal(marks.number(cells.at(one.marks[0])), most).true_count
            for one, most in zip(questions, points, strict=True)
        ]
        unreached = [one.name for one, count in zip(questions, full, strict=True) if not count]
        counted = pc.sum(values.number(cells.named("n correct"))).as_py() or 0
        doubt = (
            f"no one has the points that head {quoted(unreached)}, though it counts more right answers than are read. "
            "If a spreadsheet has changed those headers, export it again or set input.max_scores"
        )
        return [doubt] if unreached and counted > sum(full) else []

    def unused(self) -> list[str]:
        return [name for name in super().unused() if not re.match(r"\d+:", name)]

    def remarks(self, *, has_tags: bool) -> list[str]:
        listed = [name.partition(":")[0] for name in self.layout.names if re.match(r"\d+:", name)]
        unread = sorted(set(listed) - {question.name for question in self.questions_in(self.layout.names)})
        lacking = [f"no column of points follows the questions {', '.join(unread)}, so they are not read"]
        return super().remarks(has_tags=has_tags) + (lacking if unread else [])


@dataclass(frozen=True)
class CanvasNewQuiz(Export):
    """The Student Analysis of New Quizzes. Each question repeats the same headers, and none has its maximum."""

    name = "canvas_new_quizzes"
    writes_seconds = True

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        if not all(first_named(names, one) for one in ("ItemID", "ItemType", "EarnedPoints", "OverallScore")):
            return None
        return {
            "input.questions": ["EarnedPoints{question}"],
            "input.columns.item_id": "ItemID{question}",
            "input.columns.attempt": "Attempt",
            "input.max_scores": "highest",
            LEARNER: ["ID", "SISID", "Name"],
            TIME: "Submitted",
        }


def _total(names: Sequence[str]) -> int:
    """The place of the column of Moodle's total, such as "Grade/10.00", or 0 if there is none."""
    return next((place for place, name in enumerate(names) if re.fullmatch(rf"\D+/ ?{MARKS}", name)), 0)
