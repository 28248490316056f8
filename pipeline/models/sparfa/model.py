"""SPARFA-Trace behind the model protocol."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr

from pipeline.config import Sparfa
from pipeline.kalman.jit import Array, fixed_size
from pipeline.models.blocks import Block
from pipeline.models.protocol import (
    ByTrack,
    DrawnAnswers,
    Knowledge,
    Model,
    Quantity,
    Statistics,
    SumOverBlocks,
    Trace,
    sum_by,
)
from pipeline.models.sparfa import kernels, m_step, quiz, simulator, standard_errors, start
from pipeline.models.sparfa.parameters import SparfaParameters

# A question counts toward each concept that has at least this share of its largest loading.
MAIN_LOADING_SHARE = 0.5

MOVES = ("carry_over", "effect", "noise", "course_effect", "course_noise")


class SparfaTrace(Model[SparfaParameters]):
    name = "sparfa"
    sections = ("sparfa",)
    parameter_type = SparfaParameters
    rows_of: ClassVar = {
        "question": ("loadings", "difficulty", "difficulty_variance", "difficulty_se"),
        "resource": ("carry_over", "effect", "noise", "effect_se", "identified"),
        "course": ("course_effect", "course_noise", "prior_mean", "prior_covariance", "difficulty_prior"),
    }
    accelerated: ClassVar = {
        "loadings": "non-negative",
        "difficulty": "real",
        "carry_over": "non-negative",
        "effect": "real",
        "noise": "variance",
        "course_effect": "real",
        "course_noise": "variance",
    }

    @property
    def settings(self) -> Sparfa:
        return self.config.sparfa

    def initial(self, rng: np.random.Generator) -> SparfaParameters:
        return start.initial(self.settings, self.vocabulary, rng)

    def grown(self, parameters: SparfaParameters) -> SparfaParameters:
        return start.grown(self.settings, self.vocabulary, parameters)

    def upgraded(self, arrays: dict[str, Array], version: int) -> dict[str, Array]:
        if version > 1:
            return arrays
        return arrays | {"has_floor": np.array(False)}

    def warm_start(self, parameters: SparfaParameters) -> SparfaParameters | None:
        if self.settings.concepts not in (None, parameters.loadings.shape[1]):
            return None
        return start.with_new_courses(
            self.settings,
            self.vocabulary,
            parameters,
            self.grown(parameters)._replace(has_floor=np.array(True)),
            np.random.default_rng(self.config.fit.seed),
        )

    def e_step(self, block: Block, parameters: SparfaParameters) -> Statistics:
        (questions, k), resources = parameters.loadings.shape, len(parameters.effect)
        courses = len(parameters.prior_mean)
        sums = kernels.MomentSums(
            gradient=np.zeros((questions, k + 1)),
            curvature=np.zeros((questions, k + 1, k + 1)),
            state_square=np.zeros((resources, k + 1, k + 1)),
            noise_state=np.zeros((resources, k, k + 1)),
            noise_square=np.zeros((resources, k)),
            drifts=np.zeros((courses, 2, 4, k)),
            first_state=np.zeros((len(block.course), k + 1, k)),
        )
        system, tracks = kernels.as_system(parameters, np.ones(questions)), kernels.prior_states(block, parameters)
        log_likelihood = kernels.e_step(fixed_size(k), block, system, tracks, kernels.blank_tape(block, k), sums)

        mean, covariance = sums.first_state[:, 0], sums.first_state[:, 1:]
        kept = slice(None if self.settings.prior == "learner" else 0)
        return sums._asdict() | {
            "log_likelihood": log_likelihood,
            "tracks": np.bincount(block.course, minlength=courses),
            "first_sum": sum_by(block.course, mean, courses),
            "first_square": sum_by(block.course, covariance + mean[:, :, None] * mean[:, None, :], courses),
            "first_state": ByTrack(block.key[kept], sums.first_state[kept]),
        }

    def m_step(self, statistics: Statistics, parameters: SparfaParameters) -> SparfaParameters:
        moves = m_step.moves(self.settings, self.vocabulary, statistics, parameters)
        return parameters._replace(**moves, **self._question_and_prior_steps(statistics, parameters))

    def finished(self, parameters: SparfaParameters, total: SumOverBlocks) -> SparfaParameters:
        # A learner's own prior has seen all their answers, so no prediction may start from it.
        shared = parameters._replace(
            learner_keys=parameters.learner_keys[:0], learner_prior=parameters.learner_prior[:0]
        )
        return standard_errors.with_errors(self.settings, self.vocabulary, shared, total)

    def trace(
        self,
        block: Block,
        parameters: SparfaParameters,
        start: Sequence[Array | None],
        marked: Array,
        continuing: Array | None = None,
    ) -> Trace:
        k = parameters.loadings.shape[1]
        tracks = kernels.prior_states(block, parameters)
        for track, state in enumerate(start):
            if state is not None:
                tracks.time[track], tracks.mean[track] = state[0], state[1 : k + 1]
                tracks.covariance[track] = state[k + 1 :].reshape(k, k)
        slot = np.full(len(block.kind), -1)
        slot[marked] = np.arange(len(marked))
        filtered, smoothed = (
            kernels.Tracks(np.empty((len(marked), k)), np.empty((len(marked), k, k)), block.time[marked])
            for _ in range(2)
        )
        system, tape = kernels.as_system(parameters, 1 + parameters.difficulty_variance), kernels.blank_tape(block, k)
        p_correct = kernels.trace(fixed_size(k), block, system, tracks, tape, slot, filtered, smoothed)

        expected = partial(quiz.expected_scores, self, parameters, system)
        course = block.course[block.track_of(marked)]
        return Trace(
            p_correct=p_correct,
            latest=self._knowledge(
                parameters, block.offsets[1:] - 1, block.course, tracks, expected(block.course, tracks)
            ),
            smoothed=self._knowledge(parameters, marked, course, smoothed, expected(course, filtered)),
            end_states=list(np.column_stack([tracks.time, tracks.mean, tracks.covariance.reshape(-1, k * k)])),
        )

    def concepts(self, parameters: SparfaParameters) -> list[str]:
        return start.concept_names(self.vocabulary, parameters)

    def concept_courses(self, parameters: SparfaParameters) -> Array:
        return np.repeat(np.arange(len(parameters.prior_mean)), parameters.loadings.shape[1])

    def measured(self, parameters: SparfaParameters) -> sparse.csr_array:
        loadings, course = parameters.loadings, self.vocabulary.questions.course
        is_main = (loadings > 0) & (loadings >= MAIN_LOADING_SHARE * loadings.max(axis=1, keepdims=True))
        question, concept = np.nonzero(is_main)
        concept = course[question] * loadings.shape[1] + concept
        return sparse.csr_array(
            (np.ones(len(question)), (question, concept)), (len(course), parameters.prior_mean.size)
        )

    def describe_questions(self, parameters: SparfaParameters) -> pd.DataFrame:
        names = self._names_by_course(parameters)[self.vocabulary.questions.course]
        loads = parameters.loadings > 0
        return pd.DataFrame(
            {
                "difficulty": parameters.difficulty,
                "difficulty_se": parameters.difficulty_se,
                "concepts": [row[kept] for row, kept in zip(names, loads, strict=True)],
                "loadings": [row[kept] for row, kept in zip(parameters.loadings, loads, strict=True)],
            }
        )

    def describe_resources(self, parameters: SparfaParameters) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "concepts": list(self._names_by_course(parameters)[self.vocabulary.resources.course]),
                "effects": list(parameters.effect),
                "effect_ses": list(parameters.effect_se),
                "identified": parameters.identified,
                "noise": list(parameters.noise),
                "carry_over": [matrix.ravel() for matrix in parameters.carry_over],
            }
        )

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[SparfaParameters, DrawnAnswers]:
        truth = simulator.draw_parameters(self.vocabulary, self.initial(rng), rng)
        return truth, simulator.sample(block, truth, rng)

    def quantities(self, parameters: SparfaParameters) -> dict[str, Quantity]:
        return {
            "loading w": Quantity(parameters.loadings, "scale"),
            "difficulty μ": Quantity(parameters.difficulty, "scale and shift"),
            "carry-over D": Quantity(parameters.carry_over),
            "effect d": Quantity(parameters.effect, "scale"),
            "noise Γ": Quantity(parameters.noise, "scale"),
        }

    def reordered(self, parameters: SparfaParameters, like: SparfaParameters) -> SparfaParameters:
        _, order = linear_sum_assignment(like.loadings.T @ parameters.loadings, maximize=True)
        vectors = ["loadings", "anchor", "effect", "noise", "effect_se", "course_effect", "course_noise", "prior_mean"]
        return parameters._replace(
            **{name: getattr(parameters, name)[..., order].copy() for name in vectors},
            **{
                name: getattr(parameters, name)[:, order][..., order].copy()
                for name in ("carry_over", "prior_covariance")
            },
            learner_prior=parameters.learner_prior[:, np.append(0, order + 1)][..., order],
        )

    def _question_and_prior_steps(self, statistics: Statistics, parameters: SparfaParameters) -> dict[str, Array]:
        questions = m_step.questions(self.settings, self.vocabulary, statistics, parameters)
        return questions | m_step.priors(self.settings, statistics, parameters)

    def _names_by_course(self, parameters: SparfaParameters) -> Array:
        return np.array(self.concepts(parameters), dtype=object).reshape(parameters.prior_mean.shape)

    def _knowledge(
        self,
        parameters: SparfaParameters,
        events: Array,
        course: Array,
        states: kernels.Tracks,
        scores: Sequence[Array],
    ) -> Knowledge:
        (courses, k), questions = parameters.prior_mean.shape, self.vocabulary.questions
        # A concept's typical question is the mean of the fitted ones, weighted by their loading on it.
        weight = parameters.loadings * (questions.column("graded") > 0)[:, None]
        question = np.column_stack([parameters.loadings, parameters.difficulty])
        fallback = 1e-6 * np.eye(k, k + 1)
        typical = sum_by(questions.course, weight[:, :, None] * question[:, None, :], courses) + fallback
        typical /= sum_by(questions.course, weight, courses)[:, :, None] + fallback[0, 0]
        w, difficulty = typical[course, :, :k], typical[course, :, k]
        mean = np.einsum("nij,nj->ni", w, states.mean) - difficulty
        variance = 1 + ((w @ states.covariance) * w).sum(axis=2)
        return Knowledge(
            event=np.repeat(events, k),
            concept=(course[:, None] * k + np.arange(k)).ravel(),
            mean=states.mean.ravel(),
            sd=np.sqrt(np.diagonal(states.covariance, axis1=1, axis2=2)).ravel(),
            p_correct=ndtr(mean / np.sqrt(variance)).ravel(),
            expected_score=scores[0],
            expected_low=scores[1],
            expected_high=scores[2],
        )


class StaticSparfa(SparfaTrace):
    name = "sparfa-m"

    def initial(self, rng: np.random.Generator) -> SparfaParameters:
        return _without_moves(super().initial(rng))

    def grown(self, parameters: SparfaParameters) -> SparfaParameters:
        return _without_moves(super().grown(parameters))

    def m_step(self, statistics: Statistics, parameters: SparfaParameters) -> SparfaParameters:
        return parameters._replace(**self._question_and_prior_steps(statistics, parameters))

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[SparfaParameters, DrawnAnswers]:
        truth = _without_moves(simulator.draw_parameters(self.vocabulary, self.initial(rng), rng))
        return truth, simulator.sample(block, truth, rng)


def _without_moves(parameters: SparfaParameters) -> SparfaParameters:
    return parameters._replace(**{name: np.zeros_like(getattr(parameters, name)) for name in MOVES})
