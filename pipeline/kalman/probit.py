"""The probit link: P(right | z) = Φ(z)."""

import math

from pipeline.kalman.jit import step

ROOT_HALF = math.sqrt(0.5)
ROOT_THREE = math.sqrt(3.0)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
FAR_TAIL = -8.0
# Predictions stay strictly between 0 and 1, so that log loss is finite.
LEAST_CHANCE = 1e-9


@step
def chance(mean: float, variance: float) -> float:
    """Φ(mean / √variance): the chance of a right answer when z plus its unit noise is N(mean, variance)."""
    return min(max(0.5 * math.erfc(-mean / math.sqrt(2.0 * variance)), LEAST_CHANCE), 1.0 - LEAST_CHANCE)


@step
def log_cdf(z: float) -> tuple[float, float, float]:
    """log Φ(z), its slope φ/Φ, and minus its second derivative."""
    log_density = -0.5 * z * z - LOG_ROOT_TWO_PI
    if z > FAR_TAIL:
        cdf = 0.5 * math.erfc(-z * ROOT_HALF)
        slope = math.exp(log_density) / cdf
        return math.log(cdf), slope, slope * (z + slope)
    # Laplace's continued fraction gives φ/Φ + z directly, where Φ underflows and the sum would cancel.
    excess = 0.0
    for term in range(20, 0, -1):
        excess = term / (excess - z)
    slope = excess - z
    return log_density - math.log(slope), slope, slope * excess


@step
def match_moments(mean: float, variance: float, sign: float) -> tuple[float, float, float]:
    """Condition on an answer (sign +1 right, −1 wrong) when z plus its unit noise is N(mean, variance).

    Returns the log chance of that answer, `pull` and `shrink`. Any x jointly Gaussian with z then has
    mean E[x] + pull · cov(x, z) and variance var(x) − shrink · cov(x, z)².
    """
    scale = 1.0 / math.sqrt(variance)
    log_chance, slope, curvature = log_cdf(sign * mean * scale)
    return log_chance, sign * slope * scale, curvature * scale * scale


@step
def chance_and_moments(mean: float, variance: float, sign: float) -> tuple[float, float, float]:
    """`match_moments`, with the chance itself and so with no logarithm to take."""
    scale = 1.0 / math.sqrt(variance)
    z = sign * mean * scale
    if z <= FAR_TAIL:
        log_chance, pull, shrink = match_moments(mean, variance, sign)
        return math.exp(log_chance), pull, shrink
    cdf = 0.5 * math.erfc(-z * ROOT_HALF)
    slope = math.exp(-0.5 * z * z - LOG_ROOT_TWO_PI) / cdf
    return cdf, sign * slope * scale, slope * (z + slope) * scale * scale


@step
def expected_derivatives(mean: float, sd: float, sign: float) -> tuple[float, float, float, float]:
    """E[f'], E[h], E[h·x] and E[h·x²] by the 3-point Gauss-Hermite rule.

    Here f(z) = log Φ(sign · z), h = −f'', z = mean + sd · x, and x is standard normal.
    """
    _, low_slope, low = log_cdf(sign * (mean - ROOT_THREE * sd))
    _, middle_slope, middle = log_cdf(sign * mean)
    _, high_slope, high = log_cdf(sign * (mean + ROOT_THREE * sd))
    return (
        sign * (low_slope + 4.0 * middle_slope + high_slope) / 6.0,
        (low + 4.0 * middle + high) / 6.0,
        (high - low) * ROOT_THREE / 6.0,
        (high + low) / 2.0,
    )
