import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp

from pipeline.kalman import probit


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("variance", [0.01, 1.0, 9.0])
@pytest.mark.parametrize("mean", [-300, -40, -11.4, -11.2, -3, 0, 0.7, 8.1, 40])
def test_update_agrees_with_numerical_integration(mean, variance, sign):
    z = np.linspace(min(mean, 0) - 40, max(mean, 0) + 40, 100_001)
    log_density = log_ndtr(sign * z) - (z - mean) ** 2 / (2 * variance) - np.log(2 * np.pi * variance) / 2
    weight = np.exp(log_density - logsumexp(log_density))
    true_mean = weight @ z

    log_chance, pull, shrink = probit.match_moments(float(mean), variance + 1, sign)

    assert log_chance == pytest.approx(logsumexp(log_density) + np.log(z[1] - z[0]), rel=1e-9, abs=1e-9)
    assert mean + pull * variance == pytest.approx(true_mean, rel=1e-9, abs=1e-9)
    assert variance - shrink * variance**2 == pytest.approx(weight @ (z - true_mean) ** 2, rel=1e-8)


@pytest.mark.parametrize("mean", [-1e6, 1e6])
def test_a_prediction_is_never_certain(mean):
    assert 0 < probit.chance(mean, 1.0) < 1
