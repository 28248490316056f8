"""Wrong keys, questions that change, and the plain figures."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pipeline import api
from pipeline.analytics.questions import figures_and_flags
from pipeline.config import Config
from pipeline.models.blocks import pack
from pipeline.models.fitting import changes, em
from pipeline.models.frames import as_events
from tests.helpers import read_table, without_suites

START = pd.Timestamp("2025-01-06", tz="UTC")
KEY_FLAGS = ["mis-keyed", "check key"]


def course(learners, seed=0, questions=40, ease=0.8, learning=0.0, cohort_gain=0.0):
    """Learner n takes every question on day n, in an order of their own."""
    rng = np.random.default_rng(seed)
    learner, turn = np.indices((learners, questions)).reshape(2, -1)
    item = np.concatenate([rng.permutation(questions) for _ in range(learners)])
    ability = rng.normal(0, 1.2, learners) + cohort_gain * (np.arange(learners) >= learners / 2)
    odds = ability[learner] + rng.normal(ease, 0.5, questions)[item] + learning * (turn / questions - 0.5)
    right = rng.random(len(odds)) < expit(odds)
    time = START + pd.to_timedelta(1440 * learner + turn, "m")
    return pd.DataFrame({"learner_id": learner, "item_id": item.astype(str), "correct": 1 * right, "timestamp": time})


def marked(log, which, correct):
    return log.assign(correct=np.where(which, correct, log.correct))


def day(number):
    return START + pd.Timedelta(days=number)


def judged(log, zone="UTC"):
    fitted = api.fit(log, "bkt", settings={"fit.max_iterations": 1, "input.time_zone": zone})._fitted
    config = Config(input={"time_zone": zone})
    figures, flags = figures_and_flags(
        fitted, em.in_process([pack(as_events(log, config), fitted.model.vocabulary)]), config
    )
    return figures.set_index("item_id"), {(row.item_id, row.flag): row for rows in flags for row in rows.itertuples()}


def flagged(log, *kinds):
    return {item for item, flag in judged(log)[1] if flag in kinds}


def test_the_figures_are_those_of_first_tries():
    first = course(60).sample(frac=0.7, random_state=0)
    again = first.assign(correct=1, timestamp=first.timestamp + pd.Timedelta(hours=5))
    figures, _ = judged(pd.concat([again, first], ignore_index=True))
    marks = first.pivot(index="learner_id", columns="item_id", values="correct")
    for item, own in marks.items():
        rest = marks.drop(columns=item).mean(axis=1)
        assert list(figures.loc[item])[1:] == pytest.approx([own.count(), own.mean(), own.corr(rest)])


def test_a_question_that_all_get_right_has_no_correlation():
    log = course(20, ease=0)
    figures, _ = judged(marked(log, log.item_id == "3", 1))
    assert list(figures.index[figures.item_rest_correlation.isna()]) == ["3"]


@pytest.mark.parametrize("options", [2, 4])
@pytest.mark.parametrize(("learners", "recall"), [(25, 0.6), (200, 0.95)])
def test_wrong_keys_are_found_in_a_class_and_in_a_school(options, learners, recall):
    hits = misses = 0
    for seed in range(5):
        log, wrong = course(learners, seed), {"1", "2", "3"}
        is_lucky = np.random.default_rng(seed + 9).random(len(log)) < 1 / (options - 1)
        found = flagged(marked(log, log.item_id.isin(wrong), (log.correct == 0) & is_lucky), *KEY_FLAGS)
        hits, misses = hits + len(found & wrong), misses + len(found - wrong)
    assert hits >= recall * 15 and misses <= 0.2 * hits


def test_more_evidence_makes_the_flag_surer():
    log = course(300, ease=0.3)
    log = marked(log, log.item_id == "1", 1 - log.correct)
    assert flagged(log, "mis-keyed") == {"1"}
    assert not flagged(log[log.learner_id < 16], "mis-keyed")


def test_a_hard_question_that_the_strong_get_right_is_not_mis_keyed():
    log = course(300)
    strength = log.groupby("learner_id").correct.transform("mean")
    assert not flagged(marked(log, log.item_id == "1", strength > 0.85), *KEY_FLAGS)


@pytest.mark.parametrize(("share", "word"), [(0.95, "easier"), (0.05, "harder")])
def test_a_change_is_named_with_its_date(share, word):
    log = course(200, ease=0)
    later = np.random.default_rng(1).random(len(log)) < share
    _, flags = judged(marked(log, (log.item_id == "1") & (log.timestamp > day(120)), later))
    row = flags["1", "changed"]
    assert abs(row.changed_at - day(120)) < pd.Timedelta(days=15)
    assert f"{word} around {row.changed_at.day} {row.changed_at:%b %Y}" in row.reason


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
def test_a_change_between_two_sittings_is_dated_on_the_second_in_any_zone(zone):
    log = course(120, ease=0)
    is_later = log.learner_id >= 60
    log["timestamp"] = pd.to_datetime(np.where(is_later, "2025-03-07", "2025-01-06")).tz_localize(zone)
    _, flags = judged(marked(log, (log.item_id == "1") & is_later, 1), zone)
    assert "around 7 Mar 2025" in flags["1", "changed"].reason


@pytest.mark.parametrize("seed", range(4))
def test_a_fault_that_only_this_years_class_meets_is_dated_to_this_year(seed):
    log = course(1030, seed, questions=10)
    is_new = log.learner_id >= 1000
    hours = np.where(is_new, 24 * 365 + log.learner_id / 1000, log.learner_id)
    log["timestamp"] = START + pd.to_timedelta(hours, "h") + pd.to_timedelta(log.groupby("learner_id").cumcount(), "s")
    _, flags = judged(marked(log, is_new & (log.item_id == "3"), 0))
    assert abs(flags["3", "changed"].changed_at - day(365)) < pd.Timedelta(days=1)


def test_of_two_changes_the_later_is_named():
    log = course(400, ease=0)
    log = marked(log, (log.item_id == "1") & log.timestamp.between(day(200), day(330)), 1)
    row = judged(log)[1]["1", "changed"]
    assert row.value < 0 and abs(row.changed_at - day(330)) < pd.Timedelta(days=25)


def test_a_whole_quiz_that_leaks_is_found():
    log, quiz = course(200, ease=0), set(map(str, range(8)))
    assert flagged(marked(log, log.item_id.isin(quiz) & (log.timestamp > day(100)), 1), "changed") >= quiz


@pytest.mark.parametrize("reason", ["a stronger cohort", "learning"])
def test_learners_who_know_more_change_no_question(reason):
    if reason == "learning":  # Everyone works side by side, so a later try comes after more practice.
        log = course(300, questions=100, learning=2.5)
        log["timestamp"] = START + pd.to_timedelta(log.index % 100, "D")
    else:
        log = course(300, questions=100, cohort_gain=1.5)
    assert len(flagged(log, "changed")) <= 2


def test_a_weaker_class_changes_no_question_of_a_short_quiz():
    logs = (course(400, seed, questions=6, ease=1.6, cohort_gain=-1.6) for seed in range(5))
    assert sum(len(flagged(log, "changed")) for log in logs) <= 1


def test_a_key_that_was_always_wrong_has_not_changed_for_a_stronger_cohort():
    log = course(300, cohort_gain=1.5, ease=-0.5)
    assert [flag for item, flag in judged(marked(log, log.item_id == "1", 1 - log.correct))[1] if item == "1"] == [
        "mis-keyed"
    ]


def test_a_cohort_that_knows_one_skill_better_leaves_the_other_its_evidence():
    log = course(200, questions=20, ease=-0.5)
    log["skills"] = np.where(log.item_id.astype(int) < 4, "taught", "other")
    log = marked(log, (log.skills == "taught") & (log.timestamp >= day(100)), 1)
    on, off = (
        api.fit(log, settings={"fit.max_iterations": 5, "fit.follow_changes": follows}) for follows in (True, False)
    )
    assert len(on._fitted.changes) >= 4 and on.history == off.history


def test_a_leaked_quiz_leaves_its_early_takers_their_evidence():
    log = course(200, ease=-0.5)
    log = marked(log, (log.item_id.astype(int) < 6) & (log.timestamp >= day(100)), 1)
    found = api.fit(log, "irt", settings={"fit.max_iterations": 1})._fitted.changed_questions
    quiz = found[found.item_id.astype(int) < 6]
    assert len(quiz) == 6 and not quiz.followed.any()


def test_keys_that_were_mended_together_are_all_followed():
    log = course(300, ease=1.5)
    log = marked(log, (log.item_id.astype(int) < 4) & (log.timestamp < day(200)), 1 - log.correct)
    log["timestamp"] = START + (log.timestamp - START) / 30
    found = api.fit(log, "irt", settings={"fit.max_iterations": 1})._fitted.changed_questions
    assert set(found.item_id[found.followed > 0]) == set("0123")


def test_guesses_at_the_end_of_one_sitting_are_no_change():
    log = course(300)
    log = marked(log, (log.item_id == "1") & (log.learner_id > 200), 0)
    assert "1" in flagged(log, "changed")
    log = log.assign(timestamp=START + (log.timestamp - START) / 7_200)
    assert not flagged(log, "changed")
    for absent in range(6):
        assert not flagged(log.assign(timestamp=log.timestamp.mask(log.learner_id // 4 == absent, day(2))), "changed")


def test_a_change_lies_between_two_sittings_and_not_at_the_end_of_one():
    log = course(300)
    is_second = log.learner_id >= 150
    dates = log.assign(timestamp=np.where(is_second, day(100), day(0)))
    assert "1" in flagged(marked(dates, is_second & (log.item_id == "1"), 0), "changed")
    timed = dates.assign(timestamp=dates.timestamp + (log.timestamp - START) / 7_200)
    assert not flagged(marked(timed, (log.learner_id % 150 > 110) & (log.item_id == "1"), 0), "changed")


def test_changes_do_not_depend_on_how_the_log_is_cut():
    log = course(200, ease=0)
    log = marked(log, (log.item_id == "1") & (log.timestamp > day(120)), 1)
    fitted = api.fit(log, "irt", settings={"fit.max_iterations": 1})._fitted
    parts = [pack(as_events(rows, Config()), fitted.model.vocabulary) for _, rows in log.groupby(log.learner_id % 3)]
    assert len(fitted.changes) and np.array_equal(changes.find(fitted.model, em.in_process(parts)), fitted.changes)


@pytest.fixture(scope="module")
def mended():
    """The key of question 1 is wrong until day 140."""
    log = course(200, questions=20, ease=1.5)
    return marked(log, (log.item_id == "1") & (log.timestamp < day(140)), 1 - log.correct)


def test_a_mended_key_clears(mended):
    assert flagged(mended[mended.timestamp < day(140)], "mis-keyed") == {"1"}
    assert [flag for item, flag in judged(mended)[1] if item == "1"] == ["changed"]


@pytest.mark.parametrize("name", ["skills", "irt", "sparfa"])
def test_the_model_follows_the_question_as_it_is_now(name, mended, tmp_path):
    api.fit(mended, name, settings={"fit.max_iterations": 15}).save(tmp_path / "model")
    model = api.load(tmp_path / "model")
    traced = model.trace(mended)
    since = traced.predictions[(traced.predictions.item_id == "1") & (traced.predictions.timestamp > day(140))]
    assert since.p_correct.mean() == pytest.approx(since.correct.mean(), abs=0.1)

    # What a learner was marked under the wrong key no longer moves their score, in a replay or one at a time.
    own = mended[mended.learner_id == 0]
    scores = [model.trace(marked(own, own.item_id == "1", mark)).learner_state.expected_score for mark in (0, 1)]
    learner = model.learner()
    for row in own.itertuples():
        learner.observe(row.item_id, row.correct, row.timestamp)
    assert list(scores[0]) == list(scores[1]) == pytest.approx(list(learner.state().expected_score))

    # An answer that is given now counts, however long ago the learner's last one was.
    before = learner.predict("2").item()
    learner.observe("1", 0)
    assert learner.predict("2").item() < before - 0.002


def test_following_can_be_switched_off(mended):
    model = api.fit(mended, settings={"fit.follow_changes": False, "fit.max_iterations": 10})
    predictions = model.trace(mended).predictions.query("item_id == '1'")
    assert predictions.p_correct.mean() == pytest.approx(predictions.correct.mean(), abs=0.05)


def test_a_refit_takes_up_a_regrade_of_a_flagged_key(learntrace, tmp_path):
    log, warehouse = course(200, questions=10, ease=1.5).assign(event_id=range(2_000)), ["--warehouse", tmp_path / "w"]
    marked(log, log.item_id.isin(["1", "2"]), 1 - log.correct).to_csv(tmp_path / "log.csv", index=False)
    with without_suites():
        learntrace("run", tmp_path / "log.csv", *warehouse)
        assert read_table(tmp_path / "w", "content_flags").flag.isin(KEY_FLAGS).sum() == 2
        log.to_csv(tmp_path / "log.csv", index=False)
        learntrace("backfill", tmp_path / "log.csv", *warehouse, "--course=default", "--refit")
    assert not read_table(tmp_path / "w", "content_flags").flag.isin(KEY_FLAGS).any()


def test_a_refit_takes_up_a_mended_key_and_later_nights_keep_the_figures(learntrace, mended, tmp_path):
    nights = dict(list(mended.groupby(np.digitize(mended.learner_id, [140, 199]))))
    with without_suites():
        for number, rows in nights.items():
            rows.to_csv(tmp_path / f"{number}.csv", index=False)
            options = [["--refit", "--set=refit.max_drift=0.3"], ["--no-refit"]][number == 2]
            learntrace("run", tmp_path / f"{number}.csv", "--warehouse", tmp_path / "w", *options)
    (flag,) = read_table(tmp_path / "w", "content_flags").query("item_id == '1'").itertuples()
    assert flag.flag == "changed" and abs(flag.changed_at - day(140)) < pd.Timedelta(days=15)
    questions = read_table(tmp_path / "w", "questions")
    assert set(zip(questions.first_tries, questions.answers, strict=True)) == {(199, 200)}
