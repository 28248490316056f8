import json

import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import mannwhitneyu

from pipeline.config import Config, load_config
from pipeline.models.logs import as_events
from pipeline.spark.splits import split
from tests.helpers import QUICK_FIT

TWO_FOLDS = [*QUICK_FIT, "--set", "evaluate.folds=2", "--set", "fit.engine=local"]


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
    assert result["intervals"]["auc"][1] > result["auc"] > result["baseline"]["auc"] > 0.5


@pytest.mark.parametrize(
    ("protocol", "timed"), [("learners", True), ("answers", True), ("time", True), ("time", False)]
)
def test_no_protocol_trains_on_what_it_scores(spark, course_log, protocol, timed):
    config = Config().changed({"evaluate.protocol": protocol, "evaluate.folds": 2})
    events = as_events(course_log if timed else course_log.drop(columns="timestamp"), config)
    columns = ["event_id", "learner_id", "course_id", "position", "timestamp", "correct"]
    scored = []
    for part in split(spark.createDataFrame(pa.Table.from_pandas(events[columns])), config):
        train, traced, answers = (frame.toPandas() for frame in (part.train, part.traced, part.answers))
        assert not set(answers.event_id) & set(train.dropna(subset="correct").event_id)
        if protocol == "learners":
            assert not set(answers.learner_id) & set(train.learner_id)
        elif protocol == "answers":
            assert traced[traced.event_id.isin(answers.event_id)].correct.isna().all()
        elif timed:
            assert train.timestamp.max() < answers.timestamp.min()
        scored += list(answers.event_id)
    share = 0.2 if protocol == "time" else 1
    assert len(set(scored)) == len(scored) == pytest.approx(share * events.correct.count(), rel=0.1 * (share < 1))


def test_tune_prints_a_configuration_that_loads(learntrace, course_log, tmp_path):
    course_log.to_csv(tmp_path / "log.csv", index=False)
    grid = "tune={concepts: [3], loading_sparsity: [1, 1000], transition_sparsity: [], prior_variance: []}"
    shown = learntrace("tune", "--train", tmp_path / "log.csv", "--set", grid, *TWO_FOLDS).out
    (tmp_path / "kept.yaml").write_text(shown)
    kept = load_config(tmp_path / "kept.yaml")
    assert (kept.model, kept.sparfa.concepts, kept.sparfa.loading_sparsity) == ("sparfa", 3, 1)
