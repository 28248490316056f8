import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

from pipeline.evaluation import metrics


def test_scores_from_a_tally_agree_with_their_definitions():
    rng = np.random.default_rng(0)
    p = np.sort(rng.beta(3, 2, 20_000))
    right = rng.random(len(p)) < p**1.3
    rows = pd.DataFrame(
        {"learner_id": rng.integers(50, size=len(p)).astype(str), "correct": right * 1.0, "p_correct": p}
    )
    ungraded = rows.head(100).assign(correct=np.nan)

    scores = metrics.score(pd.concat(map(metrics.tally, [rows[::2], rows[1::2], ungraded])))

    likelihood = np.where(right, p, 1 - p)
    assert scores == pytest.approx(
        {
            "auc": mannwhitneyu(p[right], p[~right]).statistic / right.sum() / (~right).sum(),
            "accuracy": np.mean((p >= 0.5) == right),
            "likelihood": likelihood.mean(),
            "log_loss": -np.log(likelihood).mean(),
            "calibration_error": np.abs((p - right).reshape(10, -1).mean(axis=1)).mean(),
        },
        abs=1e-4,
    )


def test_auc_is_undefined_when_every_answer_is_right():
    rows = pd.DataFrame({"learner_id": "a", "correct": [1, 1], "p_correct": [0.4, 0.9]})
    assert metrics.score(metrics.tally(rows))["auc"] is None


def test_intervals_resample_learners_and_not_answers():
    rng = np.random.default_rng(0)
    right = np.repeat(rng.random(100) < 0.7, 50)
    rows = pd.DataFrame(
        {"learner_id": np.repeat(np.arange(100), 50).astype(str), "correct": right * 1.0, "p_correct": 0.7}
    )
    low, high = metrics.intervals(metrics.tally(rows), 0)["accuracy"]
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.21 / 100), rel=0.25)


def test_the_interval_of_a_small_calibration_error_holds_its_estimate():
    chance = np.repeat(np.arange(1, 11) / 11, 11)
    right = np.concatenate([np.arange(11) < count for count in range(1, 11)])
    rows = pd.DataFrame({"learner_id": np.arange(110).astype(str), "correct": right * 1.0, "p_correct": chance})
    low, high = metrics.intervals(metrics.tally(rows), 0)["calibration_error"]
    assert low == pytest.approx(0) and high > 0.01
