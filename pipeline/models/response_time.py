"""Response time: log seconds = the question's offset + the learner's slowness + noise.

Slowness is a random walk whose variance grows linearly with the time between answers.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.kalman import walk
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import Estimator, Statistics
from pipeline.models.vocabulary import Vocabulary

DAY = 86_400.0
SPREAD, DRIFT, NOISE, OFFSET_SPREAD = range(4)
STARTING_VARIANCES = np.array([0.2, 0.005, 1.0, 0.5])
STARTING_SECONDS = 20.0
# Observations' worth of pull toward the starting variances, so that none reaches zero.
PSEUDO_COUNT = 0.5
# A very slow question can still be answered in earnest in this long.
LONGEST_GUESS_SECONDS = 10.0


class TimingParameters(NamedTuple):
    offset: Array  # (Q,) from the course's level
    answers: Array  # (Q,) how many the offset rests on
    level: Array  # (C,) the usual log seconds
    variances: Array  # (C, 4) of slowness between learners, its growth in a day, the noise, and the offsets


class Followed(NamedTuple):
    """What `ResponseTime.follow` found, with a value for each answer that has a duration."""

    event: Array
    course: Array
    question: Array
    usual: Array  # the question's log seconds
    too_fast: Array
    is_read: Array  # whether the filter learnt from it
    days: Array  # since the last one
    offsets: Array  # where each track's answers begin
    walked: walk.Walked


class ResponseTime(Estimator[TimingParameters]):
    name = "response-time"
    parameter_type = TimingParameters
    accelerated: ClassVar = {"offset": "real"}

    def __init__(self, config: Config, vocabulary: Vocabulary) -> None:
        self.config, self.vocabulary = config, vocabulary

    def initial(self, rng: np.random.Generator) -> TimingParameters:
        questions, courses = len(self.vocabulary.questions), len(self.vocabulary.courses)
        level = np.full(courses, np.log(STARTING_SECONDS))
        return TimingParameters(
            np.zeros(questions), np.zeros(questions), level, np.tile(STARTING_VARIANCES, (courses, 1))
        )

    def prior(self, block: Block, parameters: TimingParameters) -> Array:
        """A row for each track: the mean and variance of its slowness, and when that was."""
        spread = parameters.variances[block.course, SPREAD]
        return np.column_stack([0 * spread, spread, np.nan * spread])

    def follow(self, block: Block, parameters: TimingParameters, start: Array, *, fitting: bool = False) -> Followed:
        event = np.flatnonzero((block.kind == ANSWER) & ~np.isnan(block.duration))
        offsets, question, seconds = np.searchsorted(event, block.offsets), block.item[event], block.duration[event]
        lengths = np.diff(offsets)
        course, previous = np.repeat(block.course, lengths), np.roll(block.time[event], 1)
        previous[offsets[:-1][lengths > 0]] = start[lengths > 0, 2]
        days = np.nan_to_num(block.time[event] - previous) / DAY

        settings, variances = self.config.fluency, parameters.variances[course]
        usual, answers = parameters.level[course] + parameters.offset[question], parameters.answers[question]
        quickest = np.minimum(settings.too_fast_share * np.exp(usual), LONGEST_GUESS_SECONDS)
        too_fast = seconds <= np.where(answers > 0, quickest, 0)
        reading = np.log(np.where(too_fast, np.nan, seconds)) - usual
        noise = variances[:, NOISE]
        if not fitting:
            noise = noise + 1 / (answers / noise + 1 / variances[:, OFFSET_SPREAD])
        walked = walk.smooth(offsets, reading, days * variances[:, DRIFT], noise, start[:, :2], settings.outlier_sds)
        return Followed(event, course, question, usual, too_fast, ~too_fast, days, offsets, walked)

    def e_step(self, block: Block, parameters: TimingParameters) -> Statistics:
        found = self.follow(block, parameters, self.prior(block, parameters), fitting=True)
        walked, is_first = found.walked, np.isin(np.arange(len(found.event)), found.offsets)

        def by_course(*columns: Array) -> Array:
            return np.column_stack([np.bincount(found.course, column, len(parameters.level)) for column in columns])

        def by_question(column: Array) -> Array:
            return np.bincount(found.question, column, len(parameters.offset))

        return {
            "log_likelihood": walked.log_likelihood.sum(),
            "observations": found.is_read.sum(),
            "answers": by_question(found.is_read),
            "score": by_question(walked.score),
            "level": by_course(walked.r * is_first, walked.N * is_first),
            "seen": by_course(walked.r**2 * is_first, walked.r**2 * found.days, walked.score**2),
            "expected": by_course(walked.N * is_first, walked.N * found.days, walked.curvature),
        }

    def m_step(self, statistics: Statistics, parameters: TimingParameters) -> TimingParameters:
        course, old = self.vocabulary.questions.course, parameters.variances
        own, prior = statistics["answers"] / old[course, NOISE], 1 / old[course, OFFSET_SPREAD]
        offset = parameters.offset + (statistics["score"] - prior * parameters.offset) / (own + prior)
        # Level and offsets explain the same thing, and the prior alone would be slow to part them.
        weight = own / (own + prior)
        determined = np.bincount(course, weight, len(old))
        common = np.bincount(course, offset, len(old)) / (determined + 1)
        offset -= weight * common[course]
        gradient, curvature = statistics["level"].T

        # MacKay's form of each variance's update has EM's fixed point, and does not creep when gaps are short.
        seen = np.column_stack([statistics["seen"] * old[:, :-1] ** 2, np.bincount(course, offset**2, len(old))])
        freedom = np.column_stack([statistics["expected"] * old[:, :-1], determined])
        variances = (seen + PSEUDO_COUNT * STARTING_VARIANCES) / (freedom + PSEUDO_COUNT)
        level = parameters.level + common + gradient / (curvature + 1e-6)
        return TimingParameters(offset, statistics["answers"], level, variances)

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[TimingParameters, Array, Array]:
        """Believable parameters; and for each event, a duration and the slowness behind it."""
        start = self.initial(rng)
        truth = start._replace(
            offset=rng.normal(0, 0.5, len(start.offset)),
            answers=np.full(len(start.offset), np.inf),
            variances=np.tile([0.1, 0.003, 0.16, 0.25], (len(start.level), 1)),
        )
        lengths = np.diff(block.offsets)
        course, track = np.repeat(block.course, lengths), np.repeat(np.arange(len(lengths)), lengths)
        growth = np.nan_to_num(np.diff(block.time, prepend=np.nan)) / DAY * truth.variances[course, DRIFT]
        growth[block.offsets[:-1]] = truth.variances[block.course, SPREAD]
        slowness = pd.Series(rng.normal(0, np.sqrt(growth))).groupby(track).cumsum().to_numpy()
        is_answer = block.kind == ANSWER
        usual = truth.level[course] + truth.offset[np.where(is_answer, block.item, 0)]
        seconds = np.exp(rng.normal(usual + slowness, np.sqrt(truth.variances[course, NOISE])))
        return truth, np.where(is_answer, seconds, np.nan), slowness
