"""A concept's expected score: the mean chance over its questions, were each asked at the next visit.

Questions that the learner has not met differ only in their parameters, so a few bands of them stand for all.
Each question that has been met leaves its band, and has a term of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.kalman import probit
from pipeline.kalman.jit import Array, step
from pipeline.legacy import skills_rules
from pipeline.models.mastery.quizzes import BANDS, MOST_TO_COME, banded
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import past
from pipeline.models.skills import sites as s

# A band's columns. Its noise includes the spread of its questions' difficulties.
SHARE, DISCRIMINATION, DIFFICULTY, NOISE = range(4)
# A concept's last band is of the questions that are still to be set.
TO_COME = BANDS
# A quiz is taken to come this many events into the visit.
EVENTS_INTO_A_VISIT = 10.0
# Sums over a quiz's terms, weighted by their shares: of the chance, z's mean, z's mean square with its noise,
# and the slope. Then the variance that met questions' memories add to the mean z, and the share of the score that is
# the learner's own record, under `legacy.skills_rules`.
SCORE, Z, Z_SQUARED, SLOPE, MEMORY_DOUBT, RECORDED = range(6)
SUMS = 6


class Quiz(NamedTuple):
    """An entry is one question in one concept's quiz. Question q has those from offsets[q] up to offsets[q + 1]."""

    usual_break: Array  # (courses,) in seconds
    bands: Array  # (concepts, BANDS + 1, 4)
    doubt: Array  # (concepts,) the variance of the quiz's mean difficulty
    offsets: Array
    # For each entry:
    question: Array
    concept: Array
    band: Array
    share: Array
    difficulty: Array  # as it went into its band


class Met(NamedTuple):
    """For one track, each concept's linked list of the entries that it has met. −1 ends a list."""

    first: Array
    following: Array
    unmet: Array  # (BANDS + 1, 2) room for each band's share that is left, and that share times its mean difficulty
    sums: Array  # room for the SUMS


def build(shares: sparse.csr_array, questions: Array, to_come: Array, usual_break: Array) -> Quiz:
    """Every concept's quiz, in the form that the kernels read.

    `shares` is (questions, concepts), and `questions` has rows of a, μ and μ's variance. `to_come` is each concept's
    last band. The others have the share that it leaves.
    """
    entries = shares.tocoo()
    _, difficulty, variance = questions.T
    band, weight, means = banded(entries, difficulty, np.column_stack([questions, difficulty**2]))
    noise = 1 + means[..., 2] + np.maximum(means[..., 3] - means[..., 1] ** 2, 0)
    left = 1 - to_come[:, SHARE]
    bands = np.stack([weight * left[:, None], means[..., 0], means[..., 1], noise], axis=-1)
    share = entries.data * left[entries.col]
    offsets, question, concept, band = (
        np.array(one, np.int32) for one in (shares.indptr, entries.row, entries.col, band)
    )
    doubt = np.bincount(concept, share**2 * variance[question], len(left)).astype(np.float64)
    doubt += (to_come[:, SHARE] * (left > 0)) ** 2 * (to_come[:, NOISE] - 1) / MOST_TO_COME
    bands = np.concatenate([bands, to_come[:, None]], axis=1)
    usual_break = np.array(usual_break, np.float64)
    return Quiz(usual_break, bands, doubt, offsets, question, concept, band, share, difficulty[question])


def blank_met(quiz: Quiz) -> Met:
    first, following = np.full(len(quiz.bands), -1), np.empty(len(quiz.share), np.int64)
    return Met(first, following, np.empty((BANDS + 1, 2)), np.empty(SUMS))


@step
def meet(quiz: Quiz, met: Met, question: int) -> None:
    for entry in range(quiz.offsets[question], quiz.offsets[question + 1]):
        met.following[entry], met.first[quiz.concept[entry]] = met.first[quiz.concept[entry]], entry


@step
def forget(quiz: Quiz, met: Met, question: int) -> None:
    """Empty the lists that hold a question, once the track has ended."""
    for entry in range(quiz.offsets[question], quiz.offsets[question + 1]):
        met.first[quiz.concept[entry]] = -1


@step
def aged_sum(table: Array, sites: Array, site: int, level: int, time: float, row: Array) -> tuple[float, float]:
    """The mean and variance of the sum of a site's two chains, in a visit at `time`."""
    f.age(table, sites, site, level, time, sites[s.LEARNER_SITE, s.VISITS] + EVENTS_INTO_A_VISIT, row)
    return row[f.AGED_MEAN] + row[f.AGED_MEAN + 1], row[f.AGED_VARIANCE] + row[f.AGED_VARIANCE + 1]


class Visit(NamedTuple):
    """One learner's next visit to one concept."""

    time: float
    usual_days: float  # the course's usual break
    mean: float  # of the sum of all chains but the question's own
    variance: float
    doubt: float  # the part of that variance that is in the lasting chains
    earlier: float  # visits to the concept
    is_skill: bool


@step
def _add_term(sums: Array, share: float, slope: float, z: float, variance: float) -> float:
    """Add one term of a quiz to the sums, and return its chance."""
    chance = probit.chance(z, variance)
    sums[SCORE] += share * chance
    sums[Z] += share * z
    sums[Z_SQUARED] += share * (z * z + variance)
    sums[SLOPE] += share * slope
    return chance


@step
def _add_met(
    system: f.System, sites: Array, question: int, share: float, visit: Visit, row: Array, sums: Array
) -> None:
    site, table = system.question_site[question], system.table
    memory, doubt = aged_sum(table, sites, site, d.QUESTION, visit.time, row)
    fresh = f.question_freshness(table, sites[site, s.VISITS], visit.earlier if visit.is_skill else 0.0)
    slope, ease = f.slope_and_ease(system, question, f.situation_of(table, sites, site, np.inf, visit.time), fresh)
    variance = slope**2 * (visit.variance + doubt) + system.answer_noise[question]
    chance = _add_term(sums, share, slope, slope * (visit.mean + memory) + ease, variance)
    sums[MEMORY_DOUBT] += (share * slope) ** 2 * doubt
    if skills_rules.applies(table):
        dose = row[f.DOSE + d.DAYS]
        weight = share * skills_rules.record_weight(table, sites, site, visit.earlier, visit.usual_days, dose)
        sums[SCORE] += weight * (past.share_right(int(sites[site, s.PAST])) - chance)
        sums[RECORDED] += weight


@step
def expected_score(
    system: f.System, quiz: Quiz, met: Met, sites: Array, concept: int, visit: Visit, row: Array
) -> tuple[float, float, float]:
    """A concept's expected score, its spread for `quizzes.interval`, and the share that is the learner's record."""
    bands, unmet, sums = quiz.bands[concept], met.unmet, met.sums
    for column in range(SUMS):
        sums[column] = 0.0
    for band in range(BANDS + 1):
        unmet[band, 0], unmet[band, 1] = bands[band, SHARE], bands[band, SHARE] * bands[band, DIFFICULTY]
    entry = met.first[concept]
    while entry >= 0:
        _add_met(system, sites, quiz.question[entry], quiz.share[entry], visit, row, sums)
        unmet[quiz.band[entry], 0] -= quiz.share[entry]
        unmet[quiz.band[entry], 1] -= quiz.share[entry] * quiz.difficulty[entry]
        entry = met.following[entry]
    variance = visit.variance + system.table[d.MEMORY, d.VARIANCE] + system.table[d.RECALL, d.VARIANCE]
    for band in range(BANDS + 1):
        share, slope = unmet[band, 0], bands[band, DISCRIMINATION]
        if share > 1e-12:
            z = slope * visit.mean - unmet[band, 1] / share
            _add_term(sums, share, slope, z, slope * slope * variance + bands[band, NOISE])
    # z varies from question to question and by luck, as well as by what is not known of the learner and the quiz.
    unknown = sums[SLOPE] ** 2 * visit.doubt + sums[MEMORY_DOUBT] + quiz.doubt[concept]
    rest = max(sums[Z_SQUARED] - sums[Z] ** 2 - unknown, 1.0)
    return sums[SCORE], math.sqrt(unknown / rest), sums[RECORDED]
