"""Nesterov momentum for EM, which alone creeps wherever states are only loosely observed."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from pipeline.kalman.jit import Array

# How a parameter is kept valid when it is extrapolated. A variance moves in its logarithm.
Domain = Literal["real", "non-negative", "variance"]

LARGEST_MOMENTUM = 0.9
# The stride is multiplied by the first when a step undoes the last, and otherwise by the second.
SHORTENING, LENGTHENING, SHORTEST_STRIDE = 0.7, 1.01, 0.1
TINY = 1e-300


class Pace(NamedTuple):
    """What the loop remembers between iterations."""

    streak: int = 0  # steps for which momentum has been building
    stride: float = 1.0  # the share of each M-step that is taken
    last_step: Array = np.empty(0)


def advance(domains: Mapping[str, Domain], earlier: Any, tried: Any, new: Any, pace: Pace) -> tuple[Any, Any, Pace]:
    """Extrapolate from an M-step, which took `tried` to `new`. The estimate before that was `earlier`.

    Returns the new estimate, where to take the next E-step, and the new pace. Momentum starts again when a
    step points back against it (O'Donoghue and Candès, 2015). The stride shortens when a step undoes the last.
    """
    if not domains:
        return new, new, pace
    before, start, after = (_flatten(domains, point) for point in (earlier, tried, new))
    step, last = after - start, pace.last_step
    swings = len(last) and step @ last < -0.5 * max(last @ last, step @ step)
    stride = max(pace.stride * SHORTENING, SHORTEST_STRIDE) if swings else min(pace.stride * LENGTHENING, 1.0)
    after = start + stride * step
    streak = 0 if step @ (after - before) < 0 else pace.streak + 1
    momentum = min(max(streak - 1, 0) / (streak + 2), LARGEST_MOMENTUM)
    ahead = after + momentum * (after - before)
    return _unflatten(domains, after, new), _unflatten(domains, ahead, new), Pace(streak, stride, step)


def _flatten(domains: Mapping[str, Domain], parameters: Any) -> Array:
    values = ((getattr(parameters, name).ravel(), domain) for name, domain in domains.items())
    return np.concatenate([np.log(value + TINY) if domain == "variance" else value for value, domain in values])


def _unflatten(domains: Mapping[str, Domain], flat: Array, like: Any) -> Any:
    changed = {}
    for name, domain in domains.items():
        stepped = getattr(like, name)
        value, flat = flat[: stepped.size].reshape(stepped.shape), flat[stepped.size :]
        if domain != "real":
            # What the M-step set to zero stays there, so that a sparse result is sparse.
            value = (np.exp(value) if domain == "variance" else np.maximum(value, 0)) * (stepped > 0)
        changed[name] = value
    return like._replace(**changed)
