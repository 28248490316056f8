"""A filter and smoother for one number, held as a distribution over the points of a grid.

It needs no Gaussian shape, so it is exact for any link: with guessing, an answer can widen the belief.
A move steps to the next point up or down, each with its own chance.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman.jit import Array, kernel, step

SPACING = 0.15
POINTS = SPACING * np.arange(-40, 41)
UP, DOWN, ANY = range(3)


class Steps(NamedTuple):
    """Sequences of steps. Each observes a row of a table of chances, and then makes a move; −1 is none."""

    offsets: Array
    row: Array
    is_right: Array  # 1 or 0, or −1 to predict the row without observing it
    move: Array
    slot: Array  # where to keep the smoothed distribution after it


class Passed(NamedTuple):
    """The result of one forward and backward pass."""

    predicted: Array  # for each step, the chance of a right answer
    log_likelihood: float
    first: Array  # (sequences, points) smoothed
    last: Array
    kept: Array  # (slots, points) smoothed
    kept_filtered: Array  # (slots, points) from earlier steps alone
    answers: Array  # (rows, 2, points) the expected wrong and right answers at each point
    moves: Array  # (moves, 3) the expected steps UP, DOWN and of ANY kind


def normal(mean: Array, sd: Array) -> Array:
    density = np.exp(-0.5 * ((POINTS - mean[:, None]) / sd[:, None]) ** 2)
    return np.asarray(density / density.sum(axis=1, keepdims=True))


def moments(distributions: Array) -> tuple[Array, Array]:
    mean = distributions @ POINTS
    return mean, np.maximum(distributions @ POINTS**2 - mean**2, 0)


def at_quantile(values: Array, distributions: Array, share: float) -> Array:
    """Each row of `values`, read between the points, at the place with this share of its distribution below it."""
    below, rows = distributions.cumsum(axis=1) - distributions / 2, np.arange(len(values))
    after = np.clip((below < share).sum(axis=1), 1, len(POINTS) - 1)
    start, stop = below[rows, after - 1], below[rows, after]
    part = np.clip((share - start) / np.maximum(stop - start, 1e-12), 0, 1)
    return np.asarray((1 - part) * values[rows, after - 1] + part * values[rows, after])


def smooth(steps: Steps, chances: Array, moves: Array, start: Array) -> Passed:
    """Filter and smooth each sequence from its row of `start`.

    `chances` is (rows, points), `moves` is (moves, 2), and `start` is (sequences, points).
    """
    steps = Steps(*(np.array(array, np.int64) for array in steps))
    likelihoods = np.ascontiguousarray(np.stack([1 - chances, chances], axis=1))
    return Passed(*_smooth(steps, likelihoods, np.array(moves, order="C"), np.array(start, order="C")))


def transition(up: float, down: float) -> Array:
    """(points, points): the chance that one move leads from each point to each."""
    away = up * np.eye(len(POINTS), k=1) + down * np.eye(len(POINTS), k=-1)
    return np.asarray(away + np.diag(1 - away.sum(axis=1)))


@step
def _move(values: Array, up: float, down: float, from_below: float, from_above: float, out: Array) -> None:
    last = len(values) - 1
    out[0] = (1.0 - up) * values[0] + from_above * values[1]
    out[last] = (1.0 - down) * values[last] + from_below * values[last - 1]
    for g in range(1, last):
        out[g] = (1.0 - up - down) * values[g] + from_below * values[g - 1] + from_above * values[g + 1]


@step
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for g in range(len(left)):
        total += left[g] * right[g]
    return total


@kernel
def _smooth(
    steps: Steps, likelihoods: Array, moves: Array, start: Array
) -> tuple[Array, float, Array, Array, Array, Array, Array, Array]:
    points, longest = start.shape[1], np.diff(steps.offsets).max()
    predicted, log_likelihood = np.full(len(steps.row), np.nan), 0.0
    first, last, kept = np.empty_like(start), np.empty_like(start), np.empty((steps.slot.max() + 1, points))
    filtered = np.empty_like(kept)
    answers, moved = np.zeros_like(likelihoods), np.zeros((len(moves), 3))
    tape, scale = np.empty((longest, points)), np.empty(longest)
    later, earlier = np.empty(points), np.empty(points)
    for sequence in range(len(start)):
        begin, count = steps.offsets[sequence], steps.offsets[sequence + 1] - steps.offsets[sequence]
        belief = last[sequence]
        for g in range(points):
            belief[g], later[g] = start[sequence, g], 1.0
        for t in range(count):
            row, is_right, move = steps.row[begin + t], steps.is_right[begin + t], steps.move[begin + t]
            if row >= 0:
                predicted[begin + t] = _dot(belief, likelihoods[row, 1])
            if is_right >= 0:
                scale[t] = 1.0 / _dot(belief, likelihoods[row, is_right])
                log_likelihood -= math.log(scale[t])
                for g in range(points):
                    # The floor keeps far points from underflowing, which is slow and cannot be undone.
                    belief[g] = max(belief[g] * likelihoods[row, is_right, g] * scale[t], 1e-100)
            for g in range(points):
                tape[t, g] = belief[g]
            if move >= 0:
                _move(tape[t], moves[move, UP], moves[move, DOWN], moves[move, UP], moves[move, DOWN], belief)

        for t in range(count - 1, -1, -1):
            row, is_right, move = steps.row[begin + t], steps.is_right[begin + t], steps.move[begin + t]
            up, down = (moves[move, UP], moves[move, DOWN]) if move >= 0 else (0.0, 0.0)
            if steps.slot[begin + t] >= 0:
                _move(tape[t], up, down, up, down, earlier)
                for g in range(points):
                    filtered[steps.slot[begin + t], g] = earlier[g]
                    kept[steps.slot[begin + t], g] = earlier[g] * later[g]
            if move >= 0:
                moved[move, UP] += up * _dot(tape[t, :-1], later[1:])
                moved[move, DOWN] += down * _dot(tape[t, 1:], later[:-1])
                moved[move, ANY] += 1.0
                _move(later, up, down, down, up, earlier)
                later, earlier = earlier, later
            if is_right >= 0:
                for g in range(points):
                    answers[row, is_right, g] += tape[t, g] * later[g]
                    later[g] = min(max(later[g] * likelihoods[row, is_right, g] * scale[t], 1e-100), 1e100)
        for g in range(points):
            first[sequence, g] = start[sequence, g] * later[g]
    return predicted, log_likelihood, first, last, kept, filtered, answers, moved
