import logging
import warnings

import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.models import MODELS
from tests.models import platforms

QUICK = {"fit.max_iterations": 10, "sparfa.concepts": 5}


def test_a_converged_model_stays_as_it_is_until_its_log_or_tolerance_changes(tmp_path):
    log = platforms.sittings(60)
    first = api.fit(log)
    first.save(tmp_path / "model.npz")
    start = api.load(tmp_path / "model.npz")
    again = api.fit(log.sample(frac=1, random_state=0), warm_start=start)
    assert first.converged and again.converged
    pd.testing.assert_frame_equal(again.trace(log).learner_state, first.trace(log).learner_state)

    swapped = log.assign(correct=log.groupby("item_id").correct.transform(lambda right: right.to_numpy()[::-1]))
    stricter = api.fit(log, settings={"fit.tolerance": 1e-9, "fit.max_iterations": 3}, warm_start=start)
    for refit in (api.fit(swapped, warm_start=start), stricter):
        assert not np.array_equal(refit.questions.difficulty, first.questions.difficulty)


@pytest.mark.parametrize("name", MODELS)
def test_a_warm_start_keeps_what_its_log_lacks(name):
    log = platforms.plain()
    old = api.fit(log, name, settings=QUICK)
    new = api.fit(log[log.skills != "s0"], settings=QUICK, warm_start=old)
    before, after = (model.questions.query("skills == 's0'").drop(columns="model_id") for model in (old, new))
    assert len(before) == 6
    pd.testing.assert_frame_equal(before, after)
    assert set(new.trace(log[:1]).learner_state.concept) == set(old.trace(log[:1]).learner_state.concept)


@pytest.mark.parametrize(("later", "tags"), [(1.8e9, "geometry"), (1.7e9, "geometry|s0")])
def test_a_new_tag_replaces_one_that_is_no_longer_used(later, tags, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("learntrace"), "propagate", True)
    log, more = platforms.plain(20).assign(timestamp=1.7e9), platforms.plain(20, seed=1).assign(timestamp=later)
    more.loc[more.item_id == "q00", "skills"] = "geometry"
    more["learner_id"] += " too"
    with pytest.warns(UserWarning, match="not fitted with, such as 'q00'"):
        api.fit(log, settings=QUICK).trace(more)
    both = pd.concat([log, more], ignore_index=True)
    refit = api.fit(both, settings=QUICK)
    assert refit.questions.set_index("item_id").skills["q00"] == tags
    with warnings.catch_warnings(action="error", category=UserWarning):
        refit.trace(both)
    assert "more than one set of tags, such as 'q00'" in caplog.text


@pytest.mark.parametrize("harder", [-1.5, 1.5])
def test_a_fit_puts_one_odd_quiz_down_to_its_questions(harder):
    log = platforms.weekly(25, 10, harder=harder)
    log = log.assign(skills=log.item_id.str[1].astype(int).mod(3).astype(str))
    before, after = (api.fit(rows).trace(rows).learner_state for rows in (log[log.item_id < "w9"], log))
    moved = (after.expected_score - before.expected_score).groupby(after.concept).mean()
    assert moved[["1", "2"]].abs().max() < 0.04


def weeks_of_two_skills(seed, last=(0.0, 0.0)):
    """25 pupils who never change take a quiz on each skill every week. `last` is added to the last difficulties."""
    rng = np.random.default_rng(seed)
    learner, week, skill, number = np.indices((25, 4, 2, 6)).reshape(4, -1)
    difficulty = rng.normal(0, 0.4, (4, 2, 6))
    difficulty[-1] += np.array(last)[:, None]
    right = rng.normal(rng.normal(0.3, 0.6, 25)[learner]) > difficulty[week, skill, number]
    time = 1.7e9 + 7 * 86_400 * week + 3_600 * skill + 60 * number
    columns = {"item_id": 100 * week + 10 * skill + number, "skills": skill, "correct": 1 * right, "timestamp": time}
    return pd.DataFrame({"learner_id": learner, **columns})


def class_scores(log):
    return api.fit(log).trace(log).learner_state.groupby("concept").expected_score.mean()


@pytest.mark.parametrize("seed", range(2))
def test_corrections_of_one_quiz_leave_another_skill_nearly_alone(seed):
    log = weeks_of_two_skills(seed)
    wrong = log[log.item_id.between(300, 309) & (log.correct == 0)]
    again = wrong.assign(correct=1 * (np.arange(len(wrong)) % 10 > 0), timestamp=wrong.timestamp + 600)
    assert class_scores(pd.concat([log, again]))["1"] == pytest.approx(class_scores(log)["1"], abs=0.06)


@pytest.mark.parametrize("seconds", [15, 900])
def test_corrections_that_are_all_right_lift_no_score(seconds):
    log = weeks_of_two_skills(0)
    again = log[log.correct == 0].assign(correct=1, timestamp=lambda rows: rows.timestamp + seconds)
    assert list(class_scores(pd.concat([log, again]))) == pytest.approx(list(class_scores(log)), abs=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_a_hard_and_an_easy_quiz_on_one_day_are_put_down_to_their_questions(seed):
    log = weeks_of_two_skills(seed, last=(1.5, -1.5))
    assert list(class_scores(log)) == pytest.approx(list(log.groupby("skills").correct.mean()), abs=0.08)


@pytest.mark.parametrize("seed", range(2))
def test_so_are_a_very_hard_and_a_very_easy_one(seed):
    log = weeks_of_two_skills(seed, last=(2.2, -2.2))
    log = log[log.item_id >= 100]
    assert list(class_scores(log)) == pytest.approx(list(log.groupby("skills").correct.mean()), abs=0.08)


def test_a_test_that_is_sat_again_is_not_scored_by_its_first_question():
    rng = np.random.default_rng(0)
    learner, week, skill, number = np.indices((25, 6, 2, 12)).reshape(4, -1)
    difficulty = np.where(skill, 1, -1) * np.linspace(1.4, -1.4, 12)[number]
    right = rng.normal(rng.normal(0, 0.6, 25)[learner]) > difficulty
    time = 1.7e9 + 7 * 86_400 * week + 3_600 * skill + 60 * number
    columns = {"item_id": 100 * skill + number, "skills": skill, "correct": 1 * right, "timestamp": time}
    log = pd.DataFrame({"learner_id": learner, **columns})
    assert list(class_scores(log)) == pytest.approx(list(log.groupby("skills").correct.mean()), abs=0.05)
