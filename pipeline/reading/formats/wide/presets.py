"""Exports that are known by their header alone. Each is a few settings of the wide table's reader."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import holds, matching
from pipeline.errors import InputError
from pipeline.reading.asking import Settings, flags, quoted
from pipeline.reading.columns import listed
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats import hints
from pipeline.reading.formats.tabular import patterns, roles
from pipeline.reading.formats.tabular.layouts import Cells, find_header
from pipeline.reading.formats.wide import checks, groups, marks
from pipeline.reading.formats.wide.reader import LEARNER, TIME, Wide
from pipeline.reading.typing import values
from pipeline.reading.typing.spellings import Facts


@dataclass(frozen=True)
class Export(Wide):
    # These hold unless a spreadsheet has saved it again.
    writes_month_first: ClassVar[bool] = False
    writes_seconds: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        """The settings that read a file with this header, or None if the header is not of this format.

        For the learner they list choices, with the best first.
        """

    @classmethod
    def is_header(cls, names: Sequence[str]) -> bool:
        return bool(cls.preset(names))

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        return find_header(sample, cls.is_header) is not None

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        name = sample.file.name
        if not (layout := find_header(sample, lambda names: bool(cls.preset(names)))):
            raise InputError(f"{name} is not in the format {cls.name}. Check --format. {hints.hint(sample)}".strip())
        cells = layout.cells(cls(layout).sampled(sample, config)).without_faults()
        proposed, doubts = cls.completed(dict(cls.preset(layout.names) or {}), cells)
        reader = cls(layout).with_settings(proposed, config.input)
        if reader.settings.columns.learner_id == proposed.get(LEARNER) and not config.input.learner_from_row:
            reader = reader.doubting(*doubts)
        if not (reader := reader.refined(cells, sample.file)).groups.questions:
            raise InputError(f"{name}: the settings leave none of its columns as a question. Check input.questions.")
        reader = reader.noting_marked(cells, sample.file, config)
        found = checks.doubts(reader, cells, sample.file, config)
        return reader.doubting(*found, *(checks.lost_seconds(reader, cells) if cls.writes_seconds else ()))

    @classmethod
    def completed(cls, preset: Settings, cells: Cells) -> tuple[Settings, list[str]]:
        """The preset with the first choice of learner that the file fills, and any doubts about that."""
        names = groups.labels(cells.names)
        choices = [one for one in preset[LEARNER] if groups.places_of(one, names)]
        filled = (one for one in choices if roles.names_learners(cells.joined(groups.places_of(one, names))))
        learner = next(filled, choices[0] if choices else None)
        if choices and (
            learner != choices[0] or values.text(cells.joined(groups.places_of(learner, names))).null_count
        ):
            others = " or ".join(quoted(listed(one)) for one in choices if one != learner)
            doubt = (
                f"{quoted(listed(choices[0]))} does not name everyone. The learner is {quoted(listed(learner))}, "
                f"unless input.columns.learner_id says otherwise, such as {others}"
            )
            return preset | {LEARNER: learner}, [doubt] if others else []
        return preset | {LEARNER: learner}, checks.shared_accounts(cells, learner, choices[-1]) if choices else []

    def refined(self, cells: Cells, file: LogFile) -> Self:
        """This reader, with whatever its format needs that no setting can say."""
        if "learner_id" not in dict(self.groups.shared) and not self.settings.learner_from_row:
            raise roles.no_learner(file.name, cells.names)
        return self

    def _wanted(self, names: Sequence[str]) -> set[int]:
        """The columns that the settings allow as questions, for a format that finds its questions without a pattern."""
        given = patterns.places(self.settings.questions or ["*"], names)
        return given - patterns.places(self.settings.ignore, names)

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        orders = {("day first", ""), ("month first", "")}
        dates = [one for fact, one in facts if fact == "day and month"]
        if not self.writes_month_first or config.input.date_order or facts & orders or not dates:
            return super().resolved(facts, all_facts, file, config)
        reader = super().resolved(facts | {("month first", "")}, all_facts, file, config)
        return reader.doubting(f"'{min(dates)}' is read with the month first. If it is not, set input.date_order=dmy")


@dataclass(frozen=True)
class Blackboard(Export):
    """A test's Download Results, by user or by question and user. A pool gives each user other questions."""

    name = "blackboard"

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        if not _has(names, "Possible Points *", "Auto Score *", "Manual Score *"):
            return None
        return {
            "input.questions": ["Manual Score {question}", "Auto Score {question}"],
            "input.columns.max_score": "Possible Points {question}",
            "input.columns.item_id": "Question {question}",
            LEARNER: ["Username", ["First Name", "Last Name"]],
        }

    def is_summary(self, cells: Cells, learner: pa.Array) -> np.ndarray:
        """A row that someone has added below the results names no question."""
        asked = [values.text(cells.at(place)) for place in patterns.places(["Question*"], cells.names)]
        return super().is_summary(cells, learner) | (holds(pc.coalesce(*asked).is_null()) if asked else False)


@dataclass(frozen=True)
class ZipGrade(Export):
    """ZipGrade's export with the students' responses, under short headers or spelled-out ones."""

    name = "zipgrade"
    writes_month_first = True

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        words: Settings = {"input.right_words": ["C"], "input.wrong_words": ["X", "P"]}
        if _has(names, "#1 Student Response", "#1 Grade Mark"):
            return words | {
                "input.questions": ["#{question} Grade Mark"],
                LEARNER: ["Student ID", "External Ref", ["Student First Name", "Student Last Name"]],
                TIME: "Paper Timestamp",
                "input.columns.quiz": "Quiz Name",
                "input.file_is_quiz": True,
            }
        if not _has(names, "Stu 1", "PriKey 1"):
            return None
        marked = words | {"input.questions": ["Mark {question}"]}
        chosen = {
            "input.questions": ["Stu {question}"],
            "input.ignore": ["Student*"],
            "input.cells": "responses",
            "input.columns.correct_answer": "PriKey {question}",
        }
        return (marked if _has(names, "Mark 1") else chosen) | {
            LEARNER: ["StudentID", "ZipGradeID", "CustomID", ["FirstName", "LastName"]],
            TIME: "QuizCreated",
            "input.columns.quiz": "QuizName",
            "input.file_is_quiz": True,
        }

    def refined(self, cells: Cells, file: LogFile) -> Self:
        reader = super().refined(cells, file).doubting(*self._other_points(cells))
        quiz = self.settings.columns.quiz
        if len(pc.unique(cells.named("Key Version")).drop_null()) < 2 or len(listed(quiz)) > 1:
            return reader
        return reader.doubting(
            "it has several values of Key Version, and a number is read as the same question in each. "
            f"If their questions differ, set input.columns.quiz to [{quiz}, Key Version]"
        )

    def _other_points(self, cells: Cells) -> list[str]:
        """A doubt if the points contradict the key.

        With no marks, only the points show that a second key or the teacher has allowed an answer.
        """

        def is_contradicted(number: str) -> bool:
            chosen, key, points = (values.text(cells.named(word + number)) for word in ("Stu", "PriKey", "Points"))
            return bool(pc.not_equal(pc.equal(chosen, key), pc.greater(marks.number(points), 0)).true_count)

        numbers = [one.name for one in self.groups.questions if one.holds_responses and is_contradicted(one.name)]
        by_points = {"input.questions": "Points {question}", "input.cells": "marks", "input.max_scores": "highest"}
        doubt = f"it is marked by PriKey, which the points of {quoted(numbers)} gainsay. To go by those, add "
        return [doubt + flags(by_points)] if numbers else []


@dataclass(frozen=True)
class Gradescope(Export):
    """One assignment's Download Grades."""

    name = "gradescope"
    writes_seconds = True

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        if not _has(names, "Total Score", "Max Points", "Status", question := "{question} ({max} pt*)"):
            return None
        return {
            "input.questions": [question],
            LEARNER: ["Email", "SID", "Name", ["First Name", "Last Name"]],
            TIME: "Submission Time",
            "input.file_is_quiz": True,
        }


@dataclass(frozen=True)
class Form(Export):
    """A form's export.

    Its headers are translated, but keep their shape: a question's text, and then that text twice with a word.
    """

    writes_seconds = True

    @classmethod
    def completed(cls, preset: Settings, cells: Cells) -> tuple[Settings, list[str]]:
        """The preset with its learner, and any doubts about that.

        A form that asks for no account may ask for a name, in questions that have no points.
        """
        names = groups.labels(cells.names)
        unscored = []
        for match in patterns.matches(preset["input.questions"][0], names):
            if values.number(marks.split(values.text(cells.at(match.place)))[0]).null_count < len(cells):
                break
            unscored.append(patterns.place_of(match.question, names) or match.place - 1)
        learner = [names[place] for place in roles.learner_among(unscored, cells, step=3)]
        if accounts := [place for place in preset.pop(LEARNER) if matching(cells.at(place), r"\S+@\S+").any()]:
            given = values.text(cells.at(accounts[0])).drop_null()
            nameless = sorted(set(given.filter(~matching(given, ".*@.*")).to_pylist()))
            doubts = (
                [f"the rows of {quoted(nameless)} are left out, since that is no one's address"] if nameless else []
            )
            addressed = cells.filtered(matching(cells.at(accounts[0]), ".*@.*"))
            doubts += checks.shared_accounts(addressed, names[accounts[0]], learner)
            doubts += checks.typed_addresses(addressed.at(accounts[0]))
            return preset | {LEARNER: names[accounts[0]]} | ({"input.leave_out": nameless} if nameless else {}), doubts
        if not learner:
            doubt = (
                "it names no accounts, so each row is a learner. If a column names them, set input.columns.learner_id"
            )
            return preset | {"input.learner_from_row": True}, [doubt]
        return preset | {LEARNER: learner}, [no_accounts(learner)]


@dataclass(frozen=True)
class GoogleForms(Form):
    name = "google_forms"

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        threes = zip(names, names[1:], names[2:], strict=False)
        for place, (text, *others) in enumerate(threes):
            endings = [other.removeprefix(text).strip() for other in others if other.startswith(text)]
            # The rows of a grid question have such endings too, but no column of the bare text.
            if place and text and len(endings) == 2 and all(re.fullmatch(r"\[[^\d\[\]]+\]", one) for one in endings):
                return {"input.questions": [f"{{question}} {endings[0]}"], LEARNER: range(1, place), TIME: names[0]}
        return None


@dataclass(frozen=True)
class MicrosoftForms(Form):
    """Microsoft Forms' export. Its ID only counts the responses, and nothing says what a question is out of."""

    name = "microsoft_forms"
    writes_month_first = True

    @classmethod
    def preset(cls, names: Sequence[str]) -> Settings | None:
        for text, following in pairwise(names[5:]):
            # The column of feedback may come first.
            score = f"Points - {text}" if f"Points - {text}" in names else following
            if (
                text
                and score.endswith(text)
                and re.fullmatch(r"[^\d-]+( [-–]|:)", word := score.removesuffix(text).strip())
            ):
                found = {"input.questions": [f"{word} {{question}}"], LEARNER: [3, 4], TIME: names[2]}
                return found | {"input.max_scores": "highest"} if names[0].casefold() == "id" else None
        return None

    def refined(self, cells: Cells, file: LogFile) -> Self:
        return replace(self, groups=replace(self.groups, shared=(*self.groups.shared, ("started", (1,)))))


def no_accounts(learner: Sequence[str]) -> str:
    return f"it names no accounts, so the learner is {quoted(learner)}. If not, set input.columns.learner_id"


def _has(names: Sequence[str], *wanted: str) -> bool:
    return all(patterns.matches(pattern, names) for pattern in wanted)
