"""How many steps ability may take while a learner is away."""

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block

DAY, SHORTEST_BREAK = 86_400.0, 1_800.0
STEPS_A_LOG_DAY = 4


def break_steps(block: Block, last_times: Array | float) -> Array:
    """For each event: steps in proportion to log(1 + days) since the one before."""
    previous = np.roll(block.time, 1)
    previous[block.offsets[:-1]] = last_times
    return steps_of(np.nan_to_num(block.time - previous))


def steps_of(gap: Array) -> Array:
    return np.asarray(np.ceil(STEPS_A_LOG_DAY * np.log1p(gap * (gap >= SHORTEST_BREAK) / DAY)), dtype=np.int64)
