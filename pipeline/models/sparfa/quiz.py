"""A concept's expected score: the mean chance over its questions at the next visit. Bands of them stand for all."""

import numpy as np
from scipy.special import ndtr

from pipeline.kalman.jit import Array, fixed_size
from pipeline.models.mastery.quizzes import banded, interval
from pipeline.models.protocol import Model
from pipeline.models.sparfa import kernels
from pipeline.models.sparfa.parameters import SparfaParameters


def expected_scores(
    model: Model[SparfaParameters],
    parameters: SparfaParameters,
    system: kernels.SparfaSystem,
    course: Array,
    states: kernels.Tracks,
) -> tuple[Array, Array, Array]:
    """Expected scores and the ends of their intervals, for each state and then each of its course's concepts."""
    k = parameters.loadings.shape[1]
    later = kernels.Tracks(*(array.copy() for array in states))
    seconds = np.where(np.isnan(states.time), 0, model.usual_break[course])
    kernels.forget_all(fixed_size(k), system, course, seconds, later)

    values = np.column_stack([system.loadings, system.difficulty, system.difficulty**2 + system.answer_noise])
    _, share, means = banded(model.quiz_shares(parameters).tocoo(), system.difficulty, values)
    # A concept that no question measures has one of its own.
    empty = np.flatnonzero(share.sum(axis=1) == 0)
    share[empty, 0], means[empty, 0, empty % k], means[empty, 0, -1] = 1, 1, 1

    concept = course[:, None] * k + np.arange(k)
    score, z, z_squared = np.zeros((3, *concept.shape))
    for band in range(share.shape[1]):
        w, difficulty, square = means[concept, band, :k], means[concept, band, k], means[concept, band, -1]
        mean = np.einsum("nij,nj->ni", w, later.mean) - difficulty
        variance = np.maximum(square - difficulty**2, 1) + ((w @ later.covariance) * w).sum(axis=2)
        score += share[concept, band] * ndtr(mean / np.sqrt(variance))
        z += share[concept, band] * mean
        z_squared += share[concept, band] * (mean**2 + variance)
    w = np.einsum("cb,cbk->ck", share, means[..., :k])[concept]
    unknown = ((w @ later.covariance) * w).sum(axis=2)
    spread = np.sqrt(unknown / np.maximum(z_squared - z**2 - unknown, 1))
    corrected = model.correction(parameters).applied(score.ravel(), concept.ravel())
    return corrected, *interval(corrected, spread.ravel())
