"""The recursions against one dense Gaussian over a learner's first state and every noise term."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

from pipeline.config import Config
from pipeline.evaluation.simulation import simulate
from pipeline.models.blocks import ANSWER, RESOURCE, pack
from pipeline.models.sparfa.parameters import FORGETTING, PRACTICE

K = 3


class Dense:
    """Every state is `weights @ u + shift`, for one vector u of independent parts."""

    def __init__(self, block, truth):
        self.mean, self.covariance = truth.prior_mean[0], truth.prior_covariance[0]
        self.size = K * (2 * len(block.kind) + 1)
        self.state = (np.eye(K, self.size), np.zeros(K))
        self.first, self.after, self.moves, self.chances, self.log_likelihood = self.state, [], [], [], 0.0
        for event, (kind, item, sign) in enumerate(zip(block.kind, block.item, block.sign, strict=True)):
            gap = block.time[event] - block.time[event - 1] if event else 0
            if gap >= 1800:
                dose = np.log(1 + gap / 86400)
                self.move(FORGETTING, 0, truth.course_effect[0, FORGETTING], truth.course_noise[0, FORGETTING], dose)
            if kind == ANSWER:
                self.answer(truth.loadings[item], truth.difficulty[item], sign)
                self.move(PRACTICE, 0, truth.course_effect[0, PRACTICE], truth.course_noise[0, PRACTICE], 1)
            elif kind == RESOURCE:
                self.move(f"resource {item}", truth.carry_over[item], truth.effect[item], truth.noise[item], 1)
            self.after.append(self.state)

    def move(self, name, D, d, noise, dose):
        weights, shift = self.state
        epsilon = (np.eye(K, self.size, len(self.mean)), np.zeros(K))
        self.moves.append((name, dose, self.state, epsilon))
        self.mean = np.append(self.mean, np.zeros(K))
        self.covariance = block_diag(self.covariance, np.diag(dose * noise))
        self.state = ((np.eye(K) + D) @ weights + epsilon[0], (np.eye(K) + D) @ shift + dose * d)

    def answer(self, w, difficulty, sign):
        row = w @ self.state[0][:, : len(self.mean)]
        mean, variance = row @ self.mean + w @ self.state[1] - difficulty, row @ self.covariance @ row
        self.chances.append(norm.cdf(mean / np.sqrt(1 + variance)))
        if sign:
            # The answer becomes the Gaussian factor that gives z its exact mean and variance, found by quadrature.
            z = mean + np.sqrt(variance) * np.linspace(-12, 12, 4001)
            weight = norm.pdf(z, mean, np.sqrt(variance)) * norm.cdf(sign * z) * (z[1] - z[0])
            self.log_likelihood += np.log(weight.sum())
            new_mean = np.average(z, weights=weight)
            new_variance = np.average((z - new_mean) ** 2, weights=weight)
            precision = np.linalg.inv(self.covariance) + (1 / new_variance - 1 / variance) * np.outer(row, row)
            self.covariance = np.linalg.inv(precision)
            self.mean = self.mean + self.covariance @ row * (new_mean - mean) / new_variance

    def expected(self, x):
        return x[0][:, : len(self.mean)] @ self.mean + x[1]

    def product(self, x, y):
        n = len(self.mean)
        return x[0][:, :n] @ self.covariance @ y[0][:, :n].T + np.outer(self.expected(x), self.expected(y))


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(3)
    items = ["r0", "q0", "q1", "r1", "r0", "r1", "q2", "q3", "tip", "q0", "r0", "q1", "q2", "r1"]
    design = pd.DataFrame(
        {
            "learner_id": "a",
            "item_id": items,
            "kind": [{"q": "answer", "r": "resource", "t": "recommendation"}[item[0]] for item in items],
            "timestamp": 1e9 + np.cumsum(rng.choice([30, 90_000], len(items))),
        }
    )
    simulation = simulate(design, Config(model="sparfa").changed({"sparfa.concepts": K}), rng)
    simulation.events.loc[7, "correct"] = None
    truth = simulation.truth.parameters._replace(
        carry_over=np.tril(rng.uniform(0, 0.4, (2, K, K))),
        prior_mean=rng.normal(size=(1, K)),
        course_noise=rng.uniform(0.05, 0.2, (1, 3, K)),
    )
    block = pack(simulation.events, simulation.truth.model.vocabulary)
    return simulation.truth.model, block, truth, Dense(block, truth)


def test_predictions_and_smoothed_states(case):
    model, block, truth, dense = case
    trace = model.trace(block, truth, [None], np.arange(len(block.kind)))

    means = np.array([dense.expected(state) for state in dense.after])
    variances = np.array([np.diag(dense.product(state, state)) for state in dense.after]) - means**2
    np.testing.assert_allclose(trace.p_correct[block.kind == ANSWER], dense.chances, atol=1e-9)
    np.testing.assert_allclose(trace.smoothed.mean, means.ravel(), atol=1e-8)
    np.testing.assert_allclose(trace.smoothed.sd**2, variances.ravel(), atol=1e-8)
    np.testing.assert_allclose(trace.latest.mean, means[-1], atol=1e-8)


def test_cross_covariances_and_the_other_sums(case):
    model, block, truth, dense = case
    sums = model.e_step(block, truth)

    assert sums["log_likelihood"] == pytest.approx(dense.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(sums["first_square"][0], dense.product(dense.first, dense.first), atol=1e-8)
    for resource in range(2):
        moves = [
            ((np.vstack([before[0], np.zeros(dense.size)]), np.append(before[1], 1)), noise)
            for name, _, before, noise in dense.moves
            if name == f"resource {resource}"
        ]
        expected = {
            "state_square": sum(dense.product(state, state) for state, _ in moves),
            "noise_state": sum(dense.product(noise, state) for state, noise in moves),
            "noise_square": sum(np.diag(dense.product(noise, noise)) for _, noise in moves),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(sums[name][resource], value, atol=1e-8)
    for drift in (PRACTICE, FORGETTING):
        rows = [
            [np.ones(K), np.full(K, dose), dense.expected(noise), np.diag(dense.product(noise, noise)) / dose]
            for name, dose, _, noise in dense.moves
            if name == drift
        ]
        np.testing.assert_allclose(sums["drifts"][0, drift], np.sum(rows, axis=0), atol=1e-8)
