from itertools import product

import numpy as np

from pipeline import api
from pipeline.config import Config
from pipeline.models import bkt
from pipeline.models.simulation import designs, simulate


def test_forward_backward_agrees_with_summing_over_every_path():
    prior, learn, forget, guess, slip = rates = np.array([0.3, 0.2, 0.1, 0.25, 0.15])
    signs = np.array([1, -1, 0, 1, 1], dtype=np.int8)
    paths = np.array(list(product([0, 1], repeat=6)))
    right = np.where(paths[:, :-1], 1 - slip, guess)
    moves = np.array([[1 - learn, learn], [forget, 1 - forget]])[paths[:, :-1], paths[:, 1:]]
    weight = np.where(paths[:, 0], prior, 1 - prior) * (moves * np.choose(signs + 1, [1 - right, 1, right])).prod(
        axis=1
    )

    answers, counts, log_likelihood = bkt.forward_backward(
        np.array([0, 5]), signs, np.zeros(5, bool), rates[None], rates[:1]
    )

    np.testing.assert_allclose(log_likelihood, np.log(weight.sum()))
    np.testing.assert_allclose(answers[:, 2], weight @ paths[:, 1:] / weight.sum())
    learned = (np.diff(paths[:, :-1]) == 1).sum(axis=1)
    np.testing.assert_allclose(counts[0, bkt.LEARN, 0], weight @ learned / weight.sum())


def test_recovers_its_rates_and_can_leave_forgetting_out():
    rng = np.random.default_rng(0)
    simulation = simulate(designs.assignments(1500, rng), Config(model="bkt"), rng)
    fitted = api.fit(simulation.log, "bkt")._fitted.parameters
    np.testing.assert_allclose(fitted.skills, simulation.truth.parameters.skills, atol=0.05)
    without = api.fit(simulation.log, "bkt", settings={"bkt.forgetting": False})._fitted.parameters
    assert not without.skills[:, bkt.FORGET].any()
