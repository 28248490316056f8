import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import mannwhitneyu

from pipeline import api
from pipeline.config import Config, load_config
from pipeline.engines.local import LocalEngine
from pipeline.models.frames import as_events
from pipeline.workflows.evaluate.splits import split
from tests.helpers import QUICK_FIT
from tests.models import platforms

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


def test_next_visit_scores_what_learner_state_showed_beside_the_counts(learntrace, course_log, tmp_path):
    train, test = course_log[course_log.learner_id <= "learner30"], course_log[course_log.learner_id > "learner30"]
    train.to_csv(tmp_path / "train.csv", index=False)
    test.to_csv(tmp_path / "test.csv", index=False)
    files = ["--train", tmp_path / "train.csv", "--test", tmp_path / "test.csv", "--predictions", tmp_path / "p.csv"]

    result = json.loads(learntrace("evaluate", *files, "--protocol=next-visit", "--json", *QUICK_FIT).out)

    rows = pd.read_csv(tmp_path / "p.csv")
    assert result["baseline"]["model"] == "counts" and len(rows) == result["answers"]
    for scores, chance in [(result, rows.p_correct), (result["baseline"], rows.baseline)]:
        assert scores["log_loss"] == pytest.approx(-np.log(chance.where(rows.correct == 1, 1 - chance)).mean())
    last = rows.iloc[-1]
    events = as_events(test[test.learner_id == last.learner_id], Config())
    before = test.loc[events.event_id[events.session_id < events.session_id[last.order]].astype(int)]
    state = api.fit(train, settings={"fit.max_iterations": 3}).trace(before).learner_state
    assert last.p_correct == pytest.approx(state.set_index("concept").expected_score[last.skill], abs=1e-6)


def test_a_quiz_graded_at_once_is_noticed_and_can_be_hidden_from_itself(learntrace, tmp_path):
    """Each learner sits one quiz, and gets it all right or all wrong. Nothing before it could tell which."""
    learner, item = np.indices((120, 6)).reshape(2, -1)
    log = pd.DataFrame({"learner_id": learner, "item_id": item, "correct": learner % 2, "timestamp": "2024-03-01"})
    log[learner < 60].to_csv(tmp_path / "train.csv", index=False)
    log[learner >= 60].to_csv(tmp_path / "test.csv", index=False)
    command = ["evaluate", "--train", tmp_path / "train.csv", "--test", tmp_path / "test.csv", "--json", *QUICK_FIT]

    leaking, hidden = learntrace(*command), learntrace(*command, "--hide-ties")

    assert json.loads(leaking.out)["auc"] > 0.9 and "83% of the answers" in leaking.err
    assert json.loads(hidden.out)["auc"] == pytest.approx(0.5) and "--hide-ties" not in hidden.err
    assert "no next visit" in learntrace(*command, "--protocol=next-visit", status=2).err


@pytest.mark.parametrize(
    ("protocol", "timed"), [("learners", True), ("answers", True), ("time", True), ("time", False)]
)
def test_no_protocol_trains_on_what_it_scores(course_log, protocol, timed):
    config = Config().changed({"evaluate.protocol": protocol, "evaluate.folds": 2})
    events = as_events(course_log if timed else course_log.drop(columns="timestamp"), config)
    columns = ["event_id", "learner_id", "course_id", "position", "timestamp", "correct", "score"]
    scored = []
    for part in split(LocalEngine().spread([pa.Table.from_pandas(events[columns])]), config):
        train, traced = (rows.collect()[0].to_pandas() for rows in (part.train, part.traced))
        answers = traced.dropna(subset="truth")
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


@pytest.mark.parametrize(("protocol", "seed"), [("learners", 0), ("answers", 7), ("learners", 2**40)])
def test_a_seed_keeps_the_folds_that_sparks_hash_gave_it(spark, protocol, seed):
    rows = [{"learner_id": f"é{n // 4}", "course_id": "c", "position": n % 4 + 1, "correct": 1} for n in range(60)]
    events = pa.Table.from_pylist([row | {"score": 1.0} for row in rows])
    key = "learner_id" if protocol == "learners" else "learner_id, course_id, position"
    expected = spark.createDataFrame(rows).where(f"pmod(xxhash64({key}, {seed}), 5) = 2").toPandas()
    part = split(LocalEngine().spread([events]), Config().changed({"evaluate.protocol": protocol, "fit.seed": seed}))[2]
    found = part.traced.collect()[0].to_pandas().dropna(subset="truth")
    assert (
        len(found)
        and found[["learner_id", "position"]].values.tolist() == expected[["learner_id", "position"]].values.tolist()
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_time_protocol_holds_out_what_follows_the_exact_quantile(seed):
    rng = np.random.default_rng(seed)
    times = rng.choice(rng.integers(-(10**15), 4 * 10**15) + rng.integers(10 ** rng.integers(1, 16), size=40), 101)
    events = pa.table({"timestamp": pa.array(times, pa.timestamp("us", "UTC")), "correct": np.ones(101)})
    (part,) = split(LocalEngine().spread([events[:30], events[30:]]), Config().changed({"evaluate.protocol": "time"}))
    assert sum(map(len, part.train.collect())) == (times <= np.quantile(times, 0.8, method="inverted_cdf")).sum()


@pytest.mark.parametrize(
    "protocol",
    [
        "time",
        pytest.param("learners", marks=pytest.mark.slow),
        pytest.param("answers", marks=pytest.mark.slow),
        pytest.param("next-visit", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_both_engines_predict_alike(spark, learntrace, course_log, tmp_path, protocol):
    course_log.to_csv(tmp_path / "log.csv", index=False)
    options = ["--train", tmp_path / "log.csv", f"--protocol={protocol}", "--set=evaluate.folds=2", *QUICK_FIT]
    shown = [
        learntrace(
            "evaluate", *options, "--set=fit.block_events=400", f"--set=engine={name}", "--predictions", tmp_path / name
        ).out
        for name in ("local", "spark")
    ]
    assert shown[0] == shown[1]
    ours, theirs = (pd.read_csv(tmp_path / name) for name in ("local", "spark"))
    assert ours.learner_id.is_monotonic_increasing
    pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-9)


def test_tune_prints_a_configuration_that_loads(learntrace, course_log, tmp_path):
    course_log.to_csv(tmp_path / "log.csv", index=False)
    grid = "tune={concepts: [3], loading_sparsity: [1, 1000], transition_sparsity: [], prior_variance: []}"
    shown = learntrace("tune", "--train", tmp_path / "log.csv", "--set", grid, *TWO_FOLDS).out
    (tmp_path / "kept.yaml").write_text(shown)
    kept = load_config(tmp_path / "kept.yaml")
    assert (kept.model, kept.sparfa.concepts, kept.sparfa.loading_sparsity) == ("sparfa", 3, 1)


@pytest.mark.parametrize("engine_name", ["local", pytest.param("spark", marks=pytest.mark.slow)], indirect=True)
def test_nights_predicts_each_day_by_the_model_of_the_night_before(on_each_engine, tmp_path):
    log = platforms.weekly(45, 3, harder=1.5)
    log.to_csv(tmp_path / "log.csv", index=False)
    options = ["--train", tmp_path / "log.csv", "--protocol=nights", "--set=evaluate.nights=3", *QUICK_FIT]
    result = json.loads(on_each_engine("evaluate", *options, "--predictions", tmp_path / "p.csv", "--json").out)

    rows, day = pd.read_csv(tmp_path / "p.csv"), (log.timestamp - platforms.MONDAY) // 86_400
    model = api.fit(log[day < 14], settings={"fit.max_iterations": 3})
    for today in (14, 15, 16):
        model = model.update(log[day < today])
        predicted = model.trace(log).predictions.merge(log.loc[day == today, ["learner_id", "item_id"]])
        both = predicted.merge(rows, on=["learner_id", "item_id"])
        assert len(both) == len(rows) / 3 and both.p_correct_x.to_list() == pytest.approx(both.p_correct_y.to_list())

    # Elo meets the hard quiz unprepared too, and has learnt it by the next day.
    excess = (rows.baseline - rows.correct).groupby(rows.learner_id.str[1:].astype(int) % 3).mean()
    assert result["baseline"]["model"] == "elo" and excess[0] > 0.2 and excess[1:].abs().max() < 0.12


def test_nights_refuses_a_log_with_no_times_or_one_day(learntrace, tmp_path):
    for log, cause in [(platforms.plain(5), "needs times"), (platforms.plain(5).assign(timestamp=1.7e9), "two days")]:
        log.to_csv(tmp_path / "log.csv", index=False)
        assert cause in learntrace("evaluate", "--train", tmp_path / "log.csv", "--protocol=nights", status=2).err
