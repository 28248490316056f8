"""The extended Kalman filter: a non-linear system, made linear about each estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pipeline.kalman.jit import Array
from pipeline.kalman.linear import Estimates
from pipeline.models.linear.system import LinearSystem, as_rows, checked, conditioned

Function = Callable[[Array], ArrayLike]
RELATIVE_STEP = 1e-5


def extended_filter(
    observations: ArrayLike,
    move: Function,
    Q: ArrayLike,
    observe: Function,
    R: ArrayLike,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
    *,
    move_jacobian: Function | None = None,
    observe_jacobian: Function | None = None,
) -> Estimates:
    """Filter x' = move(x) + N(0, Q) and y = observe(x) + N(0, R). Jacobians default to central differences."""
    move_jacobian = move_jacobian or partial(_jacobian, move)
    observe_jacobian = observe_jacobian or partial(_jacobian, observe)
    mean = np.atleast_1d(np.asarray(initial_mean, dtype=float))
    given = move_jacobian(mean), Q, observe_jacobian(mean), R, mean, initial_covariance
    system = checked(LinearSystem(*map(np.asarray, given)))
    rows, covariance = as_rows(observations, len(system.H)), system.initial_covariance
    estimates = Estimates(np.empty((len(rows), len(mean))), np.empty((len(rows), *covariance.shape)))
    for t, row in enumerate(rows):
        if t:
            D = np.atleast_2d(move_jacobian(mean))
            mean, covariance = np.atleast_1d(move(mean)), D @ covariance @ D.T + system.Q
        H = np.atleast_2d(observe_jacobian(mean))
        mean, covariance = conditioned(Estimates(mean, covariance), H, system.R, row - observe(mean) + H @ mean)
        estimates.mean[t], estimates.covariance[t] = mean, covariance
    return estimates


def _jacobian(function: Function, at: Array) -> Array:
    steps = np.diag(RELATIVE_STEP * np.maximum(np.abs(at), 1))
    return np.column_stack([np.subtract(function(at + h), function(at - h)) / (2 * h.sum()) for h in steps])
