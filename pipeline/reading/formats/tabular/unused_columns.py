"""The columns of a log that are not read, where a sample suggests that they should be. This only leads to warnings."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from string import digits

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Input
from pipeline.core.arrays import column, each_distinct, matching
from pipeline.reading.asking import WRITE, quoted
from pipeline.reading.columns import KEY_NAMES, RESPONSE_NAMES, USUAL_NAMES, first_named
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.tabular import roles
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.tabular.roles import ColumnProfile
from pipeline.reading.typing import values

# What a column's name suggests that it holds.
SUGGESTIVE = {
    "duration": r"duration|elapsed|latency|spent|taken|responsetime|timeontask|^rt$|^ms|secs?$|seconds$|time(in)?ms$",
    "timestamp": r"time(?!zone)|date|when|(ted|red|hed|ded)(at|on)$",
    "skills": r"skill|concept|topic|subject|^kcs?|knowledge|objective|standard|competenc|^tag|tags$",
    "course_id": r"^course(name|title|code)$",
    "max_score": r"^(max|maximum|possible|pointspossible|possiblepoints)$",
}
ESSENTIAL = {"learner_id": "learner", "item_id": "question", "correct": "result"}
QUIZ = r"(quiz|test|exam|assessment|assignment)(name|title|id|number|no)?"
ZONE = r"tz|(time)?zone|(utc|tz|timezone)offset"
SECONDS = r".*:\d\d([.,]\d+)?"  # the end of a clock's time
HOLDINGS = {
    "duration": "durations",
    "timestamp": "times",
    "skills": "skills",
    "course_id": "courses",
    "max_score": "maxima",
}


def suggestions(cells: Cells, unused: Sequence[str], found: Collection[str], settings: Input) -> dict[str, str]:
    """For each of ours that was not found, an unused column that may be it."""
    dated = [] if "timestamp" in found else [name for name in unused if roles.holds_times(cells.named(name), settings)]
    suggested, left = {}, [name for name in unused if name not in dated]
    for ours, pattern in SUGGESTIVE.items():
        likely = [name for name in left if re.search(pattern, plain(name))]
        left = [name for name in left if name not in likely]
        if (likely := dated + likely if ours == "timestamp" else likely) and ours not in found:
            suggested[ours] = likely[0]
    return suggested


def advice(ours: str, name: str) -> str:
    unit = ", and input.duration_unit unless they are seconds" if ours == "duration" else ""
    return f"'{name}' may hold {HOLDINGS[ours]}, and is not used. If so, set input.columns.{ours} to it{unit}"


def left_out(mapping: Mapping[str, str], unused: Sequence[str]) -> str:
    """No value shows whether a column is part of a learner's or a question's name, or is the real result."""
    read = ", ".join(f"the {word} is '{mapping[ours]}'" for ours, word in ESSENTIAL.items() if ours in mapping)
    return (
        f"{read}, and no use is made of {quoted(unused)}. If one of those is needed to tell learners or questions "
        f"apart, or holds results, see input.columns and input.questions. {WRITE}"
    )


@dataclass(frozen=True)
class Unused:
    """A log's unused columns, and the remarks that their values call for."""

    cells: Mapping[str, pa.Array]  # by the column's name
    rows: pa.Table  # as they are read without these
    mapping: Mapping[str, str]
    settings: Input

    def remarks(self) -> Iterator[str]:
        if {"timestamp", "order"} & set(self.mapping):
            yield from self._telling_rows_apart()
        if self.settings.file_is_quiz is None and "quiz" not in self.mapping:
            yield from self._telling_questions_apart()
        if "response" not in self.mapping:
            yield from self._other_results()
        yield from self._filling_blanks()
        yield from self._finer_times()
        yield from self._zones()
        yield from self._further_parts()

    def _ours(self, name: str) -> pa.Array:
        return values.text(column(self.rows, name))

    def _telling_rows_apart(self) -> Iterator[str]:
        key = [column(self.rows, name) for name in self.mapping]
        events = _distinct(*key)
        if telling := [name for name, cells in self.cells.items() if _distinct(*key, cells) > events]:
            yield (
                f"some rows differ only in {quoted(telling)}, and count once. If they are different answers, name that "
                "in input.columns.attempt, quiz, learner_id or event_id. If not, add it to input.ignore"
            )

    def _telling_questions_apart(self) -> Iterator[str]:
        items = self._ours("item_id")
        for name, cells in self.cells.items():
            if re.fullmatch(QUIZ, plain(name)) and _distinct(items, cells) > _distinct(items):
                doubt = f"a question's name means the same question for each '{name}'"
                yield f"{doubt}. If not, set input.columns.quiz to it"

    def _other_results(self) -> Iterator[str]:
        """Remarks if an unused column holds responses.

        The column that is read as the result may then be what a question is worth, or its key.
        """
        if not (response := first_named(list(self.cells), RESPONSE_NAMES)):
            return
        doubt = f"'{self.mapping.get('correct')}' is read as the result"
        if "correct" not in self.mapping:
            yield f"its answers have no results. To mark '{response}', set input.columns.response and correct_answer"
        elif key := first_named(list(self.cells), KEY_NAMES):
            chosen, right = (each_distinct(self.cells[one], values.comparable, pa.string()) for one in (response, key))
            scores = ColumnProfile("", self._ours("correct").filter(pc.not_equal(chosen, right))).marks
            if len(scores) and (scores > 0).all():
                yield f"{doubt}, though '{response}' is not always '{key}'. To mark by those, add it to input.ignore"
        elif _are_choices(self.cells[response]) and _are_choices(self._ours("correct")):
            yield f"{doubt}. If it is the key to '{response}', set input.columns.correct_answer to it"

    def _filling_blanks(self) -> Iterator[str]:
        """Remarks if an unused column has values where ours is blank.

        A key may change its name within a file, as when a platform is upgraded.
        """
        for ours in self.mapping.keys() & USUAL_NAMES:
            for name, cells in self.cells.items():
                is_usual = first_named([name], " ".join([ours, *USUAL_NAMES[ours]]))
                if is_usual and self._ours(ours).filter(cells.is_valid()).null_count:
                    yield (
                        f"some rows have '{name}' in the place of {ours}, and it is not used. "
                        "Give them one name or a file of their own, or add it to input.ignore"
                    )

    def _finer_times(self) -> Iterator[str]:
        if plain(self.mapping.get("timestamp", "")) == "date" and not matching(self._ours("timestamp"), ".*:.*").any():
            clocks = [name for name, cells in self.cells.items() if matching(cells, r"(.*[ T])?\d\d?:\d\d.*").any()]
            yield from (advice("timestamp", name) for name in clocks[:1])

    def _further_parts(self) -> Iterator[str]:
        """Remarks on a second column of tags, or one with the AM and PM of a clock."""
        tags = plain(self.mapping.get("skills", "")).rstrip(digits)
        for name, cells in self.cells.items():
            belongs_to = {
                "skills": tags and plain(name).rstrip(digits) == tags,
                "timestamp": matching(cells, r"(?i)[ap]\.?m\.?").sum() * 2 > len(cells),
            }
            for ours in (ours for ours, belongs in belongs_to.items() if belongs and ours in self.mapping):
                yield f"'{name}' is not used. To read it with '{self.mapping[ours]}', list both in input.columns.{ours}"

    def _zones(self) -> Iterator[str]:
        times, zone = self._ours("timestamp"), self.settings.time_zone
        is_local = matching(times, SECONDS + "( ?[AaPp][Mm])?") & ~matching(times, SECONDS + r" ?[+-]\d\d:\d\d")
        for name, cells in self.cells.items():
            if re.fullmatch(ZONE, plain(name)) and pc.not_equal(cells.filter(is_local), zone).true_count:
                yield (
                    f"'{name}' is not used, and times are read in {zone}. "
                    "If they are not, set input.time_zone or give them offsets. If they are, add it to input.ignore"
                )


def _are_choices(cells: pa.Array) -> bool:
    given = set(pc.utf8_lower(pc.unique(cells)).drop_null().to_pylist())
    return bool(given) and given <= values.CHOICES.keys()


def _distinct(*columns: pa.Array) -> int:
    table = pa.table(list(columns), [str(place) for place in range(len(columns))])
    return len(table.group_by(table.column_names, use_threads=False).aggregate([]))
