"""Which columns of a wide table belong to each question, and which to the whole row, as the settings have it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pipeline.config import Input
from pipeline.reading.columns import listed
from pipeline.reading.formats.tabular import patterns
from pipeline.reading.formats.tabular.patterns import QUESTION

OF_A_ROW = ("learner_id", "timestamp", "date", "course_id", "attempt", "quiz", "max_score", "skills")
OF_A_QUESTION = ("item_id", "max_score", "correct_answer", "duration", "skills")

Places = tuple[tuple[str, tuple[int, ...]], ...]  # for each of our columns, the places of the file's


class Question(NamedTuple):
    name: str
    marks: tuple[int, ...]  # the first of these columns with a mark decides
    max_score: str | None = None  # as its header states it
    others: Places = ()
    holds_responses: bool = False


@dataclass(frozen=True)
class Groups:
    questions: tuple[Question, ...] = ()
    shared: Places = ()

    @classmethod
    def of(cls, names: Sequence[str], settings: Input) -> "Groups":
        shared = tuple(
            (ours, found) for ours in OF_A_ROW if (found := places_of(getattr(settings.columns, ours), names))
        )
        taken = {place for _, some in shared for place in some} | patterns.places(settings.ignore, names)
        companions = {
            ours: [{match[1:3]: match.place for match in patterns.matches(one, names)} for one in some]
            for ours in OF_A_QUESTION
            if (some := _patterns_of(ours, settings))
        }
        taken |= {place for some in companions.values() for found in some for place in found.values()}
        questions = []
        for key, matches in _marks(names, settings.questions or [], taken).items():
            others = {ours: tuple(one[key] for one in some if key in one) for ours, some in companions.items()}
            marks, present = tuple(match.place for match in matches), {ours: at for ours, at in others.items() if at}
            questions.append(
                Question(key[0], marks, matches[0].max_score, tuple(present.items()), settings.cells == "responses")
            )
        return cls(tuple(sorted(questions, key=lambda question: min(question.marks))), shared)

    def with_questions(self, questions: Sequence[Question]) -> "Groups":
        return replace(self, questions=tuple(questions))

    @property
    def used(self) -> set[int]:
        own = [("marks", one.marks) for one in self.questions] + [pair for one in self.questions for pair in one.others]
        return {place for _, some in [*self.shared, *own] for place in some}


def labels(names: Sequence[str]) -> tuple[str, ...]:
    """The names, with one for each column that has none, so that a setting can say it."""
    return tuple(name or f"column {place}" for place, name in enumerate(names, 1))


def places_of(wanted: str | Sequence[str] | None, names: Sequence[str]) -> tuple[int, ...]:
    """The places of the wanted columns, or none at all if any is missing."""
    found = [None if QUESTION in name else patterns.place_of(name, names) for name in listed(wanted)]
    return () if None in found else tuple(place for place in found if place is not None)


def _patterns_of(ours: str, settings: Input) -> list[str]:
    """The patterns of the columns that give each question its `ours`.

    Where a row has one question, the column that names it has no number.
    """
    given = listed(getattr(settings.columns, ours))
    return [one if QUESTION in one else one + QUESTION for one in given if QUESTION in one or ours == "item_id"]


def _marks(names: Sequence[str], wanted: Sequence[str], taken: set[int]) -> dict[tuple[str, int], list[patterns.Match]]:
    """The columns of each question. One that is named outright is not also matched by a pattern."""
    found: dict[tuple[str, int], list[patterns.Match]] = {}
    taken = set(taken)
    for pattern in sorted(wanted, key=lambda pattern: pattern not in names):
        for match in patterns.matches(pattern, names):
            if match.place not in taken:
                found.setdefault((match.question, match.turn), []).append(match)
                taken.add(match.place)
    return found
