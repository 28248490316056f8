"""The settings that a wide table's values suggest, with whatever in them a person should check."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.config import Input
from pipeline.reading.asking import WRITE, Settings, Unsure, quoted
from pipeline.reading.columns import KEY_NAMES, LAST_NAMES, find_columns, first_named, name_halves
from pipeline.reading.formats.tabular import patterns, roles, unused_columns
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.tabular.roles import ColumnProfile
from pipeline.reading.formats.wide import groups, questions, summaries
from pipeline.reading.formats.wide.groups import Groups, Question

LEARNER_NAMES = "id person_id email email_address name"
KEY_ROWS = KEY_NAMES + " correct correct_answers answer answers solution solutions mark_scheme"


@dataclass(frozen=True)
class Guess:
    cells: Cells  # of a sample
    file: str
    given: Input

    @cached_property
    def names(self) -> tuple[str, ...]:
        return groups.labels(self.cells.names)

    @property
    def shown(self) -> str:
        return f"Its columns are {quoted(self.names)}."

    @property
    def shown_learner(self) -> str:
        return quoted(self.names[place] for place in self.learner)

    @cached_property
    def columns(self) -> list[ColumnProfile]:
        return ColumnProfile.all_of(self.cells, self.given)

    @cached_property
    def free(self) -> list[int]:
        """The columns of which the settings say nothing. A separator at the end of each line makes none."""
        said = patterns.places(self.given.ignore, self.names) | Groups.of(self.names, self.given).used
        present = [place for place, name in enumerate(self.cells.names) if name or len(self.columns[place].filled)]
        return [place for place in present if place not in said]

    @cached_property
    def shared(self) -> dict[str, tuple[int, ...]]:
        """The columns with a usual name for what holds for a whole row, unless their values say otherwise."""
        fits = {
            "learner_id": lambda one: True,
            "timestamp": lambda one: not one.holds_shares or not one.highest,
            "date": lambda one: roles.holds_times(one.filled, self.given),
            "course_id": lambda one: not one.holds_shares,
            "attempt": lambda one: one.holds_marks and not (one.marks == 0).any(),
        }
        named = find_columns(self._free_names, Input().columns, self.file, only=fits)
        found = {ours: groups.places_of(theirs, self.names) for ours, theirs in named.items()}
        found = {ours: some for ours, some in found.items() if fits[ours](self.columns[some[0]])}
        if (
            "timestamp" in found
            and "date" not in found
            and not roles.holds_times((time := self.columns[found["timestamp"][0]]).cells, self.given)
        ):
            found = {ours: some for ours, some in found.items() if ours != "timestamp" or not time.holds_marks}
        return found | dict(Groups.of(self.names, self.given).shared)

    @cached_property
    def learner(self) -> list[int]:
        if "learner_id" in self.shared or self.given.learner_from_row:
            return list(self.shared.get("learner_id", ()))
        found = self._telling_rows_apart()
        if len(found) != 1 or not self.columns[found[0]].holds_words:
            return found
        # In a small class, either half of the names may tell them all apart.
        halves = sorted(map(self.names.index, name_halves(self._free_names)))
        return halves if found[0] in halves else found + self._last_name_after(found[0])

    def _last_name_after(self, place: int) -> list[int]:
        return [place + 1] if place + 1 in self.free and first_named([self.names[place + 1]], LAST_NAMES) else []

    @property
    def _free_names(self) -> list[str]:
        return [self.names[place] for place in self.free]

    def _telling_rows_apart(self) -> list[int]:
        others = [place for place in self.free if (place,) not in self.shared.values()]
        series = {
            place for some in questions.families(dict(enumerate(self.columns))).values() for place in some.values()
        }
        likely = [place for place in others if not self._is_marked(place) and place not in series]
        marked = [place for place in others if place not in likely]
        # Under a row of totals, no column seems to hold points.
        first_mark = min([place for place in marked if self.columns[place].holds_points] or marked, default=0)
        leading = [place for place in likely if place < first_mark]
        if usual := first_named([self.names[place] for place in others], LEARNER_NAMES):
            first = self.names.index(usual)
            return roles.learner_among(sorted({first, *(leading if first < first_mark else likely)}), self.cells, first)
        if self.given.learner_from_file:
            return []
        unique = [place for place in likely if self.columns[place].distinct == len(self.cells)]
        return roles.learner_among(leading, self.cells) or roles.learner_among(unique, self.cells)

    @cached_property
    def labels(self) -> list[str]:
        return list(self.cells.joined(self.learner).fill_null("").to_pylist())

    @cached_property
    def candidates(self) -> list[int]:
        taken = {*self.learner, *(place for some in self.shared.values() for place in some)}
        asked = [one.marks[0] for one in Groups.of(self.names, self.given).questions]
        return [place for place in asked or self.free if place not in taken]

    @cached_property
    def other_rows(self) -> summaries.Summaries:
        """The rows that are no learners. Where the settings list some, any others are only doubted."""
        found, listed = self._seeming_summaries, self.given.summary_rows
        if listed is None:
            return found
        return summaries.Summaries([], [row for row in found.rows if listed and self.labels[row] not in listed])

    @cached_property
    def _seeming_summaries(self) -> summaries.Summaries:
        if not self.learner or not self.labels:
            return summaries.Summaries([], [])
        # The rows at either end may be what is sought.
        is_inner = np.ones(len(self.labels), bool)
        is_inner[:1] = is_inner[max(len(is_inner) - 3, 4) :] = len(is_inner) < 4
        inner = {place: self.columns[place].rows(is_inner) for place in self.candidates}
        likely = self.candidates if self.given.questions else questions.chosen(inner, self.given)
        marked = [one.marks for place in likely if (one := self.columns[place]).holds_marks]
        return summaries.found_in(np.array(marked).reshape(len(marked), len(self.labels)).T, self.labels)

    @cached_property
    def is_body(self) -> np.ndarray:
        """Which rows are learners', and not summaries."""
        is_listed = np.isin(self.labels, self.given.summary_rows or [])
        return np.asarray(~is_listed & ~np.isin(np.arange(len(self.cells)), self.other_rows.rows))

    @cached_property
    def body(self) -> list[ColumnProfile]:
        return [one.rows(self.is_body) for one in self.columns]

    @cached_property
    def chosen(self) -> list[int]:
        columns = {place: self.body[place] for place in self.candidates}
        return self.candidates if self.given.questions else questions.chosen(columns, self.given)

    @property
    def asked(self) -> list[ColumnProfile]:
        return [self.body[place] for place in self.chosen]

    def seems_wide(self) -> bool:
        """Whether the table has a column for each question.

        A log with a row for each answer has ids that repeat, and few columns of marks.
        """
        is_numbered = sum(questions.is_numbered(one.name) for one in self.asked) > 1
        if len(self.chosen) < 2 or (len(self.chosen) * 3 < len(self.candidates) and not is_numbered):
            return False
        if not self.learner:
            return is_numbered or len(self.chosen) == len(self.candidates)
        if not roles.names_learners(self.cells.joined(self.learner).filter(self.is_body)):
            return is_numbered and len(self.chosen) > 2
        if is_numbered or len(self.chosen) > 3 or "learner_id" in self.shared or self.body[self.learner[0]].holds_words:
            return True
        # What tells its rows apart may only count them.
        others = [place for place in self.candidates if not self.body[place].holds_points]
        return not roles.repeating_pair(self.body, [place for place in others if self.body[place].distinct > 2])

    def proposed(self) -> Settings:
        if not self.learner and not (self.given.learner_from_row or self.given.learner_from_file):
            raise roles.no_learner(self.file, self.names)
        shared = self.shared | ({"learner_id": tuple(self.learner)} if self.learner else {})
        found: Settings = {
            f"input.columns.{ours}": self.names[some[0]] if len(some) == 1 else [self.names[place] for place in some]
            for ours, some in shared.items()
        }
        return found if self.given.questions else found | self._questions()

    def no_questions(self) -> Unsure:
        doubt = f"{self.file}: nothing shows which of its columns are questions. {self.shown}"
        filled = [one for place in self.free if place not in self.learner and len((one := self.body[place]).filled)]
        hint = " If its cells hold words, see input.right_words, input.wrong_words and input.cells."
        return Unsure(doubt + hint, {"input.questions": [one.name for one in filled]} if filled else {})

    def require_maxima(self, found: Groups, settings: Input) -> None:
        def lacks_maximum(one: Question) -> bool:
            is_listed = settings.max_scores == "highest" or one.name in (settings.max_scores or {})
            is_stated = one.max_score or "max_score" in dict(one.others + found.shared)
            return not (is_listed or is_stated or one.holds_responses) and self.body[one.marks[0]].highest > 1

        if settings.max_score or not (lacking := list(filter(lacks_maximum, found.questions))):
            return
        doubt = (
            f"{self.file}: the marks of {quoted(one.name for one in lacking)} go above 1, and nothing says what they "
            "are out of. Give input.max_score, or input.max_scores for each. A column that is no question belongs in "
            "input.ignore, and a code for no answer in input.missing. For chosen answers set input.cells to responses."
        )
        raise Unsure(doubt, self._for_maxima(lacking, found))

    def doubts(self, found: Groups) -> list[str]:
        doubts, names = [], self.names
        left_out = [names[place] for place in self.free if place not in found.used]
        if not self.given.questions:
            asked = [
                names[one.marks[0]] + (f", out of {one.max_score}" if one.max_score else "") for one in found.questions
            ]
            learner = f"the learner is {self.shown_learner}, " if self.learner else ""
            rest = f"{quoted(left_out)} {'is' if len(left_out) == 1 else 'are'}" if left_out else "no column is"
            doubts.append(
                f"it is read as a wide table: {learner}the questions are {quoted(asked)}, and {rest} left out. {WRITE}"
            )
        else:
            doubts += self._doubts_of_settings(found)
        if self.given.summary_rows is None and (keys := [one for one in self.labels if first_named([one], KEY_ROWS)]):
            doubts.append(f"{quoted(keys)} may be the key, and is read as a learner. If so, set input.summary_rows")
        if doubtful := [self.labels[row] for row in self.other_rows.doubtful]:
            doubts.append(
                f"{quoted(doubtful)} may be an average or a row of maxima, and is read as a learner. "
                "If so, set input.summary_rows"
            )
        given, stated = self.given.max_scores, self._maxima_in_first_row()
        if isinstance(given, dict) and (other := [name for name in stated if given.get(name) != stated[name]]):
            doubts.append(f"its row '{self.labels[0]}' has other maxima for {quoted(other)} than input.max_scores")
        return doubts

    def _doubts_of_settings(self, found: Groups) -> list[str]:
        doubts, left = [], [self.body[place] for place in self.free if place not in found.used]
        # Typed answers look like any other text.
        is_typed = self.given.cells == "responses" and bool(self.given.questions)
        if marked := [
            one.name for one in left if len(one.filled) and (is_typed or one.holds_marks or one.holds_letters)
        ]:
            doubts.append(
                f"{quoted(marked)} may be questions, and are left out. Add them to input.questions or input.ignore"
            )
        if "timestamp" not in self.shared:
            dated = [one.name for one in left if len(one.filled) and roles.holds_times(one.filled, self.given)]
            doubts += [unused_columns.advice("timestamp", name) for name in dated[:1]]
        totals = [self.names[place] for place in sorted(questions.totals({at: self.body[at] for at in self.chosen}))]
        if totals := [name for name in totals if name not in (self.given.questions or ())]:
            doubts.append(f"{quoted(totals)} may be a total, and is read as a question. If so, add it to input.ignore")
        if self.learner and not groups.places_of(self.given.columns.learner_id, self.names):
            doubts.append(f"the learner is {self.shown_learner}. If not, set input.columns.learner_id")
        return doubts

    def _is_marked(self, place: int) -> bool:
        """Whether a column holds marks or chosen answers.

        A first column of numbers may be ids, and so may any column of long ones.
        """
        one = self.columns[place]
        is_first = place == 0 and not one.holds_shares and not questions.Stated.of(one.name)
        return (one.holds_marks or one.holds_letters) and not (is_first or one.holds_ids)

    def _questions(self) -> Settings:
        columns = {place: self.body[place] for place in self.candidates}
        if paired := questions.paired_maxima(columns, self.chosen):
            marks, maxima = paired
            taken = patterns.places(paired, self.names)
            found: Settings = {"input.questions": [marks], "input.columns.max_score": maxima}
        else:
            stated = questions.maxima_in_headers(self.asked)
            listed = [one.pattern if one else column.name for one, column in zip(stated, self.asked, strict=True)]
            taken, found = set(self.chosen), {"input.questions": list(dict.fromkeys(listed))}
            if not any(stated) and (in_first_row := self._maxima_in_first_row()):
                found["input.max_scores"] = in_first_row
        kept = {self.names[place] for place in taken}
        ignored = [self.names[place] for place in self.candidates if self.names[place] not in kept]
        return found | ({"input.ignore": ignored} if ignored else {})

    def _maxima_in_first_row(self) -> dict[str, float]:
        if self.is_body[:1].all():
            return {}
        maxima = {self.names[place]: float(self.columns[place].marks[0]) for place in self.chosen}
        is_above = all(maxima[one.name] >= max(one.highest, 1) and maxima[one.name] % 0.5 == 0 for one in self.asked)
        is_sum = all(maxima[one.name] == np.nansum(one.marks) for one in self.asked)
        return maxima if is_above and not is_sum and max(maxima.values(), default=0) > 1 else {}

    def _for_maxima(self, lacking: list[Question], found: Groups) -> Settings:
        """The settings to suggest for questions whose marks go above 1 with no maximum.

        A stray 9 or 99 is a code. A series of large numbers beside one of marks is of times, or the like.
        """
        columns = {one.marks[0]: self.body[one.marks[0]] for one in lacking}
        above = np.unique(np.concatenate([one.marks[one.marks > 1] for one in columns.values()]))
        if len(above) <= 2 and all(set(f"{mark:g}") <= set("789") for mark in above):
            return {"input.missing": [f"{mark:g}" for mark in above]}
        series = questions.families({one.marks[0]: self.body[one.marks[0]] for one in found.questions})
        sound = [some.keys() for some in series.values() if not columns.keys() & set(some.values())]
        beside = {
            pattern: some
            for pattern, some in series.items()
            if set(some.values()) <= set(columns) and some.keys() in sound
        }
        if {place for some in beside.values() for place in some.values()} == set(columns):
            return {"input.ignore": [pattern.replace(patterns.QUESTION, "*") for pattern in beside]}
        return {"input.max_scores": {one.name: self.body[one.marks[0]].highest for one in lacking}}
