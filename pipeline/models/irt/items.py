"""Items' curves, P(right) = c + (1 − c) · logistic(aθ + d), and the step that fits them (Bock and Aitkin, 1981).

An item is a row (a, d, c).
"""

import numpy as np
from scipy.special import expit

from pipeline.config import Irt
from pipeline.kalman.grid import POINTS
from pipeline.kalman.jit import Array
from pipeline.kalman.probit import LEAST_CHANCE

SLOPE, INTERCEPT, GUESSING = range(3)
LOWEST, HIGHEST = np.array([0.02, -20.0, 0.0]), np.array([10.0, 20.0, 0.6])
USUAL_GUESSING = 0.2
PRIOR_SD = np.array([0.5, 1.5, 0.1])  # of log a, d and c
LARGEST_STEP = np.array([0.5, 1.0, 0.05])
ROUNDS = 2
# What each `irt.parameters` fits.
FREE = {1: [INTERCEPT], 2: [SLOPE, INTERCEPT], 3: [SLOPE, INTERCEPT, GUESSING]}


def usual(settings: Irt) -> Array:
    return np.array([1.0, 0.0, USUAL_GUESSING if settings.parameters == 3 else 0.0])


def chances(items: Array, ability: Array) -> Array:
    """The chance of a right answer, as (items, abilities)."""
    a, d, c = items.T[:, :, None]
    return np.asarray(np.clip(c + (1 - c) * expit(a * ability + d), LEAST_CHANCE, 1 - LEAST_CHANCE))


def information(items: Array, ability: Array) -> Array:
    """Fisher information about ability, as (items, abilities)."""
    (a, _, c), p = items.T[:, :, None], chances(items, ability)
    return np.asarray((a * (p - c) / (1 - c)) ** 2 * (1 - p) / p)


def derivatives(items: Array) -> Array:
    """The derivatives of the chance by a, d and c, as (items, 3, points)."""
    c, p = items[:, GUESSING, None], chances(items, POINTS)
    by_intercept = (p - c) * (1 - p) / (1 - c)
    return np.stack([by_intercept * POINTS, by_intercept, (1 - p) / (1 - c)], axis=1)


def prior_precision(settings: Irt, items: Array) -> Array:
    """The prior's precision for each item's a, d and c, or zeros if `irt.priors` is off."""
    spread = np.tile(PRIOR_SD, (len(items), 1))
    spread[:, SLOPE] *= items[:, SLOPE]
    return np.asarray(settings.priors / spread**2)


def improved(settings: Irt, items: Array, answers: Array, centre: Array) -> Array:
    """Fisher scoring on the expected wrong and right `answers` at each point, under priors around `centre`."""
    free = FREE[settings.parameters]
    items, right, tried = items.copy(), answers[:, 1], answers.sum(axis=1)
    for _ in range(ROUNDS):
        deviation = items - centre
        deviation[:, SLOPE] = items[:, SLOPE] * np.log(items[:, SLOPE] / centre[:, SLOPE])
        precision = prior_precision(settings, items)[:, free]
        p, slopes = chances(items, POINTS), derivatives(items)[:, free]
        weighted = slopes / (p * (1 - p))[:, None]
        gradient = np.einsum("qig,qg->qi", weighted, right - tried * p) - precision * deviation[:, free]
        curvature = (weighted * tried[:, None]) @ slopes.transpose(0, 2, 1)
        is_held = np.where(gradient > 0, (items >= HIGHEST)[:, free], (items <= LOWEST)[:, free])
        curvature += (precision + 1e-6 + 1e12 * is_held)[:, :, None] * np.eye(len(free))
        step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        items[:, free] += step / np.maximum(np.abs(step / LARGEST_STEP[free]).max(axis=1, keepdims=True), 1)
        items = np.clip(items, LOWEST, HIGHEST)
    return items
