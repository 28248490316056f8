"""Each models-N.zip holds models of format N, and an invented log with what that release predicted for it."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline import api


@pytest.mark.parametrize("name", ["skills", "sparfa", "irt", "bkt"])
def test_a_model_of_format_1_predicts_as_it_did_and_can_be_refitted(name, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("models-1.zip")) as archive:
        archive.extractall(tmp_path)
    log = pd.read_csv(tmp_path / "log.csv")
    api.load(tmp_path / f"{name}.npz").save(tmp_path / "again.npz")
    for model in (api.load(tmp_path / f"{name}.npz"), api.load(tmp_path / "again.npz")):
        traced = model.trace(log)
        expected = log[f"by_{name}"][traced.predictions.event_id.astype(int)]
        np.testing.assert_allclose(traced.predictions.p_correct, expected, atol=1e-12)
        assert traced.learner_state.expected_score.between(0, 1).all()
    refit = api.fit(log, settings={"fit.max_iterations": 3}, warm_start=model)
    assert refit.trace(log).predictions.p_correct.between(0, 1, "neither").all()


@pytest.mark.parametrize("name", ["skills", "sparfa", "irt", "bkt"])
def test_a_model_of_format_2_predicts_and_scores_as_it_did_and_can_learn(name, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("models-2.zip")) as archive:
        archive.extractall(tmp_path)
    log, state = pd.read_csv(tmp_path / "log.csv"), pd.read_csv(tmp_path / f"{name}.csv")
    api.load(tmp_path / f"{name}.npz").save(tmp_path / "again.npz")
    for model in (api.load(tmp_path / f"{name}.npz"), api.load(tmp_path / "again.npz")):
        traced = model.trace(log)
        expected = log[f"by_{name}"][traced.predictions.event_id.astype(int)]
        np.testing.assert_allclose(traced.predictions.p_correct, expected, atol=1e-12)
        pd.testing.assert_frame_equal(traced.learner_state[list(state)], state, rtol=0, atol=1e-10, check_dtype=False)
    with pytest.warns(UserWarning, match="whole log so far"):
        updated = model.update(log)
    assert ("new" in set(updated.questions.item_id)) == (name == "skills")
    refit = api.fit(log, settings={"fit.max_iterations": 3}, warm_start=updated)
    assert refit.trace(log).learner_state.expected_score.between(0, 1, "neither").all()
