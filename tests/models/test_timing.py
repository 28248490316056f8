import numpy as np
import pandas as pd
import pykalman
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.evaluation.recovery import recover
from pipeline.evaluation.simulation import designs
from pipeline.kalman import walk


def test_a_case_worked_by_hand():
    """From N(0, 1) with noise 1 and drift 0.5: a reading of 2; then 4, after a gap of 3; then 1, at once."""
    found = walk.smooth([0, 3], [2, 4, 1], 0.5 * np.array([0, 3, 0]), np.ones(3), [[0, 1]])
    np.testing.assert_allclose(found.predicted_variance, [1, 2, 2 / 3])
    np.testing.assert_allclose(found.mean, [1, 3, 11 / 5])
    np.testing.assert_allclose(found.variance, [1 / 2, 2 / 3, 2 / 5])


def test_filter_and_smoother_match_pykalman_on_irregular_gaps():
    rng = np.random.default_rng(0)
    growth, readings = 0.3 * rng.exponential(size=50) * (rng.random(50) < 0.8), rng.normal(size=50)
    growth[0], readings[[3, 20]] = 0, np.nan
    peer = pykalman.KalmanFilter(
        [[1]], [[1]], growth[1:, None, None], [[0.4]], initial_state_mean=[0.5], initial_state_covariance=[[2]]
    )
    found = walk.smooth([0, 50], readings, growth, np.full(50, 0.4), [[0.5, 2]])
    mean, variance, masked = found.predicted_mean, found.predicted_variance, np.ma.masked_invalid(readings)
    ours = [found.mean, found.variance, mean + variance * found.r, variance - variance**2 * found.N]
    for one, theirs in zip(ours, [*peer.filter(masked), *peer.smooth(masked)], strict=True):
        np.testing.assert_allclose(one, theirs.ravel(), rtol=0, atol=1e-10)


def test_em_recovers_the_offsets_and_variances():
    rng = np.random.default_rng(0)
    found = recover(designs.course(400, 42, rng), Config(model="response-time"), rng)
    assert found.converged and found.comparisons["offset"].scores["r"] > 0.995
    for name in ("spread", "drift", "noise"):
        variance = found.comparisons[f"{name} variance"]
        assert variance.raw == pytest.approx(variance.true, rel=0.2)


def test_guesses_open_tabs_and_gaps_are_marked_and_leave_speed_alone(course_log):
    log = course_log[course_log.kind == "answer"].reset_index(drop=True)
    fate = np.random.default_rng(0).choice(["kept", "guess", "tab", "lost"], len(log), p=[0.88, 0.04, 0.04, 0.04])
    spoiled = log.assign(duration=np.select([fate == "guess", fate == "tab"], [0.8, 7_200], log.duration))
    spoiled.loc[fate == "lost", "duration"] = np.nan
    clean, found = (api.fluency(one).set_index("event_id") for one in (log[fate == "kept"], spoiled))

    fate = pd.Series(fate, log.index.astype(str))
    assert set(found.index) == set(fate.index[fate != "lost"])
    assert (found.too_fast == (fate[found.index] == "guess")).mean() > 0.995
    assert (found.too_slow == (fate[found.index] == "tab")).mean() > 0.99
    assert np.log(found.speed[clean.index] / clean.speed).std() < 0.08


def test_quicker_learners_have_higher_speed_and_no_expectation_sees_its_answer(course_log):
    is_changed = (course_log.learner_id == "learner01") & (course_log.groupby("learner_id").cumcount() >= 10)
    quicker = course_log.assign(duration=course_log.duration / (1 + is_changed))
    before, after = (
        api.fluency(log, train=course_log).query("learner_id == 'learner01'") for log in (course_log, quicker)
    )
    so_far = before.position <= 11
    assert list(before.expected_duration[so_far]) == list(after.expected_duration[so_far])
    assert after.speed.iloc[-1] > 1.4 * before.speed.iloc[-1]


def test_on_memphis_it_beats_the_questions_mean(real_data):
    train, test = (pd.read_csv(real_data / "memphis" / f"{part}.csv") for part in ("train", "test"))
    found, timed = (
        api.fluency(test, train=train).query("duration > 0"),
        train.query("kind == 'answer' and duration > 0"),
    )
    means = np.log(timed.duration).groupby(timed.item_id).mean()
    ours, theirs = np.log(found.duration / found.expected_duration), np.log(found.duration) - found.item_id.map(means)
    assert (ours**2).mean() < 0.9 * (theirs**2).mean()
