"""One linear Gaussian system, and what can be done with one sequence of its observations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.kalman import linear
from pipeline.kalman.jit import Array
from pipeline.kalman.linear import Estimates, Smoothed


class LinearSystem(NamedTuple):
    """x₁ ~ N(initial_mean, initial_covariance), x' = D x + N(0, Q) and y = H x + N(0, R). NaN in y is missing."""

    D: Array
    Q: Array
    H: Array
    R: Array
    initial_mean: Array
    initial_covariance: Array

    def sample(self, steps: int, seed: int | np.random.Generator = 0) -> tuple[Array, Array]:
        """States and observations, a row for each step."""
        rng, system = np.random.default_rng(seed), checked(self)
        states = rng.multivariate_normal(np.zeros(len(system.Q)), system.Q, steps)
        states[:1] = rng.multivariate_normal(system.initial_mean, system.initial_covariance)
        for t in range(1, steps):
            states[t] += system.D @ states[t - 1]
        return states, states @ system.H.T + rng.multivariate_normal(np.zeros(len(system.R)), system.R, steps)

    def filter(self, observations: ArrayLike) -> Estimates:
        """Each state, given the observations up to it."""
        return _one_sequence(self, observations).filtered

    def smooth(self, observations: ArrayLike) -> Estimates:
        """Each state, given all the observations."""
        return _one_sequence(self, observations).smoothed

    def log_likelihood(self, observations: ArrayLike) -> float:
        return float(_one_sequence(self, observations).log_likelihood)

    def update(self, mean: ArrayLike, covariance: ArrayLike, observation: ArrayLike) -> Estimates:
        """From one step's filtered state to the next one's."""
        system = checked(self._replace(initial_mean=np.asarray(mean), initial_covariance=np.asarray(covariance)))
        moved = system.D @ system.initial_mean, system.D @ system.initial_covariance @ system.D.T + system.Q
        return conditioned(Estimates(*moved), system.H, system.R, observation)


def checked(system: LinearSystem) -> LinearSystem:
    """The system with its lists and plain numbers made arrays, once their shapes and values have been checked."""
    arrays = {name: np.atleast_2d(np.asarray(value, dtype=float)) for name, value in system._asdict().items()}
    arrays["initial_mean"] = arrays["initial_mean"].ravel()
    m, n = arrays["H"].shape
    shapes = [(n, n), (n, n), (m, n), (m, m), (n,), (n, n)]
    for (name, array), shape in zip(arrays.items(), shapes, strict=True):
        if array.shape != shape or not np.isfinite(array).all():
            raise InputError(f"H is {m} by {n}, so {name} must be finite numbers of shape {shape}, not {array.shape}.")
    for name in ("Q", "R", "initial_covariance"):
        values = np.linalg.eigvalsh(matrix := arrays[name])
        if not np.allclose(matrix, matrix.T) or values[0] < (1e-300 if name == "R" else -1e-9 * values[-1]):
            raise InputError(f"{name} must be symmetric and positive {'definite' if name == 'R' else 'semidefinite'}.")
    return LinearSystem(**arrays)


def as_rows(observations: ArrayLike, components: int) -> Array:
    try:
        if isinstance(observations, pd.DataFrame | pd.Series):  # Nullable columns hold pd.NA, which is no float.
            observations = observations.to_numpy(dtype=float, na_value=np.nan)
        rows: Array = np.ma.filled(np.ma.asarray(observations, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give observations as rows of {components} finite numbers or NaN: {error}") from error
    rows = rows[:, None] if rows.ndim == 1 and components == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != components or np.isinf(rows).any():
        raise InputError(f"Give observations as rows of {components} finite numbers or NaN, not shape {rows.shape}.")
    return np.ascontiguousarray(rows)


def run(system: LinearSystem, offsets: Array, values: Array) -> Smoothed:
    return linear.smooth(offsets, values, *system[:4], Estimates(*system[4:]))


def conditioned(state: Estimates, H: Array, R: Array, observation: ArrayLike) -> Estimates:
    k, rows = len(state.mean), as_rows(np.ma.atleast_2d(observation), len(H))
    mean, covariance = linear.smooth(np.array([0, 1]), rows, np.eye(k), np.zeros((k, k)), H, R, state).filtered
    return Estimates(mean[0], covariance[0])


def _one_sequence(system: LinearSystem, observations: ArrayLike) -> Smoothed:
    system = checked(system)
    rows = as_rows(observations, len(system.H))
    return run(system, np.array([0, len(rows)]), rows)
