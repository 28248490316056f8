"""The filter and smoother of a linear Gaussian system, in square-root form.

The state is written m + S u, with u standard normal. Each step rotates or shrinks u, and the smoother undoes those
steps in turn. Nothing is inverted and no covariance is subtracted from another, so a prior may be as vague or as
sure as one likes. The observed part of each row is whitened, after which its components are observed one at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman import vector
from pipeline.kalman.jit import Array, kernel, step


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
    """Filter and smooth many sequences. `start` is the prior of each one's first state.

    Sequence i is the rows from offsets[i] up to offsets[i + 1].
    """
    masks, pattern = missing_patterns(values)
    whitening, constant = np.zeros((len(masks), *R.shape)), np.zeros(len(masks))
    for number, seen in enumerate(masks):
        root = np.linalg.cholesky(R[np.ix_(seen, seen)])
        whitening[number][np.ix_(seen, seen)] = np.linalg.inv(root)
        constant[number] = np.log(np.diag(root)).sum() + 0.5 * seen.sum() * math.log(2 * math.pi)
    white = np.einsum("tij,tj->ti", whitening[pattern], np.nan_to_num(values))
    numbers = white, whitening @ H, D, _root(Q), start.mean, _root(start.covariance)
    arrays = (np.array(array, np.float64, order="C") for array in numbers)
    means, covariances, log_likelihood = _smooth(np.array(offsets, np.int64), np.array(pattern, np.int64), *arrays)
    predicted, filtered, smoothed = map(Estimates, means, covariances)
    return Smoothed(predicted, filtered, smoothed, covariances[3], log_likelihood - constant[pattern].sum())


def _root(covariance: Array) -> Array:
    """S, with S Sᵀ the covariance. It is found on the correlations, so that a huge variance swamps no other."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return np.asarray(sd[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


@step
def _times_transposed(k: int, left: Array, right: Array, out: Array) -> None:
    for i in range(k):
        for j in range(k):
            out[i, j] = vector.dot(k, left[i], right[j])


@step
def _triangulate(k: int, A: Array, rows: int) -> None:
    """Reflect the 2k columns of A until its first k rows are lower triangular. A Aᵀ stays as it is."""
    for i in range(k):
        pivot = A[i, i : 2 * k]
        length = math.copysign(math.sqrt(vector.dot(len(pivot), pivot, pivot)), pivot[0])
        if length * length == 0.0:
            continue
        pivot[0] += length
        for other in range(i + 1, rows):
            row = A[other, i : 2 * k]
            share = vector.dot(len(pivot), pivot, row) / (length * pivot[0])
            for j in range(len(pivot)):
                row[j] -= share * pivot[j]
        for j in range(len(pivot)):
            pivot[j] = 0.0
        pivot[0] = -length


@step
def _shrink(k: int, a: Array, variance: float, row: Array) -> None:
    """Multiply by the root of I − a aᵀ / variance, which is what observing aᵀu leaves of u's covariance."""
    share = vector.dot(k, a, row) / (variance + math.sqrt(variance))
    for j in range(k):
        row[j] -= share * a[j]


@step
def _move(k: int, D: Array, noise_root: Array, S: Array, work: Array) -> None:
    """S ← the root of D S Sᵀ Dᵀ + Q. The last k rows of `work` then give the old u from the new u and fresh noise."""
    vector.multiply_matrices(k, D, S, work)
    for i in range(k):
        for j in range(k):
            work[i, k + j], work[k + i, j], work[k + i, k + j] = noise_root[i, j], i == j, 0.0
    _triangulate(k, work, 2 * k)
    for i in range(k):
        for j in range(k):
            S[i, j] = work[i, j]


@kernel
def _smooth(
    offsets: Array, pattern: Array, white: Array, W: Array, D: Array, noise_root: Array, m0: Array, S0: Array
) -> tuple[Array, Array, float]:
    (steps, components), k = white.shape, len(m0)
    means, covariances = np.empty((3, steps, k)), np.zeros((4, steps, k, k))
    longest = np.diff(offsets).max()
    roots, back = np.empty((longest, k, k)), np.empty((longest, k, 2 * k))
    # For each component that is observed: its weights on u, its error over its variance, and that variance.
    a = np.empty((longest, components, k))
    pull, variance = np.empty((longest, components)), np.empty((longest, components))
    m, S, work, spare = np.empty(k), np.empty((k, k)), np.empty((2 * k, 2 * k)), np.empty(k)
    # The smoothed u is u_mean + L times a standard normal, and `root` is S L.
    u_mean, L, root, carried = np.empty(k), np.empty((k, k)), np.empty((k, k)), np.empty((k, k))
    log_likelihood = 0.0
    for sequence in range(len(offsets) - 1):
        first, count = offsets[sequence], offsets[sequence + 1] - offsets[sequence]
        vector.copy(k, m0, S0, m, S)
        for n in range(count):
            t = first + n
            means[0, t] = m
            _times_transposed(k, S, S, covariances[0, t])
            for c in range(components):
                w = W[pattern[t], c]
                vector.multiply(k, S.T, w, a[n, c])
                error = white[t, c] - vector.dot(k, w, m)
                variance[n, c] = 1.0 + vector.dot(k, a[n, c], a[n, c])
                pull[n, c] = error / variance[n, c]
                log_likelihood -= 0.5 * (math.log(variance[n, c]) + error * pull[n, c])
                for i in range(k):
                    m[i] += pull[n, c] * vector.dot(k, S[i], a[n, c])
                    _shrink(k, a[n, c], variance[n, c], S[i])
            vector.copy(k, m, S, means[1, t], roots[n])
            _times_transposed(k, S, S, covariances[1, t])
            vector.multiply(k, D, means[1, t], m)
            _move(k, D, noise_root, S, work)
            back[n] = work[k:]

        u_mean[:], L[:] = 0.0, np.eye(k)
        for n in range(count - 1, -1, -1):
            t = first + n
            if n < count - 1:
                vector.multiply(k, back[n], u_mean, spare)
                u_mean[:] = spare
                work[:k] = back[n]
                vector.multiply_matrices(k, back[n], L, work)
                vector.multiply_matrices(k, roots[n], work, carried)
                _times_transposed(k, root, carried, covariances[3, t])
                _triangulate(k, work, k)
                L[:] = work[:k, :k]
            vector.multiply_matrices(k, roots[n], L, root)
            _times_transposed(k, root, root, covariances[2, t])
            for i in range(k):
                means[2, t, i] = means[1, t, i] + vector.dot(k, roots[n, i], u_mean)
            for c in range(components - 1, -1, -1):
                _shrink(k, a[n, c], variance[n, c], u_mean)
                for i in range(k):
                    u_mean[i] += pull[n, c] * a[n, c, i]
                    _shrink(k, a[n, c], variance[n, c], L[:, i])
    return means, covariances, log_likelihood
