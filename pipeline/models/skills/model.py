"""The `skills` model behind the model protocol."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.protocol import DrawnAnswers, Knowledge, Model, Quantity, Statistics, SumOverBlocks, Trace, padded
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import (
    gradient,
    pattern_weights,
    patterns,
    set_together,
    simulator,
    standard_errors,
    update_step,
)
from pipeline.models.skills import sites as s
from pipeline.models.skills.m_step import expected_difficulty, m_step
from pipeline.models.skills.parameters import EFFECT_SPREAD, STARTING_SPREADS, SkillsParameters, question_prior
from pipeline.models.skills.tracer import Tracer

NO_RATE = -100.0  # a rate of practically zero, as a logarithm
# A difficulty starts at minus this scale times the probit of its share right, which these many made-up answers
# draw toward the log's.
STARTING_SCALE, STARTING_PSEUDO_ANSWERS = 1.3, 6
# For the starting covariance, this many answers count as one unit of information.
ANSWERS_A_UNIT = 3


class Skills(Model[SkillsParameters]):
    name = "skills"
    parameter_type = SkillsParameters
    accelerated: ClassVar = dict.fromkeys(
        ["dynamics", "difficulty", "log_discrimination", "skill_gain", "effect", *pattern_weights.TABLES], "real"
    )
    rows_of: ClassVar = {
        "question": (
            "difficulty",
            "difficulty_se",
            "log_discrimination",
            "question_covariance",
            "usual_log_time",
            "usual_score",
        ),
        "resource": ("effect", "effect_se", "identified"),
        "skill": ("skill_difficulty", "skill_gain"),
        "course": ("course_difficulty",),
    }
    has_questions_to_come = has_common_scale = True
    _last_tracer: Tracer | None = None

    def initial(self, rng: np.random.Generator) -> SkillsParameters:
        empty = SkillsParameters(
            **dict.fromkeys(SkillsParameters._fields, np.empty(0)) | SkillsParameters._field_defaults
        )
        questions = self.vocabulary.questions
        graded, right = questions.column("graded"), questions.column("right")
        usual = (right.sum() + 1) / (graded.sum() + 2)
        share_right = (right + STARTING_PSEUDO_ANSWERS * usual) / (graded + STARTING_PSEUDO_ANSWERS)
        precision = graded[:, None, None] / ANSWERS_A_UNIT + 1 / question_prior(np.array(STARTING_SPREADS))
        known = empty._replace(
            dynamics=d.CENTRE,
            spreads=np.array(STARTING_SPREADS),
            difficulty=-STARTING_SCALE * ndtri(share_right),
            question_covariance=np.eye(2) / precision,
            identified=np.empty(0, dtype=bool),
            usual_score=np.empty((0, 2)),
            **pattern_weights.blank(),
        )
        return pattern_weights.with_owners(questions, self.grown(known))

    def upgraded(self, arrays: dict[str, Array], version: int) -> dict[str, Array]:
        table = arrays["dynamics"].copy()
        if len(table) == d.FAMILIES + d.LATER_AFTER_RIGHT:
            # A later repeat was like any other, and recall did not fade by days.
            table = np.vstack([table, table[d.FAMILIES + d.AFTER_RIGHT]])
            table[d.RECALL, d.DECAY + d.DAYS] = NO_RATE
        # Every further situation follows a wrong answer.
        table = np.vstack([table, *[table[d.FAMILIES + d.AFTER_WRONG]] * (d.SHAPE[0] - len(table))])
        if version > 1:
            return arrays | {"dynamics": table}
        table[[d.MEMORY, d.RECALL], d.DECAY + d.EACH_VISIT] = NO_RATE
        spreads = padded(arrays["spreads"], np.array(STARTING_SPREADS))
        usual_score = np.full((len(arrays["difficulty"]), 2), np.nan)
        return arrays | pattern_weights.blank() | {"dynamics": table, "spreads": spreads, "usual_score": usual_score}

    def warm_start(self, parameters: SkillsParameters) -> SkillsParameters:
        table = np.where(d.PRIOR_SD > 0, np.clip(parameters.dynamics, d.FLOOR, d.CEILING), d.CENTRE)
        start = parameters._replace(dynamics=table, fitted_questions=np.empty((0, 3)))
        return pattern_weights.with_owners(self.vocabulary.questions, self.grown(start))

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
            usual_score=padded(known.usual_score, np.full((questions, 2), np.nan)),
            skill_difficulty=skill_difficulty,
            course_difficulty=course_difficulty,
            skill_gain=padded(known.skill_gain, np.zeros(len(vocabulary.skills))),
            effect=padded(known.effect, np.zeros(resources)),
            effect_se=padded(known.effect_se, np.full(resources, np.sqrt(known.spreads[EFFECT_SPREAD]))),
            identified=padded(known.identified, np.zeros(resources, dtype=bool)),
        )

    def e_step(self, block: Block, parameters: SkillsParameters) -> Statistics:
        questions, free = len(parameters.difficulty), len(d.FREE)
        system = self.as_system(parameters, np.ones(questions))
        tables = pattern_weights.as_patterns(self.vocabulary.questions, parameters)
        sums = gradient.GradientSums(
            table_gradient=np.zeros(free),
            table_curvature=np.zeros((free, free)),
            question_gradient=np.zeros((questions, 2)),
            question_curvature=np.zeros((questions, 2, 2)),
            gains=np.zeros((len(parameters.skill_gain) + len(parameters.effect), 3)),
            effect_information=np.zeros(len(parameters.effect)),
            log_times=np.zeros((questions, 2)),
            scores=np.zeros((questions, 2, 2)),
            patterns=np.zeros((len(tables.weights), 2)),
        )
        scale = np.where(d.IS_LOG, system.table, 1.0).flat[d.FREE]
        terms, tape = patterns.blank_terms(), f.blank_tape(block, system)
        log_likelihood = gradient.e_step(block, system, tables, terms, tape, d.FREE, scale, sums)
        times = set_together.answer_times(block, questions)
        return sums._asdict() | {"log_likelihood": log_likelihood, "answer_times": times}

    def m_step(self, statistics: Statistics, parameters: SkillsParameters) -> SkillsParameters:
        return m_step(self.vocabulary, statistics, parameters)

    def worth_updating(self, parameters: SkillsParameters, gained: Array, lost: Array) -> Array:
        return update_step.worth_updating(parameters, gained, lost)

    def update_step(
        self, statistics: Statistics, parameters: SkillsParameters, moving: Array
    ) -> tuple[SkillsParameters, bool]:
        return update_step.update_step(self.vocabulary, statistics, parameters, moving)

    def finished(self, parameters: SkillsParameters, total: SumOverBlocks) -> SkillsParameters:
        # Momentum can leave a rate just past its bound, and then no warm start would find the model unchanged.
        parameters = parameters._replace(dynamics=np.clip(parameters.dynamics, d.FLOOR, d.CEILING))
        system = self.as_system(parameters, np.ones(len(parameters.difficulty)))
        return standard_errors.with_errors(self.vocabulary, parameters, system, total)

    def trace(
        self,
        block: Block,
        parameters: SkillsParameters,
        start: Sequence[Array | None],
        marked: Array,
        continuing: Array | None = None,
    ) -> Trace:
        return self._tracer(parameters).trace(block, start, marked, continuing)

    def advance(
        self, block: Block, parameters: SkillsParameters, start: Sequence[Array | None]
    ) -> tuple[Array, Sequence[Array]]:
        return self._tracer(parameters).advance(block, start)

    def knowledge_of_practised(
        self, block: Block, parameters: SkillsParameters, start: Sequence[Array | None]
    ) -> Knowledge:
        return self._tracer(parameters).knowledge_of_practised(block, start)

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

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[SkillsParameters, DrawnAnswers]:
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
            parameters.usual_score,
        )
        indexes = (
            self._question_sites,
            questions.indptr,
            questions.indices,
            resources.indptr,
            resources.indices,
        )
        # Another type or memory layout would be another compilation.
        return f.System(
            *(np.array(array, np.float64, order="C") for array in numbers),
            *(np.array(array, np.int32) for array in indexes),
        )

    @cached_property
    def _question_sites(self) -> Array:
        """Each question's site. An unseen question that comes with several sets of tags has one site for them all."""
        item = self.vocabulary.questions.frame.groupby(["course_id", "item_id"], sort=False).ngroup().to_numpy()
        return np.asarray(
            s.FIRST_SKILL_SITE + len(self.vocabulary.skills) + np.unique(item, return_index=True)[1][item]
        )

    def _tracer(self, parameters: SkillsParameters) -> Tracer:
        """A tracer for these parameters. The last is kept, since making one takes far longer than tracing an answer."""
        tracer = self._last_tracer
        if tracer is None or tracer.parameters is not parameters:
            system = self.as_system(parameters, 1 + parameters.question_covariance[:, 0, 0])
            tracer = Tracer(
                self.vocabulary,
                parameters,
                system,
                self.quiz_shares(parameters),
                self.usual_break,
                self.questions_to_come,
                self.question_weight,
                self.correction(parameters),
            )
            self._last_tracer = tracer
        return tracer
