"""What a model provides. The EM loop, Spark and the warehouse know nothing else about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pipeline.config import Config
from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.fitting.momentum import Domain
from pipeline.models.mastery.quizzes import ASSUMED_BREAK, NO_PLAN, Correction, QuizPlan, quiz_shares
from pipeline.models.vocabulary import OVERALL, Vocabulary, stable_keys

Parameters = TypeVar("Parameters")  # a named tuple of arrays
Statistics = dict[str, Any]  # values that add
# Sums a function's statistics over every block of a log, on Spark or in process.
SumOverBlocks = Callable[[Callable[[Any], Statistics]], Statistics]
Freedom = Literal["none", "scale", "scale and shift"]


def add(left: Statistics, right: Statistics) -> Statistics:
    return {name: value + right[name] for name, value in left.items()}


@dataclass(frozen=True)
class ByTrack:
    """A statistic with a row for each track. No track is in two blocks, so adding is joining."""

    keys: Array
    values: Array

    def __add__(self, other: "ByTrack") -> "ByTrack":
        return ByTrack(np.concatenate([self.keys, other.keys]), np.concatenate([self.values, other.values]))

    def sorted(self) -> "ByTrack":
        order = np.argsort(self.keys)
        return ByTrack(self.keys[order], self.values[order])


class Knowledge(NamedTuple):
    """Rows that each say how well one concept is known just after one event of a block."""

    event: Array
    concept: Array  # an index into `Model.concepts`
    mean: Array
    sd: Array
    p_correct: Array  # on a typical question of the concept
    expected_score: Array  # on the concept's quiz at the next visit; it never draws on later events
    expected_low: Array  # the ends of its interval
    expected_high: Array


class Trace(NamedTuple):
    p_correct: Array  # for each event, from earlier events alone; NaN unless it is an answer or a probe
    latest: Knowledge  # after each track's last event
    smoothed: Knowledge  # after each marked event, given the whole track
    end_states: Sequence[Array]  # for each track, the floats that its filter resumes from


class DrawnAnswers(NamedTuple):
    """A simulated log's answers, and the truth behind them."""

    sign: Array  # for each event
    # Rows that each say how well one concept was known just after one event:
    event: Array
    concept: Array
    knowledge: Array


class Quantity(NamedTuple):
    """Parameters that `recover` compares with their true values."""

    values: Array
    freedom: Freedom = "none"  # what no log can determine about them


class Estimator(ABC, Generic[Parameters]):
    """All that the EM loop needs."""

    name: ClassVar[str]
    parameter_type: ClassVar[type]
    accelerated: ClassVar[Mapping[str, Domain]] = {}  # the parameters that EM may extrapolate
    config: Config

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Parameters:
        """Where a fit starts."""

    @abstractmethod
    def e_step(self, block: Any, parameters: Parameters) -> Statistics:
        """Sums over the block, among them `log_likelihood`."""

    @abstractmethod
    def m_step(self, statistics: Statistics, parameters: Parameters) -> Parameters: ...

    @property
    def tolerance(self) -> float:
        return self.config.fit.tolerance

    def mean_log_likelihood(self, statistics: Statistics) -> float:
        return float(statistics["log_likelihood"] / max(statistics["observations"], 1))


class Model(Estimator[Parameters]):
    """A model of what learners know. Its blocks are `Block`s."""

    sections: ClassVar[tuple[str, ...]] = ()  # the parts of the configuration that hold its settings
    # The parameters that have a row for each "question", "resource", "skill" or "course".
    rows_of: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    has_questions_to_come: ClassVar[bool] = False  # whether its quizzes allow for questions that are not yet set
    has_common_scale: ClassVar[bool] = False  # whether one concept's `mean` can be averaged with another's

    def __init__(self, config: Config, vocabulary: Vocabulary, plan: QuizPlan = NO_PLAN) -> None:
        self.config = config
        self.vocabulary = vocabulary
        self.plan = plan

    @property
    def usual_break(self) -> Array:
        """For each course, the seconds from one visit to the next."""
        return padded(self.plan.usual_break, np.full(len(self.vocabulary.courses), ASSUMED_BREAK))

    @property
    def question_weight(self) -> Array:
        return padded(self.plan.question_weight, self.vocabulary.questions.column("graded"))

    @property
    def questions_to_come(self) -> Array:
        """For each course, how many questions' worth of each quiz is still to be set."""
        return padded(self.plan.to_come, np.zeros(len(self.vocabulary.courses)))

    @property
    def estimated_questions(self) -> Array:
        """For each question, whether a fit estimates its own difficulty."""
        return np.ones(len(self.vocabulary.questions), dtype=bool)

    def concept_keys(self, parameters: Parameters) -> Array:
        """What a stored plan calls each concept, since a new skill moves those after it."""
        courses = np.array(self.vocabulary.courses, dtype=object)[self.concept_courses(parameters)]
        return stable_keys(courses, self.concepts(parameters))

    def concept_courses(self, parameters: Parameters) -> Array:
        return np.append(self.vocabulary.skill_course, np.arange(len(self.vocabulary.courses)))

    def correction(self, parameters: Parameters) -> Correction:
        return Correction.of(self.plan, self.concept_keys(parameters))

    def quiz_shares(self, parameters: Parameters) -> sparse.csr_array:
        """(questions, concepts): each question's share of each concept's quiz."""
        return quiz_shares(self.measured(parameters), self.question_weight)

    def upgraded(self, arrays: dict[str, Array], version: int) -> dict[str, Array]:
        """The parameters of a file of that format, as this release's that predict the same."""
        return arrays

    def mean_log_likelihood(self, statistics: Statistics) -> float:
        return float(statistics["log_likelihood"] / self.vocabulary.questions.column("graded").sum())

    @abstractmethod
    def grown(self, parameters: Parameters) -> Parameters:
        """Parameters from a shorter vocabulary, with the prior for every item, skill and course since."""

    def warm_start(self, parameters: Parameters) -> Parameters | None:
        """Where a refit starts, or None if the settings no longer suit the earlier parameters."""
        return self.grown(parameters)

    def worth_updating(self, parameters: Parameters, gained: Array, lost: Array) -> Array:
        """Which questions a night should bring up to date. By default, a model learns only in a fit.

        Each has gained and lost so many answers. A regrade is both, and a new question has gained infinitely many.
        """
        return np.zeros(len(gained), dtype=bool)

    def update_step(self, statistics: Statistics, parameters: Parameters, moving: Array) -> tuple[Parameters, bool]:
        """An M-step for the questions at these places alone, and whether they have converged."""
        return parameters, True

    def finished(self, parameters: Parameters, total: SumOverBlocks) -> Parameters:
        """The parameters to store once EM has stopped. It may take further passes, for standard errors."""
        return parameters

    @abstractmethod
    def trace(
        self,
        block: Block,
        parameters: Parameters,
        start: Sequence[Array | None],
        marked: Array,
        continuing: Array | None = None,
    ) -> Trace:
        """Filter each track from its start state (None for the prior), and smooth at the marked events.

        Those end sessions. A track that is `continuing` begins in the session that its start state ended in.
        """

    def advance(
        self, block: Block, parameters: Parameters, start: Sequence[Array | None]
    ) -> tuple[Array, Sequence[Array]]:
        """`trace`'s predictions and end states alone, for which a model may have a quicker way."""
        trace = self.trace(block, parameters, start, np.empty(0, int))
        return trace.p_correct, trace.end_states

    def knowledge_of_practised(self, block: Block, parameters: Parameters, start: Sequence[Array | None]) -> Knowledge:
        """`trace`'s latest knowledge. To be quicker, a model may leave out the concepts that a track has not met."""
        return self.trace(block, parameters, start, np.empty(0, int)).latest

    def concepts(self, parameters: Parameters) -> list[str]:
        """The names that `Knowledge.concept` points into. By default, the skills and then each course overall."""
        return [name for _, name in self.vocabulary.skills] + [OVERALL] * len(self.vocabulary.courses)

    def measured(self, parameters: Parameters) -> sparse.csr_array:
        """(questions, concepts), 1 where a question counts toward a concept. By default, concepts are the tags."""
        return self.vocabulary.question_concepts

    @abstractmethod
    def describe_questions(self, parameters: Parameters) -> pd.DataFrame:
        """The model's columns of the `questions` table, a row for each of the vocabulary's questions."""

    def describe_resources(self, parameters: Parameters) -> pd.DataFrame:
        """The model's columns of the `resources` table, a row for each resource. By default, none has an effect."""
        nothing: list[list[float]] = [[]] * len(self.vocabulary.resources)
        lists = dict.fromkeys(["concepts", "effects", "effect_ses"], nothing)
        return pd.DataFrame(lists, dtype=object).assign(identified=False, noise=None, carry_over=None)

    def describe_skills(self, parameters: Parameters) -> pd.DataFrame:
        """Rows of `skill_rates`, for a model that has such rates."""
        return pd.DataFrame()

    @abstractmethod
    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[Parameters, DrawnAnswers]:
        """Draw believable parameters, and answers to the block's questions from them."""

    @abstractmethod
    def quantities(self, parameters: Parameters) -> dict[str, Quantity]:
        """The parameters that a fit should recover, by name."""

    def reordered(self, parameters: Parameters, like: Parameters) -> Parameters:
        """With any concepts that the model discovers put in the order of `like`."""
        return parameters


def padded(known: Array, prior: Array) -> Array:
    """`prior`, with its first rows replaced by `known`."""
    return np.concatenate([known, prior[len(known) :]])


def sum_by(group: Array, values: Array, groups: int) -> Array:
    totals = np.zeros((groups, *values.shape[1:]))
    np.add.at(totals, group, values)
    return totals
