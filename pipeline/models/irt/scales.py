"""Items and abilities are published on the anchors' scale, and worked on where the grid covers the learners.

A course's scale is a row (origin, unit, slope): the grid's point g is the ability origin + unit · g, and `slope`
is the a of a 1PL item. Without anchors it is `PLAIN`.
"""

import numpy as np
import pandas as pd

from pipeline.kalman import grid
from pipeline.kalman.jit import Array
from pipeline.models.irt.items import INTERCEPT, SLOPE

ORIGIN, UNIT, COMMON_SLOPE = range(3)
PLAIN = np.array([0.0, 1.0, 1.0])


def on_grid(items: Array, scale: Array) -> Array:
    """`scale` has a row for each item."""
    a, d, c = items.T
    return np.column_stack([a * scale[:, UNIT], d + a * scale[:, ORIGIN], c])


def published(items: Array, scale: Array) -> Array:
    a, d, c = items.T
    return np.column_stack([a / scale[:, UNIT], d - a / scale[:, UNIT] * scale[:, ORIGIN], c])


def around_anchors(anchors: Array, course: Array, courses: int) -> Array:
    """Where a fit starts. `anchors` is NaN for the other items."""
    curves = pd.DataFrame({"b": -anchors[:, INTERCEPT] / anchors[:, SLOPE], "a": anchors[:, SLOPE]})
    usual = curves.groupby(course).median().reindex(range(courses)).fillna({"b": 0, "a": 1})
    return np.column_stack([usual.b, 1 / usual.a, usual.a])


def around_learners(mean: Array, sd: Array, slope: Array) -> tuple[Array, Array]:
    """The scale for learners of that published mean and sd, and their prior on its grid.

    The grid is at least six of a usual item's logits to each side, which leaves learners who start alike room to grow.
    """
    unit = np.maximum(sd, 1 / slope)
    return np.column_stack([mean, unit, slope]), np.column_stack([0 * mean, np.maximum(sd / unit, 2 * grid.SPACING)])
