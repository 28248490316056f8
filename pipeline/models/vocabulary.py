"""The courses, skills and items that a model's parameter arrays are indexed by."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from pipeline.core.events import EVENTS, natural_order
from pipeline.kalman.jit import Array

ITEM = ["course_id", "kind", "item_id"]
QUESTION = ["course_id", "item_id"]
TAGGED_ITEM = [*ITEM, "skills"]
COUNTS = ["uses", "graded", "right", "position_sum"]
# When an item first and last came with a set of tags, in seconds, and how two logs' values combine.
SPAN = {"first_time": "min", "last_time": "max"}
COUNTED = pa.schema(map(EVENTS.field, [*TAGGED_ITEM, "correct", "position"]))
# The concept of items with no tag. No tag holds a "|", so it cannot clash with one.
OVERALL = "|overall|"
# A course or skill has only been tried out if it has at most these many graded answers: to any one question, and
# in all.
TRIAL_TRIES, TRIAL_ANSWERS = 2, 500
SMALLEST_COURSE = 50  # in graded answers. One with no more has only been tried out too.
KEYS = 1 << 52  # `stable_keys` are spread evenly below this


def count_items(events: pd.DataFrame | pa.Table) -> pd.DataFrame:
    """`COUNTS` and `SPAN` for each item and set of tags: all that a vocabulary needs to know of a log."""
    if isinstance(events, pd.DataFrame):
        rows, time = pa.Table.from_pandas(events, COUNTED, preserve_index=False), pa.array(events.time, pa.float64())
    else:
        rows, time = events, pc.divide(events["timestamp"].cast(pa.int64()).cast(pa.float64(), safe=False), 1e6)
    sums = [("position", "count"), ("correct", "count"), ("correct", "sum"), ("position", "sum")]
    sums += [("time", how) for how in SPAN.values()]
    counts = rows.append_column("time", time).group_by(TAGGED_ITEM, use_threads=False).aggregate(sums).to_pandas()
    names = [*COUNTS, *SPAN]
    counts = counts.rename(columns={f"{name}_{how}": ours for (name, how), ours in zip(sums, names, strict=True)})
    counts = counts.fillna({"skills": "", "right": 0}).astype(dict.fromkeys(COUNTS, "int64"))
    return counts[[*TAGGED_ITEM, *names]].sort_values(TAGGED_ITEM, ignore_index=True)


def is_superseded(counts: pd.DataFrame) -> pd.Series:
    """For each row: whether its item stopped coming with these tags before it began to come with others."""
    span = counts.reindex(columns=list(SPAN)).astype(float)
    newest = span.first_time.where(counts.skills != "").groupby([counts[name] for name in ITEM]).transform("max")
    return span.last_time < newest


def stable_keys(*columns: Iterable[str]) -> Array:
    """A number for each row of names, the same in every release. At 52 bits it is exact as a float."""
    digests = (hashlib.sha256("\0".join(names).encode()).hexdigest() for names in zip(*columns, strict=True))
    return np.array([int(digest[:13], 16) for digest in digests], dtype=np.int64)


def concept_name(concept: str) -> str:
    """A concept's name as it reads in a sentence."""
    return "the course overall" if concept == OVERALL else concept.replace("concept|", "concept ").replace("|", ", ")


@dataclass(frozen=True)
class Items:
    """The questions or the resources of a vocabulary, in the order of a model's arrays."""

    frame: pd.DataFrame
    course: Array
    tags: sparse.csr_array  # (items, skills), 1 where tagged

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: str) -> Array:
        return np.asarray(self.frame[name])

    @cached_property
    def keys(self) -> Array:
        """What stored states call each item, since an unseen one's place differs from night to night."""
        return stable_keys(["question"] * len(self), self.frame.course_id, self.frame.item_id)

    @cached_property
    def tag_keys(self) -> Array:
        """A stable key for each item's set of tags."""
        return stable_keys(["tags"] * len(self), self.frame.course_id, self.frame.skills)

    @property
    def mean_position(self) -> Array:
        """Where in their logs learners meet each item."""
        return np.asarray(self.column("position_sum") / np.maximum(self.column("uses"), 1))

    @property
    def first_skill(self) -> Array:
        """Each item's first skill, counted from 1, with 0 for none."""
        return np.where(np.diff(self.tags.indptr) > 0, np.append(self.tags.indices, 0)[self.tags.indptr[:-1]] + 1, 0)

    @property
    def concepts(self) -> list[list[str]]:
        """Each item's tags, or else `OVERALL`, for models whose concepts are the tags themselves."""
        return [_split_tags(tags) or [OVERALL] for tags in self.frame.skills]


@dataclass(frozen=True)
class Vocabulary:
    """A model's courses, skills and items. It grows only at the end, so earlier parameters keep their places.

    An item that was not in the fit has `fitted` false and no counts, and has a row for each set of tags
    that it comes with. So what is predicted for it cannot depend on which other events have arrived.
    """

    courses: list[str] = field(default_factory=list)
    skills: list[tuple[str, str]] = field(default_factory=list)  # (course, name)
    items: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=[*TAGGED_ITEM, *COUNTS, "fitted"]))

    def for_fitting(self, counts: pd.DataFrame) -> "Vocabulary":
        """This vocabulary with the log's items added, and every item's tags and counts set from the log.

        An item that the log lacks keeps its tags.
        """
        current = counts.assign(skills=counts.skills.mask(is_superseded(counts), ""))
        merged = current.groupby(ITEM).agg({"skills": _join_tags} | dict.fromkeys(COUNTS, "sum"))
        known = pd.MultiIndex.from_frame(self.items[ITEM])
        items = merged.reindex(known.append(merged.index[~merged.index.isin(known)]))
        items = items.fillna(dict.fromkeys(COUNTS, 0)).rename_axis(ITEM).reset_index()
        items["skills"] = items.skills.where(items.skills.notna(), self.items.skills)
        return self._with_items(items.assign(fitted=True))

    def for_tracing(self, counts: pd.DataFrame) -> "Vocabulary":
        """This vocabulary with the items that it lacks added as unseen."""
        known = self._rows(counts) >= 0
        if known.all():
            return self
        unseen = counts.loc[~known, TAGGED_ITEM].sort_values(TAGGED_ITEM)
        return self._with_items(pd.concat([self.items, unseen.assign(**dict.fromkeys(COUNTS, 0), fitted=False)]))

    def with_questions(self, counts: pd.DataFrame) -> "Vocabulary":
        """This vocabulary with the log's graded questions that the fit lacked, with their tags but no counts."""
        is_later = (counts.kind == "answer") & (_find(self.items[self.items.uses > 0], counts, ITEM) < 0)
        if not counts.graded[is_later].any():
            return self
        later = Vocabulary().for_fitting(counts[is_later]).items.query("graded > 0")
        items, row = self.items.copy(), _find(self.items, later, ITEM)
        items.loc[row[row >= 0], "skills"] = later.skills[row >= 0].to_numpy()
        return self._with_items(pd.concat([items, later[row < 0].assign(**dict.fromkeys(COUNTS, 0))]))

    def new_families_of(self, questions: Array) -> tuple[Array, Array]:
        """Which courses and skills, of those that are new since the fit, hold the questions at these places.

        One that had only been tried out, as by its teacher, is new. So is every skill of a new course.
        """
        course, tags, graded = self.questions.course, self.questions.tags, self.questions.column("graded")

        def is_tried_out(members: sparse.csr_array) -> Array:
            return np.asarray((members.T @ graded <= TRIAL_ANSWERS) & (members.T @ (graded > TRIAL_TRIES) == 0))

        is_new = is_tried_out(self.question_courses) | (self.question_courses.T @ graded <= SMALLEST_COURSE)
        courses = np.isin(np.arange(len(self.courses)), course[questions]) & is_new
        is_tagged = tags[questions].sum(axis=0) > 0
        return courses, is_tagged & is_tried_out(tags) | courses[self.skill_course]

    def with_new_families_of(self, questions: Array) -> pd.DataFrame:
        """The rows of those questions, and of every item of those courses and skills."""
        courses, skills = self.new_families_of(questions)
        # A skill that the fit met at all has a row for everyone in its course.
        courses[self.skill_course[skills & self.skill_is_fitted]] = True
        kin = (one.frame[courses[one.course] | (one.tags @ skills > 0)] for one in (self.questions, self.resources))
        return pd.concat([self.questions.frame.take(questions), *kin])

    def retagged(self, counts: pd.DataFrame) -> list[str]:
        """The fitted items that come in the log with a tag that they lack here."""
        current = counts[~is_superseded(counts)]
        both = current.merge(self.items, on=ITEM, suffixes=("", "_fitted")).query("skills != skills_fitted")
        rows = zip(both.item_id, both.skills, both.skills_fitted, strict=True)
        return sorted({item for item, new, known in rows if set(_split_tags(new)) - set(_split_tags(known))})

    def locate(self, events: pd.DataFrame) -> Array:
        """Each event's place among the questions or the resources; −1 for any other kind."""
        place = np.append(self.items.groupby("kind").cumcount().to_numpy(), -1)
        return np.asarray(place[self._rows(events)], dtype=np.int32)

    @cached_property
    def questions(self) -> Items:
        return self._of_kind("answer")

    @cached_property
    def resources(self) -> Items:
        return self._of_kind("resource")

    @cached_property
    def question_concepts(self) -> sparse.csr_array:
        """(questions, skills and then courses). An untagged question counts toward its course."""
        questions = self.questions
        untagged = np.flatnonzero(np.diff(questions.tags.indptr) == 0)
        shape = len(questions), len(self.courses)
        overall = sparse.csr_array((np.ones(len(untagged)), (untagged, questions.course[untagged])), shape)
        return sparse.hstack([questions.tags, overall], format="csr")

    @cached_property
    def question_courses(self) -> sparse.csr_array:
        """(questions, courses), 1 where a question is in a course."""
        return sparse.eye_array(len(self.courses), format="csr")[self.questions.course]

    @cached_property
    def skill_course(self) -> Array:
        return self.course_index([course for course, _ in self.skills])

    @cached_property
    def skill_is_fitted(self) -> Array:
        return np.asarray(sum(items.tags.T @ items.column("uses") for items in (self.questions, self.resources)) > 0)

    @cached_property
    def course_uses(self) -> Array:
        return np.bincount(self.course_index(self.items.course_id), self.items.uses, len(self.courses))

    @cached_property
    def course_has_overall(self) -> Array:
        """Whether the fit met untagged questions in the course, or no skill at all."""
        questions, courses = self.questions, np.arange(len(self.courses))
        untagged = (questions.column("skills") == "") & (questions.column("uses") > 0)
        return np.isin(courses, questions.course[untagged]) | ~np.isin(courses, self.skill_course[self.skill_is_fitted])

    def course_index(self, course_ids: Iterable[str]) -> Array:
        return np.asarray(pd.Index(self.courses, dtype=object).get_indexer(list(course_ids)), dtype=np.int32)

    def _rows(self, events: pd.DataFrame) -> Array:
        """Each event's row of `items`, or −1."""
        fitted = self.items[self.items.fitted.astype(bool)]
        row = _find(fitted, events, ITEM)
        if (row < 0).any():
            unseen = events.loc[row < 0, TAGGED_ITEM].astype(object).fillna({"skills": ""})
            found = _find(self.items[len(fitted) :], unseen, TAGGED_ITEM)
            row[row < 0] = np.where(found < 0, -1, found + len(fitted))
        return row

    def _with_items(self, items: pd.DataFrame) -> "Vocabulary":
        items = items.astype(dict.fromkeys(COUNTS, "int64") | {"fitted": bool}).reset_index(drop=True)
        tagged = {
            (course, tag)
            for course, tags in zip(items.course_id, items.skills, strict=True)
            for tag in _split_tags(tags)
        }
        new_skills = sorted(tagged - set(self.skills), key=lambda skill: (natural_order(skill[1]), skill))
        new_courses = sorted(set(items.course_id) - set(self.courses))
        return Vocabulary(self.courses + new_courses, self.skills + new_skills, items)

    def _of_kind(self, kind: str) -> Items:
        frame = self.items[self.items.kind == kind].reset_index(drop=True)
        index = {skill: place for place, skill in enumerate(self.skills)}
        rows = [
            [index[course, tag] for tag in _split_tags(tags)]
            for course, tags in zip(frame.course_id, frame.skills, strict=True)
        ]
        skills = np.array([skill for row in rows for skill in row], dtype=np.int32)
        offsets = np.cumsum([0, *map(len, rows)], dtype=np.int32)
        tags = sparse.csr_array((np.ones(len(skills)), skills, offsets), shape=(len(frame), len(index)))
        return Items(frame, self.course_index(frame.course_id), tags)


def _split_tags(tags: str) -> list[str]:
    return tags.split("|") if tags else []


def _join_tags(tag_sets: Iterable[str]) -> str:
    return "|".join(sorted({tag for tags in tag_sets for tag in _split_tags(tags)}))


def _find(table: pd.DataFrame, rows: pd.DataFrame, key: list[str]) -> Array:
    """The place in `table` of each of `rows`, or −1."""
    wanted, offered = np.zeros(len(rows), np.int64), np.zeros(len(table), np.int64)
    for name in key:  # Each column is one digit of a number, with 0 for a value that the table lacks.
        known = pd.Index(table[name].unique())
        wanted = wanted * (len(known) + 1) + known.get_indexer(rows[name]) + 1
        offered = offered * (len(known) + 1) + known.get_indexer(table[name]) + 1
    return np.asarray(pd.Index(offered).get_indexer(wanted), dtype=np.int64)
