"""A random walk in continuous time, seen through Gaussian noise. `kalman.vector` defines r and N."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman.jit import Array, kernel


class Walked(NamedTuple):
    """What the filter and smoother found, with a value for each reading."""

    predicted_mean: Array
    predicted_variance: Array
    mean: Array  # after it
    variance: Array
    r: Array  # just before it, so that the smoothed mean is predicted_mean + predicted_variance · r
    N: Array
    score: Array  # minus the derivative of the log-likelihood in the reading…
    curvature: Array  # …and minus the second
    log_likelihood: Array


def smooth(
    offsets: Array, reading: Array, growth: Array, noise: Array, start: Array, outlier_sds: float = math.inf
) -> Walked:
    """Filter and smooth each sequence from its row of `start`, a mean and a variance.

    The variance grows by `growth` before each reading, and a NaN reading is passed over. One that lies
    further than `outlier_sds` from its prediction counts as noisier, so that the further, the less it moves the state.
    """
    arrays = (np.array(array, np.float64, order="C") for array in (reading, growth, noise, start))
    return Walked(*_smooth(np.array(offsets, np.int64), float(outlier_sds), *arrays))


@kernel
def _smooth(offsets: Array, outlier_sds: float, reading: Array, growth: Array, noise: Array, start: Array) -> Array:
    out = np.zeros((9, len(reading)))
    for sequence in range(len(start)):
        mean, variance = start[sequence, 0], start[sequence, 1]
        for t in range(offsets[sequence], offsets[sequence + 1]):
            variance += growth[t]
            out[0, t], out[1, t] = mean, variance
            if not math.isnan(reading[t]):
                error, spread = reading[t] - mean, variance + noise[t]
                excess = max(error * error / (spread * outlier_sds**2), 1.0)
                tail = outlier_sds**2 * math.log(excess) if excess > 1.0 else 0.0
                shrink = 1.0 / (spread * excess)
                out[6, t], out[7, t] = error * shrink, shrink
                out[8, t] = -0.5 * (math.log(2 * math.pi * spread) + error * error * shrink + tail)
                mean += variance * error * shrink
                variance -= variance * variance * shrink
            out[2, t], out[3, t] = mean, variance

        r = N = 0.0
        for t in range(offsets[sequence + 1] - 1, offsets[sequence] - 1, -1):
            pull, shrink = out[6, t], out[7, t]
            gain = out[1, t] * shrink
            out[6, t], out[7, t] = pull - gain * r, shrink + gain * gain * N
            r, N = pull + (1.0 - gain) * r, shrink + (1.0 - gain) ** 2 * N
            out[4, t], out[5, t] = r, N
    return out
