import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from pipeline import api
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.evaluation.recovery import recover
from pipeline.evaluation.simulation import designs
from pipeline.kalman import grid

STATIC = {"irt.temporal": False, "irt.priors": False}


def as_log(right):
    learner, item = np.indices(right.shape).reshape(2, -1)
    return pd.DataFrame({"learner_id": learner, "item_id": [f"q{n:03}" for n in item], "correct": right.ravel() * 1})


def test_the_grid_smoother_agrees_with_summing_over_every_path():
    rng, (up, down) = np.random.default_rng(0), (0.3, 0.2)
    chances, start, rights = rng.uniform(0.1, 0.9, (3, 4)), rng.dirichlet(np.ones(4)), [1, 0, 1]
    move = up * np.eye(4, k=1) + down * np.eye(4, k=-1)
    move += np.diag(1 - move.sum(axis=1))
    paths = np.array(list(itertools.product(range(4), repeat=4)))
    weight = start[paths[:, 0]]
    for t, right in enumerate(rights):
        weight = weight * np.abs(1 - right - chances[t, paths[:, t]]) * move[paths[:, t], paths[:, t + 1]]
    steps = grid.Steps([0, 3], [0, 1, 2], rights, [0, 0, 0], [-1, 0, -1])

    found = grid.smooth(steps, chances, np.array([[up, down]]), start[None])

    assert found.log_likelihood == pytest.approx(np.log(weight.sum()))
    weight /= weight.sum()
    for ours, t in [(found.first[0], 0), (found.answers[1, 0], 1), (found.kept[0], 2), (found.last[0], 3)]:
        np.testing.assert_allclose(ours, np.bincount(paths[:, t], weight))
    np.testing.assert_allclose(found.moves[0], [*((np.diff(paths) == way).sum(axis=1) @ weight for way in (1, -1)), 3])


def test_a_static_fit_is_the_marginal_maximum_likelihood():
    rng = np.random.default_rng(0)
    right = rng.logistic(rng.normal(size=(800, 1)) * [0.8, 1, 1.5, 1.2] + [1, 0, -0.5, 0.5]) > 0
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)

    def loss(x):
        z = (nodes[:, None] * x[:4] + x[4:]).T
        return -np.log(np.exp(right @ log_expit(z) + ~right @ log_expit(-z)) @ weights / weights.sum()).sum()

    best = minimize(loss, np.repeat([1.0, 0.0], 4), bounds=[(-3, 3)] * 8, tol=1e-14)
    model = api.fit(as_log(right), "irt", settings=STATIC)
    np.testing.assert_allclose(model.questions[["discrimination", "intercept"]].T.to_numpy().ravel(), best.x, atol=2e-3)
    assert model.history[-1] * right.size == pytest.approx(-best.fun, abs=1e-3)


def test_lsat7_matches_the_published_table(real_data):
    log = pd.read_csv(real_data / "lsat7" / "responses.csv")
    model = api.fit(log, "irt", settings=STATIC)
    np.testing.assert_allclose(model.questions.discrimination, [0.988, 1.081, 1.706, 0.765, 0.736], atol=0.01)
    np.testing.assert_allclose(model.questions.intercept, [1.856, 0.808, 1.804, 0.486, 1.855], atol=0.01)
    assert model.history[-1] * len(log) == pytest.approx(-2658.805, abs=0.01)


def test_3pl_recovers_guessing():
    rng = np.random.default_rng(0)
    b, c = rng.uniform(0, 1.5, 30), rng.uniform(0.02, 0.4, 30)
    right = (rng.logistic(2 * (rng.normal(size=(3_000, 1)) - b)) > 0) | (rng.random((3_000, 30)) < c)
    found = api.fit(as_log(right), "irt", settings={"irt.temporal": False, "irt.parameters": 3}).questions
    assert np.corrcoef(found.guessing, c)[0, 1] > 0.95 and np.abs(found.guessing - c).mean() < 0.025


def test_a_temporal_fit_tracks_drifting_learners_better_than_a_static_one():
    rng = np.random.default_rng(0)
    ability = rng.normal(size=(200, 1)) + rng.normal(0, 0.08, (200, 150)).cumsum(axis=1)
    log = as_log(rng.logistic(1.5 * (ability - rng.normal(size=150))) > 0)

    def error(temporal):
        model = api.fit(log, "irt", settings={"irt.temporal": temporal, "sessions.untimed_events": 1})
        path = model.trace(log).trajectories
        return 1 - np.corrcoef(path["mean"], ability[path.learner_id.astype(int), path.position - 1])[0, 1] ** 2

    assert error(True) < 0.6 * error(False)


def test_1pl_keeps_one_slope_and_learns_the_spread():
    rng = np.random.default_rng(0)
    config = Config(model="irt").changed({"irt.parameters": 1})
    assert list(recover(designs.assignments(100, rng), config, rng).comparisons) == ["difficulty", "state"]
    log = as_log(rng.logistic(rng.normal(0, 1.6, (1_000, 1)) - np.linspace(-1, 1, 20)) > 0)
    model = api.fit(log, "irt", settings=STATIC | {"irt.parameters": 1})
    assert set(model.questions.discrimination) == {1}
    assert model._fitted.parameters.prior[0] == pytest.approx([0, 1.6], abs=0.1)


def test_anchors_stay_fixed_and_set_the_scale(tmp_path):
    rng, b = np.random.default_rng(0), np.linspace(0, 2, 20)
    log = as_log(rng.logistic(1.3 * (rng.normal(1, 0.8, (1_500, 1)) - b)) > 0)
    anchors = pd.DataFrame({"item_id": sorted(set(log.item_id)), "discrimination": 1.3, "difficulty": b})[::3]
    anchors.to_csv(tmp_path / "anchors.csv", index=False)
    found = api.fit(log, "irt", settings=STATIC | {"irt.anchors": tmp_path / "anchors.csv"}).questions
    np.testing.assert_allclose(found.difficulty[found.anchored], anchors.difficulty, atol=1e-12)
    assert np.abs(found.difficulty - b).mean() < 0.07

    anchors.assign(difficulty="hard").to_csv(tmp_path / "anchors.csv", index=False)
    with pytest.raises(InputError, match=rf"anchors.csv \(irt.anchors\), item '{anchors.item_id[0]}': list each"):
        api.fit(log, "irt", settings={"irt.anchors": tmp_path / "anchors.csv"})


def test_an_anchor_that_the_fitted_log_lacks_is_used_when_it_comes(tmp_path):
    rng, b = np.random.default_rng(0), np.linspace(-2, 2, 12)
    log = as_log(rng.logistic(rng.normal(size=(400, 1)) - b) > 0)
    ids = sorted(set(log.item_id))
    pd.DataFrame({"item_id": ids, "difficulty": b}).to_csv(tmp_path / "anchors.csv", index=False)
    settings = STATIC | {"irt.anchors": tmp_path / "anchors.csv"}
    api.fit(log[log.item_id != ids[-1]], "irt", settings=settings).save(tmp_path / "model.npz")
    (tmp_path / "anchors.csv").unlink()
    asked = pd.DataFrame({"learner_id": ["a", "b"], "item_id": [ids[-1], "unlisted"], "correct": 1})
    anchored, unlisted = api.load(tmp_path / "model.npz").trace(asked).predictions.p_correct
    assert anchored == pytest.approx(expit(rng.normal(size=100_000) - 2).mean(), abs=0.02)
    assert unlisted > 0.45


def test_anchors_are_read_as_a_spreadsheet_saves_them(tmp_path):
    log = as_log(np.random.default_rng(0).random((50, 3)) > 0.5)
    one, two, _ = sorted(set(log.item_id))
    lines = ["Spring form;;", "Item ID;Difficulty;Discrimination", f"{one};-0,5;1,5", ";;", f" {two} ;0,25;"]
    (tmp_path / "anchors.csv").write_text("\r\n".join(lines), "utf-16")
    found = api.fit(log, "irt", settings=STATIC | {"irt.anchors": tmp_path / "anchors.csv"}).questions
    assert list(found.item_id[found.anchored]) == [one, two]
    np.testing.assert_allclose(found[found.anchored][["difficulty", "discrimination"]], [[-0.5, 1.5], [0.25, 1]])


def test_information_is_the_variance_of_the_score(course_log):
    item = api.fit(course_log, "irt", settings={"irt.parameters": 3, "fit.max_iterations": 3}).questions.iloc[0]
    ability = np.linspace(-3, 3, 13) + np.array([[-1e-5], [0], [1e-5]])
    low, p, high = item.guessing + (1 - item.guessing) * expit(item.discrimination * (ability - item.difficulty))
    scores = np.log([high / low, (1 - high) / (1 - low)]) / 2e-5
    np.testing.assert_allclose(item.information, p * scores[0] ** 2 + (1 - p) * scores[1] ** 2, rtol=1e-5)
