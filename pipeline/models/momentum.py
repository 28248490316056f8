"""Nesterov momentum for EM, which alone creeps wherever states are only loosely observed."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from pipeline.kalman.jit import Array

# How a parameter is kept valid when it is extrapolated. A variance moves in its logarithm.
Domain = Literal["real", "non-negative", "variance"]

LARGEST_MOMENTUM = 0.9


def look_ahead(domains: Mapping[str, Domain], earlier: Any, tried: Any, new: Any, streak: int) -> tuple[Any, int]:
    """Where to take the next E-step, and how many steps momentum has now been building for.

    EM took `tried` to `new`; its result before that was `earlier`. Momentum starts again from nothing
    when EM's step points back against it (O'Donoghue and Candès, 2015).
    """
    before, start, after = (
        {name: _coordinates(getattr(point, name), domain) for name, domain in domains.items()}
        for point in (earlier, tried, new)
    )
    if sum(np.vdot(after[name] - start[name], after[name] - before[name]) for name in domains) < 0:
        return new, 0
    momentum = min(streak / (streak + 3), LARGEST_MOMENTUM)
    ahead = {}
    for name, domain in domains.items():
        value, move = getattr(new, name), momentum * (after[name] - before[name])
        moved = value * np.exp(move) if domain == "variance" else value + move
        ahead[name] = np.maximum(moved, 0) if domain == "non-negative" else moved
    return new._replace(**ahead), streak + 1


def _coordinates(values: Array, domain: Domain) -> Array:
    return np.log(values + 1e-12) if domain == "variance" else values
