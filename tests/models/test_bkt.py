from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from pipeline import api
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.evaluation.simulation import designs, simulate
from pipeline.models.bkt.model import FORGET, LEARN, forward_backward


def test_forward_backward_agrees_with_summing_over_every_path():
    prior, learn, forget, guess, slip = rates = np.array([0.3, 0.2, 0.1, 0.25, 0.15])
    signs = np.array([1, -1, 0, 1, 1], dtype=np.int8)
    paths = np.array(list(product([0, 1], repeat=6)))
    right = np.where(paths[:, :-1], 1 - slip, guess)
    moves = np.array([[1 - learn, learn], [forget, 1 - forget]])[paths[:, :-1], paths[:, 1:]]
    weight = np.where(paths[:, 0], prior, 1 - prior) * (moves * np.choose(signs + 1, [1 - right, 1, right])).prod(
        axis=1
    )

    answers, counts, log_likelihood = forward_backward(
        np.array([0, 5]), signs, np.zeros(5, bool), rates[None], rates[:1]
    )

    np.testing.assert_allclose(log_likelihood, np.log(weight.sum()))
    np.testing.assert_allclose(answers[:, 2], weight @ paths[:, 1:] / weight.sum())
    learned = (np.diff(paths[:, :-1]) == 1).sum(axis=1)
    np.testing.assert_allclose(counts[0, LEARN, 0], weight @ learned / weight.sum())


def test_recovers_its_rates_and_can_leave_forgetting_out():
    rng = np.random.default_rng(0)
    simulation = simulate(designs.assignments(1500, rng), Config(model="bkt"), rng)
    fitted = api.fit(simulation.log, "bkt")._fitted.parameters
    np.testing.assert_allclose(fitted.skills, simulation.truth.parameters.skills, atol=0.05)
    without = api.fit(simulation.log, "bkt", settings={"bkt.forgetting": False})._fitted.parameters
    assert not without.skills[:, FORGET].any()


@pytest.fixture(scope="module")
def drill():
    """Two skills of eight answers each, with a prior of 0.3, learning at 0.2, guess 0.35 and slip 0.15."""
    rng = np.random.default_rng(0)
    known = np.maximum.accumulate(rng.random((2, 1500, 8)) < [0.3, *[0.2] * 7], axis=2)
    right = rng.random(known.shape) < np.where(known, 0.85, 0.35)
    skill, learner, _ = np.indices(right.shape).reshape(3, -1)
    names = np.array(["a", "b"])[skill]
    return right, pd.DataFrame({"learner_id": learner, "item_id": names, "skills": names, "correct": right.ravel()})


def test_limited_rates_are_the_best_within_their_limits(drill):
    right, log = drill
    limits = {"bkt.rates.guess": [0, 0.25], "bkt.skill_rates": {"b": {"slip": 0.05, "guess": [0.4, 0.5]}}}
    exact = {"bkt.forgetting": False, "fit.tolerance": 1e-9, "fit.max_iterations": 500}
    found = api.fit(log, "bkt", settings=limits | exact).skill_rates.set_index("concept")

    def loss(rates, answers):
        (prior, learn, guess, slip), paths = rates, np.arange(8) >= np.arange(9)[:, None]
        learned_at = np.append(prior, (1 - prior) * (1 - learn) ** np.arange(8) * [*[learn] * 7, 1])
        chance = np.where(paths, 1 - slip, guess)
        return -np.log(np.exp(answers @ np.log(chance).T + ~answers @ np.log1p(-chance).T) @ learned_at).mean()

    free = (0.01, 0.6)
    for name, answers, bounds in [("a", right[0], [(0.01, 0.25), free]), ("b", right[1], [(0.4, 0.5), (0.05, 0.05)])]:
        best = minimize(loss, [0.3] * 4, (answers,), bounds=[free, free, *bounds], tol=1e-12).x
        assert list(found.loc[name, ["prior", "learn", "guess", "slip"]]) == pytest.approx(best, abs=0.005)
    assert (found.guess["a"], found.slip["b"], found.answers["a"]) == (0.25, 0.05, 12_000)


def test_fixed_rates_survive_a_refit_and_a_file_and_reach_new_skills(drill, tmp_path):
    fixed = {"prior": 0.4, "learn": 0.9, "guess": 0.2, "slip": 0.1}
    earlier = api.fit(drill[1], "bkt", settings={"fit.max_iterations": 2})
    api.fit(drill[1], settings={"bkt.rates": fixed, "fit.max_iterations": 2}, warm_start=earlier).save(tmp_path / "m")
    model = api.load(tmp_path / "m")
    assert model.skill_rates[list(fixed)].to_dict("records") == [fixed] * 2
    assert (model.skill_rates.forget <= 0.1 + 1e-12).all()
    new = pd.DataFrame({"learner_id": [1], "item_id": "c", "skills": "c", "correct": 1})
    assert model.trace(new).predictions.p_correct.item() == pytest.approx(0.4 * 0.9 + 0.6 * 0.2)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"guess": [0.3, 0.1]}, "low, high"),
        ({"slip": 0}, "above 0"),
        ({"guess": 0.6, "slip": [0.5, 1]}, "less than 1"),
        ({"learn": 0.8, "forget": 0.3}, "0.99 or less"),
        ({"gess": 0.2}, "'guess'"),
        ({"guess": 1.5}, "less than or equal to 1"),
    ],
)
def test_impossible_limits_are_explained(drill, rates, message):
    with pytest.raises(InputError, match=rf"bkt\.rates.*{message}"):
        api.fit(drill[1][:8], "bkt", settings={"bkt.rates": rates})
