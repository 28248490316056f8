"""Rows of numbers for each learner, as the evenly spaced sequences that a linear system reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.linear.estimator import Sequences
from pipeline.models.linear.system import LinearSystem, run


def starting_system(columns: int, states: int | None) -> LinearSystem:
    """Where a fit to standardized columns starts: each follows a state of its own, as far as there are states."""
    k = states or columns
    # No two states start alike, or EM could never tell them apart.
    D = np.diag(np.linspace(0.9, 0.7, k))
    H = (np.arange(columns)[:, None] % k == np.arange(k) % columns).astype(float)
    return LinearSystem(D, 0.1 * np.eye(k), H, 0.5 * np.eye(columns), np.zeros(k), 0.5 * np.eye(k))


@dataclass(frozen=True)
class Series:
    """How rows become sequences. A row has the keys, a whole number `_order`, and the columns as `_0`, `_1`…"""

    keys: list[str]
    columns: Sequence[str]
    step: int
    centre: Array
    scale: Array
    absent_as_zero: bool

    def pack(self, rows: pd.DataFrame) -> Sequences:
        _, offsets, values = self._spread(rows)
        return Sequences(offsets, (values - self.centre) / self.scale)

    def smooth(self, system: LinearSystem, rows: pd.DataFrame) -> pd.DataFrame:
        """A row for every step from a learner's first to their last, the absent ones too."""
        steps, offsets, values = self._spread(rows)
        mean, covariance = run(system, offsets, (values - self.centre) / self.scale).smoothed
        smoothed = mean @ system.H.T * self.scale + self.centre
        sd = np.sqrt(np.maximum(np.einsum("ij,tjk,ik->ti", system.H, covariance, system.H), 0)) * self.scale
        for n, name in enumerate(self.columns):
            steps[name], steps[f"{name}_smoothed"], steps[f"{name}_sd"] = values[:, n], smoothed[:, n], sd[:, n]
        return steps

    def _spread(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array]:
        learners = rows.groupby(self.keys)
        ends, number = learners["_order"].agg(["min", "max"]).reset_index(), learners.ngroup().to_numpy()
        first = ends["min"].to_numpy()
        lengths = (ends["max"].to_numpy() - first) // self.step + 1
        offsets = np.append(0, np.cumsum(lengths))
        values = np.full((offsets[-1], len(self.columns)), 0.0 if self.absent_as_zero else np.nan)
        place = offsets[number] + (rows["_order"].to_numpy() - first[number]) // self.step
        values[place] = rows[[f"_{n}" for n in range(len(self.columns))]]
        steps = ends[self.keys].take(np.repeat(np.arange(len(ends)), lengths)).reset_index(drop=True)
        steps["_order"] = np.repeat(first - self.step * offsets[:-1], lengths) + self.step * np.arange(offsets[-1])
        return steps, offsets, values
