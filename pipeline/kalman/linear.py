"""The filter and smoother of a linear Gaussian system, on the steps of `kalman.vector`.

The observed part of each row is whitened, after which its components can be taken in one at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman import vector
from pipeline.kalman.jit import Array, kernel


class Estimates(NamedTuple):
    """The state at each step."""

    mean: Array
    covariance: Array


class Smoothed(NamedTuple):
    predicted: Estimates
    filtered: Estimates
    smoothed: Estimates
    lagged: Array  # the smoothed covariance of the next state with this one; zero at the end of a sequence
    log_likelihood: float


def missing_patterns(values: Array) -> tuple[Array, Array]:
    """The distinct masks of observed components, and which one each row has."""
    packed = np.packbits(~np.isnan(values), axis=1)
    _, first, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return ~np.isnan(values[first]), pattern


def smooth(offsets: Array, values: Array, D: Array, Q: Array, H: Array, R: Array, start: Estimates) -> Smoothed:
    """Sequence i is the rows from offsets[i] up to offsets[i + 1]. `start` is the prior of its first state."""
    masks, pattern = missing_patterns(values)
    whitening, constant = np.zeros((len(masks), *R.shape)), np.zeros(len(masks))
    for number, seen in enumerate(masks):
        root = np.linalg.cholesky(R[np.ix_(seen, seen)])
        whitening[number][np.ix_(seen, seen)] = np.linalg.inv(root)
        constant[number] = np.log(np.diag(root)).sum() + 0.5 * seen.sum() * math.log(2 * math.pi)
    white = np.einsum("tij,tj->ti", whitening[pattern], np.nan_to_num(values))
    arrays = (np.array(array, np.float64, order="C") for array in (white, whitening @ H, D, D.T, Q, *start))
    means, covariances, log_likelihood = _smooth(np.array(offsets, np.int64), np.array(pattern, np.int64), *arrays)
    predicted, filtered, smoothed = map(Estimates, means, covariances)
    return Smoothed(predicted, filtered, smoothed, covariances[3], log_likelihood - constant[pattern].sum())


@kernel
def _smooth(
    offsets: Array, pattern: Array, white: Array, W: Array, D: Array, Dt: Array, Q: Array, m0: Array, V0: Array
) -> tuple[Array, Array, float]:
    (steps, components), k = white.shape, len(m0)
    means, covariances = np.empty((3, steps, k)), np.zeros((4, steps, k, k))
    Vw, pull, shrink = np.empty((steps, components, k)), np.empty(white.shape), np.empty(white.shape)
    m, V, scratch, DV = np.empty(k), np.empty((k, k)), np.empty((k, k)), np.empty((k, k))
    log_likelihood = 0.0
    for sequence in range(len(offsets) - 1):
        first, stop = offsets[sequence], offsets[sequence + 1]
        vector.copy(k, m0, V0, m, V)
        for t in range(first, stop):
            vector.copy(k, m, V, means[0, t], covariances[0, t])
            for c in range(components):
                w = W[pattern[t], c]
                vector.multiply(k, V, w, Vw[t, c])
                error = white[t, c] - vector.dot(k, w, m)
                shrink[t, c] = 1.0 / (1.0 + vector.dot(k, w, Vw[t, c]))
                pull[t, c] = error * shrink[t, c]
                log_likelihood += 0.5 * (math.log(shrink[t, c]) - error * pull[t, c])
                vector.observe(k, m, V, Vw[t, c], pull[t, c], shrink[t, c])
            vector.copy(k, m, V, means[1, t], covariances[1, t])
            vector.transform(k, D, m, V, scratch)
            for i in range(k):
                for j in range(k):
                    V[i, j] += Q[i, j]

        r, N = np.zeros(k), np.zeros((k, k))
        for t in range(stop - 1, first - 1, -1):
            if t < stop - 1:
                # (I − P N) D V, with P the next step's predicted covariance.
                vector.multiply_matrices(k, D, covariances[1, t], DV)
                vector.multiply_matrices(k, N, DV, scratch)
                for i in range(k):
                    for j in range(k):
                        covariances[3, t, i, j] = DV[i, j] - vector.dot(k, covariances[0, t + 1, i], scratch[:, j])
                vector.transform(k, Dt, r, N, scratch)
            vector.smooth(k, means[1, t], covariances[1, t], r, N, means[2, t], covariances[2, t], scratch)
            for c in range(components - 1, -1, -1):
                vector.observe_back(k, r, N, W[pattern[t], c], Vw[t, c], pull[t, c], shrink[t, c], scratch[0])
    return means, covariances, log_likelihood
