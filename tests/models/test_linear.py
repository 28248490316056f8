import numpy as np
import pandas as pd
import pykalman
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from pipeline.api import LinearSystem, extended_filter, fit_linear
from pipeline.errors import InputError

PEER_NAMES = {
    "D": "transition_matrices",
    "Q": "transition_covariance",
    "H": "observation_matrices",
    "R": "observation_covariance",
    "initial_mean": "initial_state_mean",
    "initial_covariance": "initial_state_covariance",
}


def random_system(states, components, seed):
    rng = np.random.default_rng(seed)

    def covariance(size):
        root = rng.normal(size=(size, size))
        return root @ root.T / size + 0.2 * np.eye(size)

    D = 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    H, mean = rng.normal(size=(components, states)), rng.normal(size=states)
    return LinearSystem(D, covariance(states), H, covariance(components), mean, covariance(states))


def peer(system):
    return pykalman.KalmanFilter(**{PEER_NAMES[name]: value for name, value in system._asdict().items()})


def assert_close(found, wanted):
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("states", "components"), [(1, 1), (3, 2), (2, 4)])
def test_filter_smoother_likelihood_and_update_match_pykalman(states, components):
    system = random_system(states, components, 0)
    _, data = system.sample(40)
    assert system.log_likelihood(data) == pytest.approx(peer(system).loglikelihood(data), abs=1e-8)
    data[[0, 7, 8, 39]] = np.nan
    masked, filtered = np.ma.masked_invalid(data), system.filter(data)
    assert_close(filtered, peer(system).filter(masked))
    assert_close(system.smooth(masked), peer(system).smooth(masked))
    before = filtered.mean[3], filtered.covariance[3]
    assert_close(system.update(*before, data[4]), peer(system).filter_update(*before, data[4]))


@pytest.mark.parametrize("learn", [list(PEER_NAMES), ["Q", "R", "initial_covariance"], ["D", "H"]])
def test_em_steps_match_pykalman(learn):
    _, data = random_system(3, 2, 1).sample(60)
    data[[5, 6]] = np.nan
    start = random_system(3, 2, 2)
    fitted, _ = fit_linear([data], start, learn=learn, settings={"fit.max_iterations": 5})
    theirs = peer(start).em(np.ma.masked_invalid(data), n_iter=5, em_vars=[PEER_NAMES[name] for name in learn])
    assert_close(fitted, [getattr(theirs, name) for name in PEER_NAMES.values()])


def test_missing_components_match_a_dense_gaussian_solve():
    system, steps = random_system(2, 3, 3), 8
    _, data = system.sample(steps)
    data[np.random.default_rng(0).random(data.shape) < 0.4] = np.nan
    spread = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), system.D))
    noise = np.kron(np.eye(steps), system.Q)
    noise[:2, :2] = system.initial_covariance
    mean, prior, seen = spread[:, :2] @ system.initial_mean, spread @ noise @ spread.T, ~np.isnan(data.ravel())
    H, R = np.kron(np.eye(steps), system.H)[seen], np.kron(np.eye(steps), system.R)[seen][:, seen]
    gain = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + R)
    blocks = np.einsum("titj->tij", (prior - gain @ H @ prior).reshape(steps, 2, steps, 2))

    assert_close(system.smooth(data), [(mean + gain @ (data.ravel()[seen] - H @ mean)).reshape(-1, 2), blocks])
    wanted = multivariate_normal(H @ mean, H @ prior @ H.T + R).logpdf(data.ravel()[seen])
    assert system.log_likelihood(data) == pytest.approx(wanted, abs=1e-8)


def test_pooled_em_with_missing_components_climbs_to_the_optimizers_maximum():
    truth, rng = random_system(1, 2, 4)._replace(R=np.array([[2, 0.5], [0.5, 3]])), np.random.default_rng(0)
    sequences = [truth.sample(length, rng)[1] for length in (1, 40, 90)]
    sequences = [np.where(rng.random(rows.shape) < 0.3, np.nan, rows) for rows in sequences]
    settings = {"fit.tolerance": 1e-12, "fit.max_iterations": 1000}
    fitted, history = fit_linear(sequences, truth._replace(R=np.eye(2)), learn=["D", "H", "R"], settings=settings)

    def system(x):
        root = np.array([[x[3], 0], [x[4], x[5]]])
        return truth._replace(D=x[:1, None], H=x[1:3, None], R=root @ root.T)

    best = minimize(lambda x: -sum(map(system(x).log_likelihood, sequences)), [*truth.D[0], *truth.H[:, 0], 1, 0, 1])
    assert np.diff(history).min() > -1e-12
    for ours, theirs in zip(fitted, system(best.x), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_on_a_noisy_oscillator_the_smoother_beats_the_filter():
    D = np.array([[1, 1], [-((2 * np.pi / 20) ** 2), 0.9]])
    system = LinearSystem(D, np.eye(2), np.eye(2), 100 * np.eye(2), np.zeros(2), 0.1 * np.eye(2))
    states, data = system.sample(100)
    raw, filtered, smoothed = (
        np.mean((estimate - states) ** 2) for estimate in (data, system.filter(data).mean, system.smooth(data).mean)
    )
    assert smoothed < filtered < raw


def test_the_extended_filter_equals_the_linear_one_on_a_linear_system():
    system = random_system(3, 2, 5)
    _, data = system.sample(30)
    data[4], data[9, 1] = np.nan, np.nan
    found = extended_filter(data, lambda x: system.D @ x, system.Q, lambda x: system.H @ x, *system[3:])
    assert_close(found, system.filter(data))


def test_the_extended_filter_follows_a_pendulum_with_honest_variance():
    def swing(x):
        return np.array([x[0] + 0.1 * (x[1] - 0.1 * np.sin(x[0])), x[1] - 0.1 * np.sin(x[0])])

    rng, states = np.random.default_rng(0), [np.array([1.2, 0.0])]
    for _ in range(1500):
        states.append(swing(states[-1]) + rng.normal(0, 0.01, 2))
    angle = np.array(states)[:, 0]
    data = np.sin(angle) + rng.normal(0, 0.1, len(angle))
    mean, covariance = extended_filter(
        data, swing, 1e-4 * np.eye(2), lambda x: np.sin(x[0]), 0.01, [1, 0], np.eye(2) / 20
    )
    assert np.std(mean[:, 0] - angle) < 0.06
    assert np.mean((mean[:, 0] - angle) ** 2 / covariance[:, 0, 0]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("change", "message"), [({"Q": np.eye(3)}, "Q must be"), ({"R": -np.eye(2)}, "definite")])
def test_a_bad_system_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        random_system(2, 2, 0)._replace(**change).filter(np.zeros((3, 2)))


@pytest.mark.parametrize("vagueness", [1e4, 1e8, 1e12, 1e16])
@pytest.mark.parametrize(("states", "components"), [(1, 1), (3, 1), (3, 2)])
def test_a_vague_prior_matches_a_dense_solve_in_precisions(states, components, vagueness):
    system, steps = random_system(states, components, 6), 12
    _, data = system.sample(steps)
    data[:2] = np.nan
    system = system._replace(initial_mean=np.zeros(states), initial_covariance=vagueness * np.eye(states))
    shocks = np.eye(states * steps) - np.kron(np.eye(steps, k=-1), system.D)
    sureness = np.kron(np.eye(steps), np.linalg.inv(system.Q))
    sureness[:states, :states] = np.eye(states) / vagueness
    seen = np.kron(np.diag(np.arange(steps) >= 2), system.H.T @ np.linalg.inv(system.R))
    covariance = np.linalg.inv(shocks.T @ sureness @ shocks + seen @ np.kron(np.eye(steps), system.H))

    found = system.smooth(data)

    np.testing.assert_allclose(found.mean.ravel(), covariance @ seen @ np.nan_to_num(data).ravel(), 1e-6, 1e-6)
    blocks = np.einsum("titj->tij", covariance.reshape(steps, states, steps, states))
    np.testing.assert_allclose(found.covariance, blocks, 1e-6, 1e-6)


def test_a_state_that_is_sure_or_never_moves():
    system = LinearSystem(np.eye(2), np.zeros((2, 2)), [[1, 1]], 1, [5, 0], np.diag([0, 1e14]))
    mean, covariance = system.smooth([6, 8, 7, 7])
    assert_close([mean, covariance], [np.tile([5, 2], (4, 1)), np.tile(np.diag([0, 0.25]), (4, 1, 1))])


@pytest.mark.parametrize(("components", "shaped"), [(1, np.ravel), (1, np.asarray), (2, np.asarray), (2, pd.DataFrame)])
def test_one_bare_sequence_is_fitted_as_one(components, shaped):
    start = random_system(2, components, 0)
    _, data = random_system(2, components, 1).sample(30)
    settings = {"fit.max_iterations": 3}
    assert_close(fit_linear(shaped(data), start, settings=settings)[0], fit_linear([data], start, settings=settings)[0])


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3, 1e7])
def test_columns_that_repeat_one_another_are_fitted(scale):
    _, column = LinearSystem(0.9, 0.2, 1, 1, 0, 1).sample(300)
    data, eye = np.hstack([column, column, 2 * column]) * scale, np.eye(3)
    fitted, history = fit_linear([data], LinearSystem(0.5 * eye, eye, eye, eye, np.zeros(3), eye))
    signal = fitted.smooth(data).mean @ fitted.H.T / scale
    assert np.isfinite(history).all() and np.corrcoef(signal[:, 0], column[:, 0])[0, 1] > 0.5
    np.testing.assert_allclose(signal[:, 2], 2 * signal[:, 0], atol=0.01)


@pytest.mark.parametrize("sequences", [[], [[]], [[np.nan, np.nan]], [["high", "low"]], [[[1], [2, 3]]], "text"])
def test_sequences_with_nothing_to_fit_are_refused(sequences):
    with pytest.raises(InputError, match="observation"):
        fit_linear(sequences, random_system(1, 1, 0))
