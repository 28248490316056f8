"""The chance that a question's key is wrong, from how learners of each strength did on it.

On a sound question, the chance of knowing the answer is a logistic curve in strength, like those of the course's
other questions. Under a wrong key, those who know are marked wrong, and the others hit the key by luck.
"""

import numpy as np
from scipy.special import expit

from pipeline.kalman.jit import Array

LEVELS = np.linspace(-3, 3, 17)  # of strength
# The curves that are weighed: the log odds for an average learner, and the slope.
CURVES = np.stack(np.meshgrid(np.linspace(-5, 5, 33), np.linspace(0, 3, 13))).reshape(2, -1)
KNOWS = expit(CURVES[0, :, None] + CURVES[1, :, None] * LEVELS)
# The chance of being marked right: with a sound key, and with a wrong one among two options or four.
MARKED = np.stack([KNOWS, 1 - KNOWS, (1 - KNOWS) / 3])
# Before the evidence, these shares of questions have a wrong key, and measure nothing.
WRONG_SHARE, FLAT_SHARE = 0.05, 0.05
# A course's curves are taken to have these means and variances, with the weight of so many questions.
USUAL_MEAN, USUAL_VARIANCE, USUAL_WEIGHT = np.array([0.5, 1.0]), np.array([1.2, 0.4]) ** 2, 5
# No real question follows a curve exactly, so tries beyond these add no certainty.
MOST_TRIES = 400
# Iterations of EM for a course's own means and variances.
ROUNDS = 6


def level_of(strength: Array) -> Array:
    # Rounding keeps the order of a sum from moving a try across a boundary.
    return np.searchsorted((LEVELS[1:] + LEVELS[:-1]) / 2, strength.round(9))


def chance_of_wrong_key(counts: Array) -> Array:
    """`counts` has the first tries of one course's questions, as (questions, wrong and right, `LEVELS`)."""
    counts = counts * np.minimum(MOST_TRIES / counts.sum(axis=(1, 2), keepdims=True), 1)
    fit = counts[:, 0] @ np.log(1 - MARKED).transpose(0, 2, 1) + counts[:, 1] @ np.log(MARKED).transpose(0, 2, 1)
    fit -= fit.max(axis=(0, 2), keepdims=True)
    likelihood = np.exp(fit, out=fit)  # (keys, questions, curves)

    # EM for the course's own means and variances.
    mean, variance = USUAL_MEAN, USUAL_VARIANCE
    for _ in range(ROUNDS):
        prior = _prior(mean, variance)
        by_key = np.einsum("kqc,kc->kq", likelihood, prior)
        weight = np.einsum("kqc,q,kc->c", likelihood, 1 / by_key.sum(axis=0), prior)
        mean = (CURVES @ weight + USUAL_WEIGHT * USUAL_MEAN) / (len(counts) + USUAL_WEIGHT)
        squares = (CURVES - mean[:, None]) ** 2 @ weight
        variance = (squares + USUAL_WEIGHT * USUAL_VARIANCE) / (len(counts) + USUAL_WEIGHT)
    return np.asarray(by_key[1:].sum(axis=0) / by_key.sum(axis=0))


def _prior(mean: Array, variance: Array) -> Array:
    """The prior chance of each kind of key and each curve, as (keys, curves)."""
    odds, slope = np.exp(-0.5 * (CURVES - mean[:, None]) ** 2 / variance[:, None])
    usual, flat = (weight / weight.sum() for weight in (odds * slope, odds * (CURVES[1] == 0)))
    sound = (1 - WRONG_SHARE - FLAT_SHARE) * usual + FLAT_SHARE * flat
    return np.stack([sound, usual * WRONG_SHARE / 2, usual * WRONG_SHARE / 2])
