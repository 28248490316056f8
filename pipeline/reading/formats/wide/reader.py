"""Wide tables, with an attempt in each row and a group of columns for each question. A cell becomes a row.

Settings say what the columns are. A format only proposes some, from the header or from the values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Input
from pipeline.core.arrays import (
    amended,
    column,
    digests,
    each_distinct,
    first_reason,
    holds,
    joined,
    only,
    places,
    stacked,
    with_columns,
)
from pipeline.reading.asking import Settings, quoted
from pipeline.reading.columns import REPORT, listed
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.tabular import meanings, patterns
from pipeline.reading.formats.tabular.layouts import MALFORMED, Cells
from pipeline.reading.formats.tabular.patterns import QUESTION
from pipeline.reading.formats.tabular.reader import NO_LEARNER, TableReader, where, with_dates
from pipeline.reading.formats.wide import attempts, groups, marks
from pipeline.reading.formats.wide.groups import OF_A_ROW, Groups, Question
from pipeline.reading.typing import values
from pipeline.reading.typing.spellings import Facts

NOT_ANSWERED, NO_OUTCOME, IGNORED = "not answered", "no outcome", "in input.ignore"
LEARNER, TIME = "input.columns.learner_id", "input.columns.timestamp"
UNTITLED = "Untitled question"
HIGHEST = "highest mark of "  # With a question's name after it, this is the fact of its highest mark.
# A question's text may be a whole page. A longer name is cut, and ends in a digest.
LONGEST_NAME = 500
DIGEST_ROOM = 33  # for "…" and an MD5 digest
SHORT_DIGEST = 8
MOST_LISTED = 40  # the questions whose highest marks a warning lists


@dataclass(frozen=True)
class Wide(TableReader):
    role: ClassVar[str] = REPORT
    combine_by = "learner_id"
    gives_points = True

    groups: Groups = field(default=Groups())
    settings: Input = field(default=Input(), compare=False)  # the proposed ones, under those that were given
    lacks_maxima: bool = False  # so that the highest marks stand for any that are not given
    doubts: tuple[str, ...] = ()  # the choices that nothing could check
    marked: tuple[str, ...] = ()  # of an export: a short digest of each question that has marks in its sample

    def with_settings(self, proposed: Settings, given: Input) -> Self:
        """This reader under the given settings, with the proposed ones where those say nothing.

        A given column that this file lacks is meant for another file, and gives way to the proposed one.
        """
        names = groups.labels(self.layout.names)
        lacking = {
            ours: theirs
            for ours, theirs in given.columns
            if theirs and QUESTION not in "".join(theirs) and not groups.places_of(theirs, names)
        }
        given = given.model_copy(update={"columns": given.columns.model_copy(update=dict.fromkeys(lacking))})
        if given.learner_from_row or given.columns.learner_id:
            proposed = {key: value for key, value in proposed.items() if "learner" not in key}
        if patterns.places(given.ignore, names) & set(groups.places_of(proposed.get(TIME), names)):
            proposed = {key: value for key, value in proposed.items() if key != TIME}
        if given.max_score:
            proposed = {key: value for key, value in proposed.items() if key != "input.max_scores"}
        settings = meanings.overlaid(given, proposed)
        doubts = tuple(f"it has no column {quoted(listed(lacking[ours]))}" for ours in OF_A_ROW if ours in lacking)
        lacks_maxima = "highest" in (settings.max_scores, proposed.get("input.max_scores"))
        found = Groups.of(names, settings)
        return replace(self, groups=found, settings=settings, lacks_maxima=lacks_maxima, doubts=doubts)

    def doubting(self, *doubts: str) -> Self:
        return replace(self, doubts=(*self.doubts, *doubts))

    @classmethod
    def combined(cls, rows: pa.Table) -> pa.Table:
        return attempts.numbered(rows)

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        shared = {ours: cells.joined(some, ours) for ours, some in self.groups.shared}
        if "learner_id" not in shared or self.settings.learner_from_row:
            shared["learner_id"] = pa.repeat(file.stem, len(cells))
        records = self._judged(cells, shared["learner_id"])
        is_attempt = holds(pc.and_(column(records, "skip").is_null(), column(records, "problem").is_null()))
        shared |= self._telling_apart(cells, shared, file)

        count = len(self.groups.questions)
        record, question = np.repeat(np.flatnonzero(is_attempt), count), np.tile(np.arange(count), is_attempt.sum())
        own = stacked(self._of_question(one, cells) for one in self.groups.questions).take(
            question * len(cells) + record
        )
        block, row = (part.to_numpy()[record] for part in records["place"].combine_chunks().flatten())
        answers = {ours: given.take(record) for ours, given in with_dates(shared).items()}
        answers |= {
            name: pc.coalesce(column(own, name), answers.get(name, column(own, name))) for name in own.column_names
        }
        answers |= {
            "place": places(block, row * count + question),
            "column": pa.array(question),
            "item_id": _told_apart(answers["item_id"], record),
            "role": pa.repeat(self.role, len(record)),
        }
        rows = meanings.applied(pa.table(answers), self.settings, file)
        skip = pc.coalesce(where(self._is_ignored(answers["item_id"]), IGNORED), self._passed_over(rows))
        return stacked([with_columns(rows, skip=skip), records.filter(~is_attempt)])

    def unprefixed(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        """The rows, with questions named as settings name them: without their quiz."""
        shared = tuple(pair for pair in self.groups.shared if pair[0] != "quiz")
        settings = self.settings.model_copy(update={"file_is_quiz": False})
        return replace(self, settings=settings, groups=replace(self.groups, shared=shared)).as_written(
            cells, file, config
        )

    def noting_marked(self, cells: Cells, file: LogFile, config: Config) -> Self:
        rows = self.unprefixed(cells, file, config)
        names = column(rows, "item_id").filter(holds(pc.equal(column(rows, "skip").fill_null(IGNORED), IGNORED)))
        found = pc.utf8_slice_codeunits(digests(pc.unique(names).drop_null()), 0, SHORT_DIGEST)
        return replace(self, marked=tuple(sorted(found.to_pylist())))

    @property
    def goes_by_file_name(self) -> bool:
        shared = dict(self.groups.shared)
        is_its_quiz = "quiz" not in shared and (self.settings.file_is_quiz or "timestamp" not in shared)
        return is_its_quiz or "learner_id" not in shared or self.settings.learner_from_row

    @property
    def duration_unit(self) -> str | None:
        return self.settings.duration_unit or meanings.unit_named(" ".join(listed(self.settings.columns.duration)))

    def is_summary(self, cells: Cells, learner: pa.Array) -> np.ndarray:
        return meanings.is_among(learner, self.settings.summary_rows) | (
            holds(learner.is_null()) & ("" in (self.settings.summary_rows or ()))
        )

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        facts = super().survey(batch, file, config)
        if not self.lacks_maxima:
            return facts
        rows = self.unprefixed(self.layout.cells(batch), file, config)
        rows = rows.filter(pc.and_(column(rows, "skip").is_null(), values.text(column(rows, "learner_id")).is_valid()))
        given = pa.table({"item": column(rows, "item_id"), "mark": marks.number(column(rows, "correct"))}).drop_null()
        highest = given.group_by("item", use_threads=False).aggregate([("mark", "max")]).to_pylist()
        return facts | {(HIGHEST + row["item"], repr(row["mark_max"])) for row in highest}

    def is_in_doubt(self, sampled: Facts) -> bool:
        return self.lacks_maxima or super().is_in_doubt(sampled)

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        reader = super().resolved(facts, all_facts, file, config)
        if not self.lacks_maxima:
            return reader
        given = self.settings.max_scores if isinstance(self.settings.max_scores, dict) else {}
        seen = sorted((float(mark), fact.removeprefix(HIGHEST)) for fact, mark in facts if fact.startswith(HIGHEST))
        highest = {name: mark for mark, name in seen if name not in given}
        above_one = {name: mark for name, mark in highest.items() if mark > 1}
        reader = replace(reader, settings=self.settings.model_copy(update={"max_scores": above_one | given or None}))
        scored = {name: mark for name, mark in highest.items() if mark}
        if scored and config.input.max_scores != "highest":
            listing = ", ".join(
                f"{quoted([name])} {max(mark, 1):g}" for name, mark in sorted(scored.items())[:MOST_LISTED]
            )
            reader = reader.doubting(
                f"it has no maxima, so the highest marks stand for them: {listing}. See input.max_scores"
            )
        if unscored := sorted(name for name, mark in highest.items() if mark == 0):
            reader = reader.doubting(
                f"no one has a point for {quoted(unscored)}. If not marked, add it to input.ignore"
            )
        return reader

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        """The rows with durations in seconds, and with a report's marks clipped to between 0 and their maximum.

        In a platform's report, a penalty or a bonus takes a mark past its bounds.
        """
        rows = with_columns(rows, duration=meanings.in_seconds(column(rows, "duration"), self.duration_unit))
        if self.role != REPORT or self.lacks_maxima:
            return rows
        given, maximum = column(rows, "correct"), values.number(column(rows, "max_score"))
        bounded = pc.max_element_wise(
            pc.min_element_wise(values.number(given), maximum, skip_nulls=False), 0.0, skip_nulls=False
        )
        return with_columns(rows, correct=pc.coalesce(bounded.cast(pa.string()), given))

    def mapping(self) -> Mapping[str, str]:
        names, questions = groups.labels(self.layout.names), self.groups.questions
        first, last = (questions[end].name or names[questions[end].marks[0]] for end in (0, -1))
        found = {ours: " and ".join(names[place] for place in some) for ours, some in self.groups.shared}
        cells = {"response" if one.holds_responses else "correct": "their cells" for one in questions}
        learner = "its row" if self.settings.learner_from_row else found.get("learner_id", "the file's name")
        found = (
            {"learner_id": learner, "item_id": f"the {len(questions)} columns for '{first}' to '{last}'"}
            | cells
            | found
        )
        patterns = {ours: getattr(self.settings.columns, ours) for one in questions for ours, _ in one.others}
        return (
            found | {ours: " and ".join(listed(theirs)) for ours, theirs in patterns.items()} | {"learner_id": learner}
        )

    def unused(self) -> list[str]:
        used = {self.layout.names[place] for place in self.groups.used}
        return [name for name in self.layout.names if name not in used]

    def remarks(self, *, has_tags: bool) -> list[str]:
        return [*super().remarks(has_tags=has_tags), *self.doubts]

    def chosen(self) -> Settings:
        return super().chosen() | meanings.unusual(self.settings)

    def _judged(self, cells: Cells, learner: pa.Array) -> pa.Table:
        """The records, with any reason to skip or reject one. Some exports cut short the row of one who was absent."""
        problem = column(cells.records, "problem")
        first_mark = min(place for one in self.groups.questions for place in one.marks)
        is_absent = holds(pc.equal(problem, MALFORMED)) & (cells.widths <= first_mark) & (cells.widths > 2)
        is_summary = holds(problem.is_null()) & self.is_summary(cells, learner)
        skip = pc.coalesce(column(cells.records, "skip"), where(is_summary, NO_LEARNER), where(is_absent, NOT_ANSWERED))
        return with_columns(cells.records, skip=skip, problem=only(problem, ~is_absent), learner_id=learner)

    def _telling_apart(self, cells: Cells, shared: Mapping[str, pa.Array], file: LogFile) -> dict[str, pa.Array]:
        """The columns by which `attempts.numbered` tells records apart.

        A record that is repeated with its time is a copy. With no time, it is another attempt.
        """
        block, row = (part.cast(pa.string()) for part in cells.records["place"].combine_chunks().flatten())
        found = {"record": joined([block, row], " ")}
        if self.settings.learner_from_row:
            found["is_nameless"] = pa.repeat("", len(cells))
        elif "timestamp" in shared:
            every = joined([cells.at(place).fill_null("") for place in sorted(self.groups.used)], "\x1f")
            content = digests(pc.coalesce(column(cells.records, "raw"), every))
            found["record"] = pc.if_else(shared["timestamp"].is_valid(), content, found["record"])
        if self.role == REPORT:
            # A report may be downloaded again. Any other table is known by its file's number.
            found["origin"] = pa.repeat("" if "quiz" in shared else file.stem, len(cells))
        return found

    def _of_question(self, question: Question, cells: Cells) -> pa.Table:
        *overriding, last = (values.text(cells.at(place)) for place in question.marks)
        cell = pc.coalesce(*(only(one, marks.number(one).is_valid()) for one in overriding), last, *overriding)
        cell = marks.given(cell, self.settings)
        own = {ours: cells.joined(some, ours) for ours, some in question.others}
        own["item_id"] = own.get("item_id", pa.repeat(question.name or UNTITLED, len(cells))).fill_null(question.name)
        if question.holds_responses:
            return pa.table(own | {"response": cell})
        mark, out_of = marks.split(cell)
        stated = pa.repeat(pa.scalar(question.max_score, pa.string()), len(cells))
        own |= {"correct": mark, "max_score": pc.coalesce(out_of, own.get("max_score", stated), stated)}
        if self.settings.cells is None and (is_either := marks.could_be_chosen(cell)).any():
            own["response"] = only(cell, is_either)
        return pa.table(own)

    def _is_ignored(self, names: pa.Array) -> np.ndarray:
        """Which questions input.ignore names. A platform's are left out by name too, since each has several columns."""
        distinct = pc.unique(names).to_pylist() if self.settings.ignore and self.role == REPORT else []
        ignored = [distinct[place] for place in patterns.places(self.settings.ignore, distinct)]
        return holds(pc.is_in(names, pa.array(ignored, pa.string())))

    def _passed_over(self, rows: pa.Table) -> pa.Array:
        mark = column(rows, "correct")
        is_ungraded = pc.and_(pc.invert(pc.match_substring_regex(mark, r"\d")), values.verdict(mark).is_null())
        is_worthless = pc.equal(values.number(column(rows, "max_score")), 0)
        return first_reason(
            {
                NOT_ANSWERED: pc.and_(mark.is_null(), column(rows, "response").is_null()),
                NO_OUTCOME: pc.or_kleene(is_worthless, pc.and_(is_ungraded, self.role == REPORT)),
            }
        )


def is_report(reader: Reader) -> bool:
    """Whether it reads a platform's export, each of which says anew how things stand."""
    return isinstance(reader, Wide) and reader.role == REPORT


def _told_apart(names: pa.Array, record: Sequence[int] | np.ndarray) -> pa.Array:
    """The questions' names, shortened, and with "(2)" and so on where one row has several of the same name."""

    def shortened(long: pa.Array) -> pa.Array:
        return joined([pc.utf8_slice_codeunits(long, 0, LONGEST_NAME - DIGEST_ROOM), digests(long)], "…")

    names = amended(names, holds(pc.greater(pc.utf8_length(names), LONGEST_NAME)), shortened)
    cells = pd.DataFrame({"record": record, "name": names.dictionary_encode().indices.to_numpy()})
    turn = pa.array(cells.groupby(["record", "name"]).cumcount() + 1)
    if not pc.greater(turn, 1).true_count:
        return names
    numbers = each_distinct(only(turn, pc.greater(turn, 1)), "({})".format, pa.string())
    # Another question may already be called so.
    return _told_apart(joined([names, numbers], " "), record)
