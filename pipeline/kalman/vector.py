"""Kalman filter and Rauch-Tung-Striebel smoother steps for a state of k numbers, all in place.

The filter carries a mean m and a covariance V. The smoother is in Bryson and Frazier's form, which
inverts nothing: it carries a vector r and a matrix N backwards such that, at any point of the filter,

    smoothed mean = m + V r          smoothed covariance = V − V N V
"""

from pipeline.kalman.jit import Array, step


@step
def dot(k: int, left: Array, right: Array) -> float:
    total = 0.0
    for i in range(k):
        total += left[i] * right[i]
    return total


@step
def multiply(k: int, matrix: Array, vector: Array, out: Array) -> None:
    for i in range(k):
        total = 0.0
        for j in range(k):
            total += matrix[i, j] * vector[j]
        out[i] = total


@step
def multiply_matrices(k: int, left: Array, right: Array, out: Array) -> None:
    for i in range(k):
        for j in range(k):
            total = 0.0
            for n in range(k):
                total += left[i, n] * right[n, j]
            out[i, j] = total


@step
def copy(k: int, m: Array, V: Array, to_m: Array, to_V: Array) -> None:
    for i in range(k):
        to_m[i] = m[i]
        for j in range(k):
            to_V[i, j] = V[i, j]


@step
def transform(k: int, A: Array, m: Array, V: Array, scratch: Array) -> None:
    """m ← A m and V ← A V Aᵀ. Given Aᵀ, r and N, this is the smoother's step back over that move."""
    multiply(k, A, m, scratch[0])
    for i in range(k):
        m[i] = scratch[0, i]
    multiply_matrices(k, A, V, scratch)
    for i in range(k):
        for j in range(i + 1):
            V[i, j] = V[j, i] = dot(k, scratch[i], A[j])


@step
def drift(k: int, m: Array, V: Array, shift: Array, noise: Array, dose: float) -> None:
    """Add N(dose · shift, dose · diag(noise)) to the state. It leaves r and N as they are."""
    for i in range(k):
        m[i] += dose * shift[i]
        V[i, i] += dose * noise[i]


@step
def observe(k: int, m: Array, V: Array, Vw: Array, pull: float, shrink: float) -> None:
    """Condition on an observation of wᵀ·state, given as `probit.match_moments` gives it."""
    for i in range(k):
        m[i] += pull * Vw[i]
        for j in range(k):
            V[i, j] -= shrink * (Vw[i] * Vw[j])


@step
def observe_back(k: int, r: Array, N: Array, w: Array, Vw: Array, pull: float, shrink: float, NVw: Array) -> None:
    """Carry r and N from just after an observation to just before it. `NVw` is scratch space."""
    multiply(k, N, Vw, NVw)
    surprise = pull - shrink * dot(k, Vw, r)
    half_weight = 0.5 * (1.0 + shrink * dot(k, Vw, NVw))
    for i in range(k):
        r[i] += surprise * w[i]
        NVw[i] = shrink * (half_weight * w[i] - NVw[i])
    for i in range(k):
        for j in range(k):
            N[i, j] += w[i] * NVw[j] + NVw[i] * w[j]


@step
def smooth(k: int, m: Array, V: Array, r: Array, N: Array, to_m: Array, to_V: Array, scratch: Array) -> None:
    """Write the smoothed mean and covariance at a point where the filter held m and V."""
    multiply_matrices(k, V, N, scratch)
    for i in range(k):
        to_m[i] = m[i] + dot(k, V[i], r)
        for j in range(i + 1):
            to_V[i, j] = to_V[j, i] = V[i, j] - dot(k, scratch[i], V[j])
