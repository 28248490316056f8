"""A concept's expected score: the mean chance over its questions, were each asked at the next visit.

Questions that the learner has not met differ only in their parameters, so a few bands of them stand for all.
Each question that has been met leaves its band, and has a term of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.kalman import probit
from pipeline.kalman.jit import Array, step
from pipeline.models.quizzes import BANDS, banded
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import past
from pipeline.models.skills import sites as s

# A band's columns. Its noise includes the spread of its questions' difficulties.
SHARE, DISCRIMINATION, DIFFICULTY, NOISE = range(4)
# A quiz is taken to come this many events into the visit.
EVENTS_INTO_A_VISIT = 10.0
# After this many tries of a question, the learner's own record on it counts as much as the model's chance.
# The more answers the concept has had in all, the fewer it takes.
TELLING_TRIES, FEWEST_TELLING_TRIES, HALVING_ANSWERS = 20.0, 3.5, 200.0


class Quiz(NamedTuple):
    """An entry is one question in one concept's quiz. Question q has those from offsets[q] up to offsets[q + 1]."""

    usual_break: Array  # (courses,) in seconds
    bands: Array  # (concepts, BANDS, 4)
    offsets: Array
    # For each entry:
    question: Array
    concept: Array
    band: Array
    share: Array


class Met(NamedTuple):
    """For one track, each concept's linked list of the entries that it has met. −1 ends a list."""

    first: Array
    following: Array
    unmet: Array  # (BANDS, 2) room for each band's share that is left, and that share times its mean difficulty


def build(shares: sparse.csr_array, system: f.System, unknown: Array, usual_break: Array) -> Quiz:
    """`shares` is (questions, concepts). `unknown` is each concept's band, should it have no fitted question."""
    entries = shares.tocoo()
    question = entries.row
    values = np.column_stack([system.discrimination, system.difficulty, system.answer_noise, system.difficulty**2])
    band, weight, means = banded(entries, system.difficulty, values)
    means[..., 2] += np.maximum(means[..., 3] - means[..., 1] ** 2, 0)
    bands = np.concatenate([weight[..., None], means[..., :3]], axis=-1)
    is_empty = weight.sum(axis=1) == 0
    bands[is_empty, 0] = unknown[is_empty]
    offsets, question, concept, band = (np.array(one, np.int32) for one in (shares.indptr, question, entries.col, band))
    return Quiz(np.array(usual_break, np.float64), bands, offsets, question, concept, band, entries.data)


def blank_met(quiz: Quiz) -> Met:
    return Met(np.full(len(quiz.bands), -1), np.empty(len(quiz.share), np.int64), np.empty((BANDS, 2)))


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
    usual_break: float  # as a dose: log(1 + days)
    mean: float  # of the sum of all chains but the question's own
    variance: float
    earlier: float  # visits to the concept


@step
def _met_chance(system: f.System, sites: Array, question: int, visit: Visit, row: Array) -> float:
    site, table = system.question_site[question], system.table
    memory, doubt = aged_sum(table, sites, site, d.QUESTION, visit.time, row)
    situation = f.situation_of(sites, site, np.inf)
    slope, ease = f.slope_and_ease(system, question, situation, f.freshness(table, sites[site, s.VISITS]))
    variance = slope**2 * (visit.variance + doubt) + system.answer_noise[question]
    return probit.chance(slope * (visit.mean + memory) + ease, variance)


@step
def _record_weight(table: Array, sites: Array, site: int, visit: Visit, days: float) -> float:
    """No fit has seen many learners repeat one question very often, so their own record on it takes over.

    It gives way again as memory fades beyond the usual break. `days` is the dose of time until the visit.
    """
    if past.outcomes(int(sites[site, s.PAST]), 1) == past.UNKNOWN:
        return 0.0
    tries = sites[site, s.VISITS]
    telling = max(TELLING_TRIES / (1.0 + visit.earlier / HALVING_ANSWERS), FEWEST_TELLING_TRIES)
    rate = table[d.MEMORY, d.DECAY + d.DAYS]
    lasting = min((1.0 + rate * visit.usual_break) / (1.0 + rate * days), 1.0)
    return lasting * tries**2 / (tries**2 + telling**2)


@step
def expected_score(
    system: f.System, quiz: Quiz, met: Met, sites: Array, concept: int, visit: Visit, row: Array
) -> tuple[float, float]:
    """Also returns the share of it that is the learner's own record."""
    mean, variance, bands = visit.mean, visit.variance, quiz.bands[concept]
    for band in range(BANDS):
        met.unmet[band, 0], met.unmet[band, 1] = bands[band, SHARE], bands[band, SHARE] * bands[band, DIFFICULTY]
    score, recorded, entry = 0.0, 0.0, met.first[concept]
    while entry >= 0:
        site = system.question_site[quiz.question[entry]]
        chance = _met_chance(system, sites, quiz.question[entry], visit, row)
        weight = _record_weight(system.table, sites, site, visit, row[f.DOSE + d.DAYS])
        score += quiz.share[entry] * (chance + weight * (past.share_right(int(sites[site, s.PAST])) - chance))
        recorded += quiz.share[entry] * weight
        met.unmet[quiz.band[entry], 0] -= quiz.share[entry]
        met.unmet[quiz.band[entry], 1] -= quiz.share[entry] * system.difficulty[quiz.question[entry]]
        entry = met.following[entry]
    variance += system.table[d.MEMORY, d.VARIANCE] + system.table[d.RECALL, d.VARIANCE]
    for band in range(BANDS):
        share = met.unmet[band, 0]
        if share > 1e-12:
            slope = bands[band, DISCRIMINATION]
            z = slope * mean - met.unmet[band, 1] / share
            score += share * probit.chance(z, slope * slope * variance + bands[band, NOISE])
    return score, recorded
