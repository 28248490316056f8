import json

import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

from tests.helpers import QUICK_FIT


def test_scores_agree_with_the_predictions_file(learntrace, course_log, tmp_path):
    is_test = course_log.learner_id > "learner30"
    course_log[~is_test].to_csv(tmp_path / "train.csv", index=False)
    course_log[is_test].replace("learner40", "=1+1").to_csv(tmp_path / "test.csv", index=False)

    files = ["--train", tmp_path / "train.csv", "--test", tmp_path / "test.csv", "--predictions", tmp_path / "p.csv"]
    result = json.loads(learntrace("evaluate", *files, "--json", *QUICK_FIT).out)

    rows = pd.read_csv(tmp_path / "p.csv")
    assert list(rows) == ["learner_id", "order", "item_id", "correct", "p_correct"]
    assert len(rows) == result["answers"] == course_log[is_test].correct.count()
    assert "'=1+1" in set(rows.learner_id)
    right, wrong = rows.p_correct[rows.correct == 1], rows.p_correct[rows.correct == 0]
    assert result["auc"] == pytest.approx(mannwhitneyu(right, wrong).statistic / len(right) / len(wrong), abs=1e-4)
    assert result["auc"] > result["baseline"]["auc"] > 0.5


def test_without_a_test_file_every_answer_is_held_out_once(learntrace, course_log, tmp_path):
    course_log.to_csv(tmp_path / "log.csv", index=False)
    shown = learntrace("evaluate", "--train", tmp_path, "--set", "evaluate.folds=2", *QUICK_FIT).out
    assert f"{course_log.correct.count():,} held-out answers" in shown and "question-mean" in shown
