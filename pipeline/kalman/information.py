"""Fisher information of parameters that move a filter's predictions, summed a track at a time.

Each answer gives a row x: the derivative of its predicted z in every parameter, through all the earlier
updates. The information is Σ shrink · xxᵀ. A track meets few of a course's parameters, so its rows use
only the columns that it has met.
"""

from typing import NamedTuple

import numpy as np

from pipeline.kalman.jit import Array, kernel, step

ROWS_AT_ONCE = 256


class Ledger(NamedTuple):
    """Each course's information matrix so far, and working space for the track at hand."""

    column: Array  # for each parameter, its column in its course's matrix, or −1
    sizes: Array  # for each course, the columns of its matrix
    offsets: Array  # for each course, where its matrix starts in `matrices`
    matrices: Array
    # For the track at hand:
    place: Array  # of each column among those met, or −1
    met: Array
    rows: Array
    used: Array  # the number of columns met, and of rows waiting


def blank_ledger(column: Array, sizes: Array) -> Ledger:
    widest, offsets = int(sizes.max()), np.append(0, np.cumsum(sizes**2))
    for_track = np.full(widest, -1), np.empty(widest, np.int64), np.zeros((ROWS_AT_ONCE, widest)), np.zeros(2, np.int64)
    return Ledger(column, sizes, offsets, np.zeros(offsets[-1]), *for_track)


@step
def credit(ledger: Ledger, derivatives: Array, parameter: int, amount: float) -> None:
    """Add to a vector of derivatives, in the parameter's place."""
    column = ledger.column[parameter]
    if column >= 0 and amount != 0.0:
        if ledger.place[column] < 0:
            ledger.place[column], ledger.met[ledger.used[0]] = ledger.used[0], column
            ledger.used[0] += 1
        derivatives[ledger.place[column]] += amount


@step
def add_scaled(ledger: Ledger, target: Array, scale: float, source: Array) -> None:
    for place in range(ledger.used[0]):
        target[place] += scale * source[place]


@kernel
def next_row(ledger: Ledger, course: int) -> Array:
    """The ledger's next row, all zeros, for the caller to fill with x · √shrink."""
    if ledger.used[1] == ROWS_AT_ONCE:
        _flush(ledger, course)
    ledger.used[1] += 1
    return ledger.rows[ledger.used[1] - 1]


@kernel
def close_track(ledger: Ledger, course: int) -> None:
    _flush(ledger, course)
    for place in range(ledger.used[0]):
        ledger.place[ledger.met[place]] = -1
    ledger.used[0] = 0


@kernel
def _flush(ledger: Ledger, course: int) -> None:
    columns, count = ledger.used[0], ledger.used[1]
    rows = ledger.rows[:count, :columns].copy()
    product = np.dot(rows.T, rows)
    for i in range(columns):
        start = ledger.offsets[course] + ledger.met[i] * ledger.sizes[course]
        for j in range(columns):
            ledger.matrices[start + ledger.met[j]] += product[i, j]
    ledger.rows[:count, :columns] = 0.0
    ledger.used[1] = 0
