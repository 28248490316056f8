"""Standard errors, item fit, reliability, and banks on other scales."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from scipy.special import expit, log_expit

from pipeline import api
from pipeline.errors import InputError

STATIC = {"irt.temporal": False}


def draw_bank(rng, size, parameters=2):
    return pd.DataFrame(
        {
            "item_id": [f"q{n:03}" for n in range(size)],
            "discrimination": rng.lognormal(0.1, 0.45, size) ** (parameters > 1),
            "difficulty": rng.normal(size=size),
            "guessing": rng.uniform(0.03, 0.37, size) * (parameters > 2),
        }
    )


def rescaled(bank, origin, unit):
    return bank.assign(difficulty=origin + unit * bank.difficulty, discrimination=bank.discrimination / unit)


def chances(bank, ability):
    a, b, c = bank[["discrimination", "difficulty", "guessing"]].to_numpy().T
    return c + (1 - c) * expit(a * (ability[:, None] - b))


def sat(bank, ability, rng):
    right = rng.random((len(ability), len(bank))) < chances(bank, ability)
    learner, item = np.indices(right.shape).reshape(2, -1)
    names = [f"{n:05}" for n in learner]
    return right, pd.DataFrame(
        {"learner_id": names, "item_id": bank.item_id.to_numpy()[item], "correct": right.ravel()}
    )


def anchored_by(bank, folder):
    bank.to_csv(folder / "anchors.csv", index=False)
    return STATIC | {"irt.anchors": folder / "anchors.csv"}


@pytest.mark.parametrize(
    ("parameters", "learners", "items", "anchors"), [(1, 200, 15, 0), (2, 100, 60, 0), (3, 500, 25, 0), (2, 300, 20, 5)]
)
def test_90_percent_intervals_cover_the_truth(parameters, learners, items, anchors, tmp_path):
    rng, covered = np.random.default_rng(0), []
    names = ["difficulty", "discrimination", "guessing"][:parameters]
    for _ in range(20):
        bank, settings = draw_bank(rng, items, parameters), STATIC
        _, log = sat(bank, rng.normal(size=learners), rng)
        if anchors:
            bank = rescaled(bank, 500, 100)
            settings = anchored_by(bank[:anchors], tmp_path)
        found = api.fit(log, "irt", settings=settings | {"irt.parameters": parameters}).questions
        errors = found[[f"{name}_se" for name in names]].to_numpy()
        assert np.isnan(errors[:anchors]).all() and found.guessing_se.isna().all() == (parameters < 3)
        covered.append(((found[names] - bank[names]).abs() < 1.645 * errors)[anchors:])
    assert pd.concat(covered).mean().between(0.85, 0.95).all(), pd.concat(covered).mean()


def test_standard_errors_match_the_whole_hessian_of_the_marginal_likelihood():
    rng = np.random.default_rng(1)
    right, log = sat(draw_bank(rng, 8), rng.normal(size=3_000), rng)
    found = api.fit(log, "irt", settings=STATIC | {"irt.priors": False}).questions
    (nodes, weights), (patterns, counts) = (
        np.polynomial.hermite_e.hermegauss(41),
        np.unique(right, False, False, True, 0),
    )

    def loss(x):
        z = (x[:8] * (nodes[:, None] - x[8:])).T
        return -counts @ np.log(np.exp(patterns @ log_expit(z) + ~patterns @ log_expit(-z)) @ weights)

    best = np.append(found.discrimination, found.difficulty)
    hessian = approx_fprime(best, lambda x: approx_fprime(x, loss, 1e-4), 1e-4)
    ours = np.append(found.discrimination_se, found.difficulty_se)
    np.testing.assert_allclose(ours, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.12)


def test_item_fit_picks_out_noise_and_a_drifted_anchor(tmp_path):
    rng = np.random.default_rng(0)
    bank = draw_bank(rng, 30, 1)
    bank.loc[:1, "difficulty"] = 0
    truth = bank.copy()
    truth.loc[0, "discrimination"], truth.loc[1, "difficulty"] = 0.05, 0.9
    _, log = sat(truth, rng.normal(size=1_500), rng)
    found = api.fit(log, "irt", settings=anchored_by(bank, tmp_path)).questions
    assert min(found.infit[0], found.outfit[0]) > 1.2 and found.rmsd[:2].min() > 0.1
    assert found.infit[2:].between(0.9, 1.1).all() and found.rmsd[2:].max() < 0.05


@pytest.mark.parametrize("items", [6, 40])
def test_reliability_is_the_squared_correlation_with_the_truth(items):
    rng = np.random.default_rng(0)
    _, log = sat(draw_bank(rng, items), ability := rng.normal(size=2_000), rng)
    model = api.fit(log, "irt", settings=STATIC)
    wanted = np.corrcoef(model.trace(log).learner_state["mean"], ability)[0, 1] ** 2
    assert model.questions.reliability[0] == pytest.approx(wanted, abs=0.04)


@pytest.mark.parametrize("parameters", [1, 2])
@pytest.mark.parametrize(("origin", "unit"), [(8, 1), (500, 100), (-3, 0.1)])
def test_a_fit_follows_its_anchors_to_any_scale(origin, unit, parameters, tmp_path):
    rng = np.random.default_rng(0)
    bank = draw_bank(rng, 20, parameters)
    _, log = sat(bank, rng.normal(1, 1.2, 300), rng)
    plain, moved = (
        api.fit(log, "irt", settings=anchored_by(one[::3], tmp_path) | {"irt.parameters": parameters})
        for one in (bank, rescaled(bank, origin, unit))
    )
    later = pd.concat([log, log[:1].assign(item_id="unseen")], ignore_index=True)
    ours, wanted = (model.trace(later).learner_state for model in (moved, plain))
    assert wanted["mean"].mean() == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose((ours["mean"] - origin) / unit, wanted["mean"], atol=0.03)
    np.testing.assert_allclose(ours.sd / unit, wanted.sd, atol=0.01)
    np.testing.assert_allclose((moved.questions.difficulty - origin) / unit, plain.questions.difficulty, atol=0.03)
    assert np.median(moved.questions.abilities[0]) == pytest.approx(origin + unit, abs=0.3 * unit)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (500, 100)])
def test_a_bank_scores_without_a_fit_as_quadrature_does(origin, unit, tmp_path):
    rng = np.random.default_rng(0)
    bank = rescaled(draw_bank(rng, 25, 3), origin, unit)
    right, log = sat(bank, rng.normal(origin + unit, unit, 20), rng)
    ability = np.linspace(origin - 8 * unit, origin + 8 * unit, 4_001)
    p = chances(bank, ability).clip(1e-12, 1 - 1e-12).T
    belief = np.exp(right @ np.log(p) + ~right @ np.log1p(-p) - 0.5 * ((ability - origin) / unit) ** 2)
    mean, square = (belief @ ability**power / belief.sum(axis=1) for power in (1, 2))

    scored = api.score(log, bank, mean=origin, sd=unit).learner_state
    fixed = anchored_by(bank, tmp_path) | {"irt.ability": {"mean": origin, "sd": unit}}
    from_file = api.score(log, tmp_path / "anchors.csv", mean=origin, sd=unit).learner_state

    for state in (scored, from_file, api.fit(log, "irt", settings=fixed).trace(log).learner_state):
        np.testing.assert_allclose(state[["mean", "sd"]].T, [mean, np.sqrt(square - mean**2)], atol=1e-4 * unit)


def test_a_bank_that_does_not_suit_the_log_is_refused():
    rng = np.random.default_rng(0)
    bank = draw_bank(rng, 10)
    _, log = sat(bank, np.zeros(3), rng)
    for wrong, message in [
        (bank[1:], "lacks 1 of the log's questions, such as 'q000'"),
        (rescaled(bank, 8, 1), "Give `mean` and `sd` on the bank's scale"),
        (rescaled(bank, 0, 100), "Give `mean` and `sd` on the bank's scale"),
        (rescaled(bank, 500, 100).drop(columns="discrimination"), "Give discriminations on the difficulties' scale"),
    ]:
        with pytest.raises(InputError, match=message):
            api.score(log, wrong)
