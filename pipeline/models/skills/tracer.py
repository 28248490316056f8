"""One set of `skills` parameters, made ready to trace blocks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from pipeline.kalman.jit import Array
from pipeline.legacy import skills_rules
from pipeline.models.blocks import Block
from pipeline.models.mastery.quizzes import Correction, interval
from pipeline.models.protocol import Knowledge, Trace
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import pattern_weights, patterns, quiz, smoother
from pipeline.models.skills import sites as s
from pipeline.models.skills.parameters import QUESTION_SPREAD, SKILL_SPREAD, SkillsParameters, as_of_the_fit
from pipeline.models.vocabulary import Vocabulary, stable_keys


class Tracer:
    def __init__(
        self,
        vocabulary: Vocabulary,
        parameters: SkillsParameters,
        system: f.System,
        quiz_shares: sparse.csr_array,
        usual_break: Array,
        to_come: Array,
        question_weight: Array,
        correction: Correction,
    ) -> None:
        self.parameters, self.system, self.correction = parameters, system, correction
        self.patterns = pattern_weights.as_patterns(vocabulary.questions, parameters)
        self.syllabus = _syllabus(vocabulary)
        questions = as_of_the_fit(parameters)
        self.mean_difficulty = _mean_difficulty(vocabulary, parameters, question_weight, questions[:, 1])
        level = _course_levels(vocabulary, question_weight, questions[:, 1])
        last_bands = _questions_to_come(vocabulary, parameters, quiz_shares, to_come, level, self.mean_difficulty)
        self.quiz = quiz.build(quiz_shares, questions, last_bands, usual_break)
        # Stored states name their sites by keys, since an unseen item's place differs from night to night.
        skills = vocabulary.skills
        skill_keys = stable_keys(
            ["skill"] * len(skills), (course for course, _ in skills), (name for _, name in skills)
        )
        self.site_keys = np.concatenate([np.arange(s.FIRST_SKILL_SITE), skill_keys, vocabulary.questions.keys])
        distinct_keys, self.key_sites = np.unique(self.site_keys, return_index=True)
        self.distinct_keys = pd.Index(distinct_keys)

    def trace(self, block: Block, start: Sequence[Array | None], marked: Array, continuing: Array | None) -> Trace:
        marks = _unmarked(block)
        marks.ends_session[marked] = True
        marks.continues_session[:] = False if continuing is None else continuing
        concepts = np.diff(self.syllabus.offsets)[block.course]
        latest = smoother.blank_rows(concepts.sum(), smoothed=False)
        room = f.visits_by_event(block, self.system).sum() + concepts[marks.continues_session].sum()
        smoothed = smoother.blank_rows(room, smoothed=True)
        p_correct, end = self._run(block, start, self.syllabus, marks, latest, smoothed)
        return Trace(p_correct, self._knowledge(latest), self._knowledge(smoothed), self._states(end))

    def advance(self, block: Block, start: Sequence[Array | None]) -> tuple[Array, Sequence[Array]]:
        no_rows = smoother.blank_rows(0, smoothed=False)
        p_correct, end = self._run(block, start, self.syllabus, _unmarked(block), no_rows, no_rows)
        return p_correct, self._states(end)

    def knowledge_of_practised(self, block: Block, start: Sequence[Array | None]) -> Knowledge:
        is_overall = np.arange(len(self.syllabus.is_shown)) >= len(self.system.skill_gain)
        syllabus = self.syllabus._replace(is_shown=self.syllabus.is_shown & is_overall)
        latest = smoother.blank_rows(np.diff(syllabus.offsets)[block.course].sum(), smoothed=False)
        self._run(block, start, syllabus, _unmarked(block), latest, smoother.blank_rows(0, smoothed=False))
        return self._knowledge(latest)

    def _run(
        self,
        block: Block,
        start: Sequence[Array | None],
        syllabus: smoother.Syllabus,
        marks: smoother.Marks,
        latest: smoother.KnowledgeRows,
        smoothed: smoother.KnowledgeRows,
    ) -> tuple[Array, smoother.StoredSites]:
        states = [np.empty(0) if state is None else state for state in start]
        stored = np.concatenate(states).reshape(-1, 1 + s.WIDTH)
        offsets = np.cumsum([0, *map(len, states)]) // stored.shape[1]
        sites = self.key_sites[self.distinct_keys.get_indexer(stored[:, 0].astype(np.int64))]
        begin = smoother.StoredSites(offsets, sites, stored[:, 1:].copy())

        room = len(sites) + f.visits_by_event(block, self.system).sum() + s.LEARNER_SITE * len(states)
        end = smoother.StoredSites(np.zeros_like(offsets), np.empty(room, np.int64), np.empty((room, s.WIDTH)))
        tape, met = f.blank_tape(block, self.system), quiz.blank_met(self.quiz)
        p_correct = smoother.trace(
            block,
            self.system,
            self.patterns,
            patterns.blank_terms(),
            tape,
            syllabus,
            self.quiz,
            met,
            marks,
            begin,
            end,
            latest,
            smoothed,
        )
        return p_correct, end

    def _states(self, end: smoother.StoredSites) -> list[Array]:
        used = slice(end.offsets[-1])
        rows = np.column_stack([self.site_keys[end.site[used]], end.rows[used]])
        return np.split(rows.ravel(), end.offsets[1:-1] * rows.shape[1])

    def _knowledge(self, rows: smoother.KnowledgeRows) -> Knowledge:
        event, concept, figures = (column[: rows.used[0]] for column in rows[1:])
        mean, variance = figures[:, smoother.MEAN], figures[:, smoother.VARIANCE]
        score, difficulty = figures[:, smoother.EXPECTED_SCORE], self.mean_difficulty[concept]
        # The typical question is one that the learner has not met, on a day of ordinary form.
        scale = np.sqrt(1 + self.system.table[[d.FORM, d.MEMORY, d.RECALL], d.VARIANCE].sum() + variance)
        table, visits = self.system.table, figures[:, smoother.VISITS]
        # The correction is what other learners did, so it fades as the gains do.
        trust = 1 / (1 + table[d.SATIETY] * visits**2)
        if skills_rules.applies(table):
            mean = skills_rules.bounded_mean(mean, score, figures[:, smoother.RECORDED], difficulty, scale)
            trust = skills_rules.trust_in_correction(visits)
        score = score + trust * (self.correction.applied(score, concept) - score)
        bounds = interval(score, figures[:, smoother.SCORE_SPREAD])
        return Knowledge(event, concept, mean, np.sqrt(variance), ndtr((mean - difficulty) / scale), score, *bounds)


def _unmarked(block: Block) -> smoother.Marks:
    return smoother.Marks(np.zeros(len(block.kind), dtype=bool), np.zeros(len(block.course), dtype=bool))


def _syllabus(vocabulary: Vocabulary) -> smoother.Syllabus:
    courses, skills = np.arange(len(vocabulary.courses)), np.arange(len(vocabulary.skills))
    course = np.append(courses, vocabulary.skill_course)
    return smoother.Syllabus(
        offsets=np.append(0, np.bincount(course).cumsum()),
        concepts=np.append(len(skills) + courses, skills)[np.argsort(course, kind="stable")],
        is_shown=np.append(vocabulary.skill_is_fitted, vocabulary.course_has_overall),
    )


def _mean_difficulty(vocabulary: Vocabulary, parameters: SkillsParameters, weight: Array, difficulty: Array) -> Array:
    """The mean difficulty of each concept's quiz; with no question, what a new one is expected to have."""
    members, is_fitted = vocabulary.question_concepts.T, weight > 0
    count, total = members @ is_fitted, members @ (difficulty * is_fitted)
    expected = np.append(parameters.skill_difficulty, parameters.course_difficulty)
    return np.where(count > 0, total / np.maximum(count, 1), expected)


def _course_levels(vocabulary: Vocabulary, weight: Array, difficulty: Array) -> Array:
    """The mean difficulty by use, so that questions which few have met count for little."""
    course, courses = vocabulary.questions.course, len(vocabulary.courses)
    return np.asarray(
        np.bincount(course, weight * difficulty, courses) / np.maximum(np.bincount(course, weight, courses), 1e-9)
    )


def _questions_to_come(
    vocabulary: Vocabulary,
    parameters: SkillsParameters,
    shares: sparse.csr_array,
    to_come: Array,
    level: Array,
    usual: Array,
) -> Array:
    """Each concept's last band: `to_come[course]` questions' worth, at the course's `level`.

    For a concept with no fitted question it is the whole quiz, at the concept's `usual` difficulty.
    """
    course = np.append(vocabulary.skill_course, np.arange(len(vocabulary.courses)))
    questions = (shares > 0).sum(axis=0)
    is_empty = questions == 0
    share = np.where(is_empty, 1, to_come[course] / np.maximum(to_come[course] + questions, 1))
    difficulty = np.where(is_empty, usual, level[course])
    noise = 1 + parameters.spreads[QUESTION_SPREAD] + ~is_empty * parameters.spreads[SKILL_SPREAD]
    return np.column_stack([share, np.ones(len(course)), difficulty, noise])
