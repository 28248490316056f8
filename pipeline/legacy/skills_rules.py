"""The rules of models of formats 1 and 2, kept so that they publish what they did. A refit leaves them behind.

Their gains could outrun the evidence, so a learner's own record on a question bounds their scores.
"""

import math

import numpy as np
from scipy.special import ndtri

from pipeline.kalman.jit import Array, step
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import past
from pipeline.models.skills import sites as s

# After this many tries of a question, the learner's own record on it counts as much as the model's chance.
# The more answers the concept has had in all, the fewer it takes.
TELLING_TRIES, FEWEST_TELLING_TRIES, HALVING_ANSWERS = 20.0, 3.5, 200.0
CORRECTED_VISITS = 400  # after this many visits, the correction is trusted by half


@step
def applies(table: Array) -> bool:
    """Whether the model is of format 1 or 2, and so follows these rules."""
    return bool(table[d.GIVES_WAY] == 0.0)


@step
def freshness(table: Array, tries: float) -> float:
    """How much of the boost from repeating a question is left: all of it at first, and half after 42 tries."""
    return 1.0 / (1.0 + (0.5 * table[d.SATIETY] * tries * tries) ** 2)


@step
def record_weight(table: Array, sites: Array, site: int, earlier: float, usual_days: float, dose: float) -> float:
    """The record's share of a question's chance. It gives way as memory fades beyond the usual break."""
    if past.outcomes(int(sites[site, s.PAST]), 1) == past.UNKNOWN:
        return 0.0
    tries = sites[site, s.VISITS]
    telling = max(TELLING_TRIES / (1.0 + earlier / HALVING_ANSWERS), FEWEST_TELLING_TRIES)
    rate = table[d.MEMORY, d.DECAY + d.DAYS]
    lasting = min((1.0 + rate * math.log1p(usual_days)) / (1.0 + rate * dose), 1.0)
    return lasting * tries**2 / (tries**2 + telling**2)


def bounded_mean(mean: Array, score: Array, recorded: Array, difficulty: Array, scale: Array) -> Array:
    """The mean of mastery, drawn toward the level that the learner's record shows once that is most of the quiz."""
    shown = difficulty + scale * ndtri(score.clip(1e-3, 1 - 1e-3))
    return np.asarray(mean + np.clip(4 * recorded - 2, 0, 1) * (shown - mean))


def trust_in_correction(visits: Array) -> Array:
    return np.asarray(1 / (1 + (visits / CORRECTED_VISITS) ** 2))
