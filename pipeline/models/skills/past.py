"""A site's past answers, packed into one whole number so that stored states stay small.

From the lowest bit: the last four outcomes, the streak, the run, the gap before the last answer, and the share right.
"""

import numpy as np

from pipeline.kalman.jit import step

UNKNOWN, WRONG, RIGHT = range(3)  # an outcome; it takes two bits
STREAK, RUN, GAP, SHARE = 8, 12, 16, 20  # where each field starts
LONGEST = 15  # streak or run
GAPS = 12  # sizes of gap that are told apart
_SIZES = np.log2(np.arange(1, 2 ** (GAPS - 1) + 1)).astype(np.uint8)
WHOLE = 1 << 24  # a share of 1
# The share right is over all answers at first, and then over about this many of the latest.
REMEMBERED_ANSWERS = 100.0


@step
def outcomes(past: int, count: int) -> int:
    """The last `count` outcomes, with the latest in the lowest bits."""
    return past & ((1 << 2 * count) - 1)


@step
def streak(past: int) -> int:
    """Answers in a row with the same outcome as the last."""
    return (past >> STREAK) & LONGEST


@step
def run(past: int) -> int:
    """Answers in a row with no other event between them."""
    return (past >> RUN) & LONGEST


@step
def last_gap(past: int) -> int:
    return (past >> GAP) & LONGEST


@step
def share_right(past: int) -> float:
    return (past >> SHARE) / WHOLE


@step
def size_of(count: float) -> int:
    """0 for none, 1 for 1 or 2, 2 for 3 to 6, and so on by doubling."""
    return int(_SIZES[np.uint32(min(max(count, 0.0), len(_SIZES) - 1.0))])


@step
def with_outcome(past: int, sign: float) -> int:
    """The outcomes alone, after one more answer."""
    return outcomes(past, 3) << 2 | RIGHT * (sign > 0) | WRONG * (sign < 0)


@step
def extended(past: int, sign: float, between: float, visits: float) -> int:
    """After one more answer, which came `between` events after the last of the site's earlier `visits`."""
    latest = with_outcome(past, sign)
    new_streak = min(streak(past) * (outcomes(latest, 1) == outcomes(past, 1)) + 1, LONGEST)
    new_run = min(run(past) * (between == 0) + 1, LONGEST)
    gap = 1 + size_of(between) if visits > 0 else 0
    share = past >> SHARE
    if sign != 0:
        share += int((WHOLE * (sign > 0) - share) / min(visits + 1.0, REMEMBERED_ANSWERS))
    return latest | new_streak << STREAK | new_run << RUN | gap << GAP | share << SHARE
