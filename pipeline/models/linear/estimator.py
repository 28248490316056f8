"""EM for a linear system, pooled over many sequences, for any subset of its parameters."""

from collections.abc import Collection, Iterable, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.kalman.linear import missing_patterns
from pipeline.models.linear.system import LinearSystem, as_rows, run
from pipeline.models.protocol import Estimator, Statistics

# A column that never varies would take a variance to zero.
LEAST_VARIANCE = 1e-12
# Columns that repeat one another would take an eigenvalue of the correlations to zero.
LEAST_EIGENVALUE = 1e-9


class Sequences(NamedTuple):
    """Sequence i is the rows from offsets[i] up to offsets[i + 1]. None is empty."""

    offsets: Array
    values: Array


def as_sequences(given: Iterable[ArrayLike], components: int) -> Sequences:
    """Stack a list of sequences. A list whose entries are single rows is taken as one sequence."""
    parts = list(np.asarray(given) if isinstance(given, pd.DataFrame) else given)
    if all(_is_row(part, components) for part in parts):
        parts = [np.ma.vstack(parts)] if parts else []
    rows = [as_rows(part, components) for part in parts if not isinstance(part, Sized) or len(part)]
    if all(np.isnan(one).all() for one in rows):
        raise InputError("There is no observation to fit. Give a list of sequences, each with a row for each step.")
    return Sequences(np.cumsum([0, *map(len, rows)]), np.concatenate(rows))


def _is_row(part: ArrayLike, components: int) -> bool:
    return np.asarray(part, dtype=object).shape in [(), (components,)]


class LinearEstimator(Estimator[LinearSystem]):
    name = "linear"
    parameter_type = LinearSystem

    def __init__(self, config: Config, start: LinearSystem, learned: Collection[str]) -> None:
        if unknown := set(learned) - set(LinearSystem._fields):
            raise InputError(f"Cannot learn {sorted(unknown)}. Choose from {', '.join(LinearSystem._fields)}.")
        self.config, self.start, self.learned = config, start, set(learned)

    def initial(self, rng: np.random.Generator) -> LinearSystem:
        return self.start

    def e_step(self, block: Sequences, parameters: LinearSystem) -> Statistics:
        found = run(parameters, *block)
        mean, covariance = found.smoothed
        square = covariance + mean[:, :, None] * mean[:, None, :]
        first, moved = block.offsets[:-1], np.delete(np.arange(len(mean)), block.offsets[1:] - 1)
        return _observation_sums(block.values, mean, square, parameters) | {
            "log_likelihood": found.log_likelihood,
            "sequences": len(first),
            "first": mean[first].sum(axis=0),
            "first_square": square[first].sum(axis=0),
            "moves": len(moved),
            "before": square[moved].sum(axis=0),
            "after": square[moved + 1].sum(axis=0),
            "across": found.lagged.sum(axis=0) + mean[moved + 1].T @ mean[moved],
        }

    def m_step(self, statistics: Statistics, parameters: LinearSystem) -> LinearSystem:
        sums, new = statistics, parameters._asdict()
        regressions = [
            ("D", "Q", sums["moves"], sums["before"], sums["across"], sums["after"]),
            ("H", "R", sums["observations"], sums["xx"], sums["yx"], sums["yy"]),
        ]
        for slope, noise, count, xx, yx, yy in regressions:
            if slope in self.learned and count:
                new[slope] = np.linalg.lstsq(xx, yx.T, rcond=None)[0].T
            if noise in self.learned and count:
                B = new[slope]
                new[noise] = _covariance((yy - B @ yx.T - yx @ B.T + B @ xx @ B.T) / count)
        first, square = sums["first"] / sums["sequences"], sums["first_square"] / sums["sequences"]
        if "initial_mean" in self.learned:
            new["initial_mean"] = first
        if "initial_covariance" in self.learned:
            gap = first - new["initial_mean"]
            new["initial_covariance"] = _covariance(square - np.outer(first, first) + np.outer(gap, gap))
        return LinearSystem(**new)


def _observation_sums(values: Array, mean: Array, square: Array, system: LinearSystem) -> Statistics:
    """Σ E[xxᵀ], Σ E[yxᵀ] and Σ E[yyᵀ] over the rows with anything observed.

    Given x and its observed part, a row is G y + B x with noise of covariance R − G R.
    """
    H, R = system.H, system.R
    sums: Statistics = {"observations": 0, "xx": 0 * system.D, "yx": 0 * H, "yy": 0 * R}
    masks, pattern = missing_patterns(values)
    for number in np.flatnonzero(masks.any(axis=1)):
        seen, rows = masks[number], pattern == number
        G = np.zeros_like(R)
        G[:, seen] = np.linalg.solve(R[np.ix_(seen, seen)], R[seen]).T
        B, known = H - G @ H, np.nan_to_num(values[rows]) @ G.T
        xx, known_x = square[rows].sum(axis=0), known.T @ mean[rows]
        sums["observations"] += len(known)
        sums["xx"] += xx
        sums["yx"] += known_x + B @ xx
        sums["yy"] += known.T @ known + known_x @ B.T + B @ known_x.T + B @ xx @ B.T + len(known) * (R - G @ R)
    return sums


def _covariance(matrix: Array) -> Array:
    sd = np.sqrt(np.maximum(np.diag(matrix), LEAST_VARIANCE))
    correlations = np.clip((matrix + matrix.T) / 2 / np.outer(sd, sd), -1, 1)
    np.fill_diagonal(correlations, 1)
    values, vectors = np.linalg.eigh(correlations)
    return np.asarray(vectors * np.maximum(values, LEAST_EIGENVALUE) @ vectors.T * np.outer(sd, sd))
