"""The `skills` model behind the model protocol."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.protocol import Knowledge, Model, Quantity, Sample, Statistics, SumOverBlocks, Trace, padded
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import errors, gradient, simulator, smoother
from pipeline.models.skills import filter as f
from pipeline.models.skills.m_step import expected_difficulty, m_step
from pipeline.models.skills.parameters import EFFECT_SPREAD, STARTING_SPREADS, SkillsParameters, question_prior
from pipeline.models.vocabulary import stable_keys


class Skills(Model[SkillsParameters]):
    name = "skills"
    parameter_type = SkillsParameters
    accelerated: ClassVar = dict.fromkeys(
        ["dynamics", "difficulty", "log_discrimination", "skill_gain", "effect"], "real"
    )

    def initial(self, rng: np.random.Generator) -> SkillsParameters:
        empty = SkillsParameters(*[np.empty(0)] * len(SkillsParameters._fields))
        questions = self.vocabulary.questions
        graded, right = questions.column("graded"), questions.column("right")
        usual = (right.sum() + 1) / (graded.sum() + 2)
        known = empty._replace(
            dynamics=d.CENTRE,
            spreads=np.array(STARTING_SPREADS),
            difficulty=-1.3 * ndtri((right + 6 * usual) / (graded + 6)),
            question_covariance=np.eye(2)
            / (graded[:, None, None] / 3 + 1 / question_prior(np.array(STARTING_SPREADS))),
            identified=np.empty(0, dtype=bool),
        )
        return self.grown(known)

    def grown(self, parameters: SkillsParameters) -> SkillsParameters:
        vocabulary, known = self.vocabulary, parameters
        questions, resources = len(vocabulary.questions), len(vocabulary.resources)
        course_difficulty = padded(known.course_difficulty, np.zeros(len(vocabulary.courses)))
        skill_difficulty = padded(known.skill_difficulty, course_difficulty[vocabulary.skill_course])
        prior = question_prior(known.spreads)
        return known._replace(
            difficulty=padded(known.difficulty, expected_difficulty(vocabulary, skill_difficulty, course_difficulty)),
            question_covariance=padded(known.question_covariance, np.tile(np.diag(prior), (questions, 1, 1))),
            difficulty_se=padded(known.difficulty_se, np.full(questions, np.sqrt(prior[0]))),
            log_discrimination=padded(known.log_discrimination, np.zeros(questions)),
            usual_log_time=padded(known.usual_log_time, np.full(questions, np.nan)),
            skill_difficulty=skill_difficulty,
            course_difficulty=course_difficulty,
            skill_gain=padded(known.skill_gain, np.zeros(len(vocabulary.skills))),
            effect=padded(known.effect, np.zeros(resources)),
            effect_se=padded(known.effect_se, np.full(resources, np.sqrt(known.spreads[EFFECT_SPREAD]))),
            identified=padded(known.identified, np.zeros(resources, dtype=bool)),
        )

    def e_step(self, block: Block, parameters: SkillsParameters) -> Statistics:
        questions, free = len(parameters.difficulty), len(d.FREE)
        sums = gradient.Sums(
            table_gradient=np.zeros(free),
            table_curvature=np.zeros((free, free)),
            question_gradient=np.zeros((questions, 2)),
            question_curvature=np.zeros((questions, 2, 2)),
            gains=np.zeros((len(parameters.skill_gain) + len(parameters.effect), 3)),
            log_times=np.zeros((questions, 2)),
        )
        system = self.as_system(parameters, np.ones(questions))
        scale = np.where(d.IS_LOG, system.table, 1.0).flat[d.FREE]
        log_likelihood = gradient.e_step(block, system, f.blank_tape(block, system), d.FREE, scale, sums)
        return sums._asdict() | {"log_likelihood": log_likelihood}

    def m_step(self, statistics: Statistics, parameters: SkillsParameters) -> SkillsParameters:
        return m_step(self.vocabulary, statistics, parameters)

    def finished(self, parameters: SkillsParameters, total: SumOverBlocks) -> SkillsParameters:
        system = self.as_system(parameters, np.ones(len(parameters.difficulty)))
        return errors.with_errors(self.vocabulary, parameters, system, total)

    def trace(self, block: Block, parameters: SkillsParameters, start: Sequence[Array | None], marked: Array) -> Trace:
        system = self.as_system(parameters, 1 + parameters.question_covariance[:, 0, 0])
        states = [np.empty(0) if state is None else state for state in start]
        stored = np.concatenate(states).reshape(-1, 1 + f.SITE_WIDTH)
        offsets = np.cumsum([0, *map(len, states)]) // stored.shape[1]
        keys, key_sites = np.unique(self._site_keys, return_index=True)
        sites = key_sites[np.searchsorted(keys, stored[:, 0].astype(np.int64))]

        visits = f.visits_by_event(block, system).sum()
        end = smoother.Stored(
            np.zeros_like(offsets),
            np.empty(len(sites) + visits, np.int64),
            np.empty((len(sites) + visits, f.SITE_WIDTH)),
        )
        syllabus = self._syllabus
        latest = smoother.blank_rows((np.diff(syllabus.offsets)[block.course] + 1).sum())
        smoothed = smoother.blank_rows(visits)
        is_marked = np.zeros(len(block.kind), dtype=bool)
        is_marked[marked] = True
        begin = smoother.Stored(offsets, sites, stored[:, 1:].copy())
        tape = f.blank_tape(block, system)
        p_correct = smoother.trace(block, system, tape, syllabus, is_marked, begin, end, latest, smoothed)

        used = slice(end.offsets[-1])
        end_rows = np.column_stack([self._site_keys[end.site[used]], end.rows[used]])
        return Trace(
            p_correct,
            self._knowledge(block, parameters, latest),
            self._knowledge(block, parameters, smoothed),
            np.split(end_rows.ravel(), end.offsets[1:-1] * end_rows.shape[1]),
        )

    def describe_questions(self, parameters: SkillsParameters) -> pd.DataFrame:
        concepts = self.vocabulary.questions.concepts
        slopes = np.exp(parameters.log_discrimination)
        return pd.DataFrame(
            {
                "difficulty": parameters.difficulty,
                "difficulty_se": parameters.difficulty_se,
                "concepts": concepts,
                "loadings": [[a / len(names)] * len(names) for a, names in zip(slopes, concepts, strict=True)],
            }
        )

    def describe_resources(self, parameters: SkillsParameters) -> pd.DataFrame:
        concepts = self.vocabulary.resources.concepts

        def on_each(values: Array) -> list[list[float]]:
            return [[value] * len(names) for value, names in zip(values, concepts, strict=True)]

        return pd.DataFrame(
            {
                "concepts": concepts,
                "effects": on_each(self.lasting_effects(parameters)),
                "effect_ses": on_each(parameters.effect_se),
                "identified": parameters.identified,
                "noise": None,
                "carry_over": None,
            }
        )

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[SkillsParameters, Sample]:
        truth = simulator.draw_parameters(self.initial(rng), rng)
        return truth, simulator.sample(self.vocabulary, block, truth, rng)

    def quantities(self, parameters: SkillsParameters) -> dict[str, Quantity]:
        return {
            "difficulty": Quantity(parameters.difficulty, "scale and shift"),
            "discrimination": Quantity(np.exp(parameters.log_discrimination), "scale"),
            "effect": Quantity(self.lasting_effects(parameters), "scale"),
        }

    def lasting_effects(self, parameters: SkillsParameters) -> Array:
        """What one use of each resource adds to the knowledge of its skills, once form has faded."""
        usual = parameters.dynamics[:, d.GAIN + d.TAUGHT]
        is_tagged = np.diff(self.vocabulary.resources.tags.indptr) > 0
        return np.asarray(parameters.effect + np.where(is_tagged, usual[d.MASTERY], usual[d.ABILITY]))

    def as_system(self, parameters: SkillsParameters, answer_noise: Array) -> f.System:
        questions, resources = self.vocabulary.questions.tags, self.vocabulary.resources.tags
        numbers = (
            d.natural(parameters.dynamics),
            parameters.difficulty,
            answer_noise,
            parameters.question_covariance,
            np.exp(parameters.log_discrimination),
            parameters.usual_log_time,
            parameters.skill_gain,
            parameters.effect,
        )
        indexes = (self._question_sites, questions.indptr, questions.indices, resources.indptr, resources.indices)
        # Another type or memory layout would be another compilation.
        return f.System(
            *(np.array(array, np.float64, order="C") for array in numbers),
            *(np.array(array, np.int32) for array in indexes),
        )

    @cached_property
    def _site_keys(self) -> Array:
        """Stored states name their sites by these, since an unseen item's place differs from night to night."""
        questions, skills = self.vocabulary.questions, self.vocabulary.skills
        skill_keys = stable_keys(
            ["skill"] * len(skills), (course for course, _ in skills), (name for _, name in skills)
        )
        return np.concatenate([[f.LEARNER_SITE], skill_keys, questions.keys])

    @cached_property
    def _question_sites(self) -> Array:
        """An unseen question that comes with several sets of tags is still one question to remember."""
        item = self.vocabulary.questions.frame.groupby(["course_id", "item_id"], sort=False).ngroup().to_numpy()
        return np.asarray(
            f.FIRST_SKILL_SITE + len(self.vocabulary.skills) + np.unique(item, return_index=True)[1][item]
        )

    @cached_property
    def _syllabus(self) -> smoother.Syllabus:
        vocabulary, courses = self.vocabulary, len(self.vocabulary.courses)
        return smoother.Syllabus(
            offsets=np.append(0, np.bincount(vocabulary.skill_course, minlength=courses).cumsum()),
            skills=np.argsort(vocabulary.skill_course, kind="stable"),
            is_fitted=vocabulary.skill_is_fitted,
            has_overall=vocabulary.course_has_overall,
        )

    def _knowledge(self, block: Block, parameters: SkillsParameters, rows: smoother.Rows) -> Knowledge:
        event, skill, mean, variance = (column[: rows.used[0]] for column in rows[1:])
        concept = np.where(skill < 0, len(parameters.skill_difficulty) + block.course[block.track_of(event)], skill)
        # The typical question is one that the learner has not met, on a day of ordinary form.
        unknown = d.natural(parameters.dynamics)[[d.FORM, d.MEMORY, d.RECALL], d.VARIANCE].sum()
        p_correct = ndtr((mean - self._mean_difficulty(parameters)[concept]) / np.sqrt(1 + unknown + variance))
        return Knowledge(event, concept, mean, np.sqrt(variance), p_correct, p_correct)

    def _mean_difficulty(self, parameters: SkillsParameters) -> Array:
        """Of each concept's fitted questions; with none, what a new one is expected to have."""
        members, is_fitted = self.vocabulary.question_concepts.T, self.vocabulary.questions.column("graded") > 0
        count, total = members @ is_fitted, members @ (parameters.difficulty * is_fitted)
        expected = np.append(parameters.skill_difficulty, parameters.course_difficulty)
        return np.where(count > 0, total / np.maximum(count, 1), expected)
