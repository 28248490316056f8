"""A score says no more than the evidence does."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

from pipeline import api
from pipeline.models import MODELS
from tests.models import platforms

DAY = 86_400


def held_share(rng, known, share):
    """Answers in rounds of 20 that each have this share right, on some mix of questions, with blanks among them."""
    right = rng.permuted(np.tile(np.arange(20) < 20 * share, (rng.choice([10, 12, 20, 50]), 1)), axis=1).ravel()
    blanks = rng.integers(len(right), size=int(rng.choice([0, 0.1, 0.5]) * len(right)))
    correct = np.insert(right.astype(float), blanks, np.nan)
    step = np.arange(len(correct))
    few = rng.choice(known, rng.integers(1, 4))
    kinds = [rng.choice(known, len(step)), rng.choice(few, len(step)), np.char.add("new", step.astype(str))]
    kinds.append(np.char.add("again", (step // rng.choice([2, 5, 50])).astype(str)))
    kind = rng.choice(len(kinds), len(step), p=rng.dirichlet(np.full(len(kinds), 0.3)))
    return pd.DataFrame({"item_id": np.array(kinds, dtype=object)[kind, step], "correct": correct})


def implied_score(questions, answers, share):
    """On the quiz, at the one ability that gives this share on those answers. A new question is like any known one."""

    def chances(ability):
        return ndtr(questions.loadings.str[0] * ability - questions.difficulty)

    def excess(ability):
        return chances(ability).reindex(answers.item_id).fillna(chances(ability).mean()).mean() - share

    return np.average(chances(brentq(excess, -20, 20)), weights=questions.graded_answers)


@pytest.mark.parametrize("platform", ["plain", "sittings", "tutor", "drill", "essays"])
def test_a_learner_who_holds_a_share_right_is_shown_near_what_it_implies(platform):
    log = platforms.essays()[0] if platform == "essays" else getattr(platforms, platform)()
    model, rng, skill = api.fit(log), np.random.default_rng(0), log.skills[0]
    questions = model.questions.query("skills == @skill").set_index("item_id")
    shares = rng.integers(21, size=40) / 20
    logs = {f"{n:02}": held_share(rng, questions.index, share) for n, share in enumerate(shares)}
    own = pd.concat(logs, names=["learner_id", "step"]).reset_index().assign(skills=skill)
    if "timestamp" in log:
        own["timestamp"] = 1.7e9 + 30 * own.step

    shown = model.trace(own.drop(columns="step")).learner_state.query("concept == @skill").expected_score
    implied = [
        implied_score(questions, answers.dropna(), np.clip(share, 0.002, 0.998))
        for answers, share in zip(logs.values(), shares, strict=True)
    ]
    np.testing.assert_allclose(shown, implied, atol=0.15)


def test_blanks_are_not_wrong_answers():
    model = api.fit(platforms.sittings(60))
    own = pd.DataFrame({"learner_id": "a", "item_id": "q0", "correct": [np.nan] * 80 + [1] * 20})
    with_blanks, without = (model.trace(rows).learner_state.expected_score[0] for rows in (own, own.dropna()))
    assert with_blanks > without - 0.05


def test_a_run_of_blanks_adds_no_more_than_its_first():
    log = platforms.drill()
    model = api.fit(log)
    own = pd.DataFrame({"learner_id": "a", "item_id": log.item_id[0], "correct": [0, 0, 1, 0] + [np.nan] * 100})
    one, many = (model.trace(own[:rows]).learner_state.query("answers > 0") for rows in (5, 104))
    assert many.expected_score.item() == one.expected_score.item() and many.answers.item() == 104
    assert many.correct_answers.item() == 1


def known_learners(skills, own_sd, seed=0):
    """Each answers from a few to all of a skill's 24 questions. Also returns each one's true share on each skill."""
    rng = np.random.default_rng(seed)
    difficulty, level = (
        rng.normal(0, 0.7, (skills, 24)),
        rng.normal(0, 0.7, (250, 1)) + rng.normal(0, own_sd, (250, skills)),
    )
    rows = [
        (learner, f"q{j}", f"s{j // 24}", int(rng.normal(level[learner, j // 24]) > difficulty.flat[j]))
        for learner in range(len(level))
        for j in rng.permutation(difficulty.size)[: rng.integers(3, difficulty.size)]
    ]
    return pd.DataFrame(rows, columns=platforms.COLUMNS), ndtr(level[..., None] - difficulty).mean(axis=2)


@pytest.mark.parametrize(("name", "skills", "own_sd"), [("skills", 3, 0.5), ("skills", 1, 0), ("irt", 1, 0)])
def test_the_interval_covers_the_truth_and_narrows_with_evidence(name, skills, own_sd):
    log, truth = known_learners(skills, own_sd)
    state = api.fit(log, name).trace(log).learner_state
    true = truth[state.learner_id.astype(int), state.concept.str.extract(r"(\d)")[0].fillna("0").astype(int)]
    assert 0.85 <= ((state.expected_low <= true) & (true <= state.expected_high)).mean() <= 0.95
    widths = (state.expected_high - state.expected_low).groupby(np.digitize(state.answers, [6, 14])).mean()
    assert widths.is_monotonic_decreasing and widths.iloc[-1] < 0.8 * widths.iloc[0]


@pytest.mark.parametrize("name", MODELS)
def test_every_models_interval_holds_its_score(name, course_log):
    state = api.fit(course_log, name, settings={"fit.max_iterations": 5}).trace(course_log).learner_state
    assert ((state.expected_low <= state.expected_score) & (state.expected_score <= state.expected_high)).all()
    assert state.expected_low.min() >= 0 and state.expected_high.max() <= 1
    assert (state.expected_high - state.expected_low).mean() > 0.05


def test_a_skills_first_question_is_not_its_whole_quiz():
    log = platforms.weekly(120, 2)
    is_only = log.item_id == "w0.5"
    log.loc[is_only, "skills"] = "area"
    log.loc[is_only, "correct"] = 1 * (np.random.default_rng(0).random(is_only.sum()) < 0.95)
    shown = api.fit(log).trace(log).learner_state.query("concept == 'area'").expected_score.mean()
    assert shown == pytest.approx((log.correct[is_only].mean() + 3 * log.correct.mean()) / 4, abs=0.04)


@pytest.mark.parametrize("name", ["skills", "sparfa", "bkt"])
@pytest.mark.parametrize("questions", [1, 24])
def test_one_busy_account_does_not_move_the_others(name, questions, caplog):
    log = platforms.weekly()
    tester = pd.concat([log.drop_duplicates("item_id")[:questions]] * (600 // questions), ignore_index=True)
    tester = tester.assign(learner_id="tester", correct=1, timestamp=platforms.MONDAY + 10 * DAY + tester.index)
    with caplog.at_level("INFO", "learntrace"):
        models = api.fit(log, name), api.fit(pd.concat([log, tester], ignore_index=True), name)
    without, beside = (
        model.trace(log).learner_state.set_index(["learner_id", "concept"]).expected_score for model in models
    )
    assert (without - beside).abs().mean() < 0.02
    assert "The busiest has 600 events in course 'default'" in caplog.text


@pytest.mark.parametrize("seed", range(2))
def test_first_tries_across_a_thinly_answered_bank_do_not_move_the_others(seed, caplog):
    rng = np.random.default_rng(seed)
    levels = rng.normal(0, 0.7, 25)
    rows = [
        (f"p{pupil}", f"q{question}", int(rng.normal(level) > 0), platforms.MONDAY + step // 10 * 7 * DAY + step)
        for pupil, level in enumerate(levels)
        for step, question in enumerate(rng.choice(1_000, 40, replace=False))
    ]
    log = pd.DataFrame(rows, columns=["learner_id", "item_id", "correct", "timestamp"])
    tester = log.drop_duplicates("item_id").sample(frac=1, random_state=seed, ignore_index=True)
    day = tester.index // 32
    tester = tester.assign(learner_id="tester", correct=day % 2, timestamp=platforms.MONDAY + day * DAY + tester.index)
    without, beside = (
        api.fit(rows).trace(log).learner_state.set_index("learner_id").expected_score
        for rows in (log, pd.concat([log, tester], ignore_index=True))
    )
    assert (without - beside).abs().max() < 0.1
    assert f"The busiest has {len(tester)} events" in caplog.text


def steady_class(rng, quizzes, pupils=25):
    """Pupils who never change sit these quizzes, each of which is a day and its difficulties."""
    ability, rows = rng.normal(0, 0.6, pupils), []
    for number, (day, difficulties) in enumerate(quizzes):
        for (pupil, j), chance in np.ndenumerate(ndtr(ability[:, None] - difficulties)):
            time = platforms.MONDAY + day * DAY + 40 * j + pupil
            rows.append((f"p{pupil}", f"q{number}.{j}", f"s{number % 3}", int(rng.random() < chance), time))
    return pd.DataFrame(rows, columns=[*platforms.COLUMNS, "timestamp"])


def class_score(fitted_to, log):
    return api.fit(fitted_to).trace(log).learner_state.expected_score.mean()


def test_a_teachers_preview_of_a_very_hard_quiz_costs_the_class_about_five_points():
    def cost(rng):
        log = steady_class(rng, [(7 * week, rng.normal(1.2 if week == 6 else -0.4, 0.5, 10)) for week in range(7)])
        preview = log[log.learner_id == "p0"][-10:]
        preview = preview.assign(learner_id="teacher", correct=1, timestamp=preview.timestamp - DAY)
        return class_score(log, log) - class_score(pd.concat([log, preview]), log)

    assert np.mean([cost(np.random.default_rng(seed)) for seed in range(4)]) < 0.065


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("seconds", "chances"), [(DAY, [0.9]), (1_800, [0.9]), (8, [0.9]), (8, [1 / 3, 1 / 2, 1])])
def test_corrections_and_retries_are_not_taken_for_a_trend(seed, seconds, chances):
    rng = np.random.default_rng(seed)
    tries = [steady_class(rng, [(7 * week, rng.normal(-0.4, 0.5, 10)) for week in range(9)], pupils=100)]
    for chance in chances:
        wrong = tries[-1].query("correct == 0")
        tries.append(wrong.assign(timestamp=wrong.timestamp + seconds, correct=rng.binomial(1, chance, len(wrong))))
    log = pd.concat(tries)
    assert class_score(log, log) == pytest.approx(tries[0].correct.mean(), abs=0.07)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("ramp", [2, 1, -2])
def test_quizzes_in_order_of_difficulty_give_the_score_that_the_class_shows(seed, ramp):
    rng = np.random.default_rng(seed)
    log = steady_class(rng, [(7 * week, rng.normal(ramp * np.linspace(-0.5, 0.5, 10) - 0.4, 0.3)) for week in range(9)])
    assert class_score(log, log) == pytest.approx(log.correct.mean(), abs=0.04)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("level", [1.2, -1.8])
def test_odd_questions_set_one_a_day_count_as_they_would_in_one_quiz(seed, level):
    rng = np.random.default_rng(seed)
    together = steady_class(rng, [(7 * week, rng.normal(level if week == 6 else -0.4, 0.5, 6)) for week in range(7)])
    days = together.item_id.str.extract(r"q6\.(\d)")[0].fillna(0).astype(int)
    daily = together.assign(timestamp=together.timestamp + days * DAY)
    assert class_score(daily, daily) == pytest.approx(class_score(together, together), abs=0.045)


def test_a_refit_does_not_blame_one_learners_failures_on_questions_that_only_they_met():
    sheet = platforms.weekly(25, 1)
    days = [sheet.assign(timestamp=sheet.timestamp + day * DAY, correct=sheet.correct | (day > 2)) for day in range(20)]
    step = np.arange(200)
    own = sheet.iloc[0 * step].assign(item_id=np.char.add("own", step.astype(str)), correct=1 * (step % 4 == 0))
    log = pd.concat([*days, own.assign(timestamp=platforms.MONDAY + 21 * DAY + 60 * step)], ignore_index=True)
    questions = api.fit(log).questions
    difficulty = questions.difficulty.groupby(questions.item_id.str.startswith("own")).mean()
    assert difficulty[True] == pytest.approx(difficulty[False], abs=0.3)


@pytest.mark.parametrize("name", ["skills", "irt", "sparfa"])
def test_answers_beyond_the_limit_leave_no_mark_on_the_fit(name):
    log = platforms.weekly()
    tester = pd.concat([log.drop_duplicates("item_id")] * 20, ignore_index=True)
    tester = tester.assign(learner_id="tester", correct=0, timestamp=platforms.MONDAY + 10 * DAY + tester.index)
    within, beyond = (
        api.fit(pd.concat([log, rows], ignore_index=True), name, settings={"fit.max_iterations": 5})
        for rows in (tester.drop_duplicates("item_id"), tester)
    )
    assert beyond.history == pytest.approx(within.history)
    assert list(beyond.questions.difficulty) == pytest.approx(list(within.questions.difficulty))


def viewed(log, *viewers):
    """With accounts that each open one page 2,000 times, and then answer every question."""
    views = pd.DataFrame({"item_id": "page", "kind": "resource", "skills": "s0"}, range(2_000))
    own = pd.concat([views, log.drop_duplicates("item_id").assign(kind="answer")], ignore_index=True)
    own["timestamp"] = platforms.MONDAY + 40 * own.index
    return pd.concat([log.assign(kind="answer"), *(own.assign(learner_id=name) for name in viewers)], ignore_index=True)


@pytest.mark.parametrize(
    ("viewers", "limit", "said"), [(["a"], 0.05, "far more repeats"), (["a", "b"], 0.3, "ran away")]
)
def test_endless_views_of_a_page_do_not_wreck_the_fit(viewers, limit, said, caplog):
    log = platforms.weekly(25)
    without, beside = (api.fit(rows).trace(log).learner_state for rows in (log, viewed(log, *viewers)))
    assert (without.expected_score - beside.expected_score).abs().max() < limit
    assert said in caplog.text


@pytest.mark.parametrize("name", ["skills", "bkt"])
def test_the_only_account_that_has_come_back_does_not_set_the_quiz(name):
    log = platforms.plain(200, 12).assign(timestamp=lambda rows: platforms.MONDAY + rows.index)
    tester = log[:12].assign(learner_id="tester", correct=0, timestamp=platforms.MONDAY + DAY * (np.arange(12) // 3))
    without, beside = (
        api.fit(rows, name).trace(log).learner_state for rows in (log, pd.concat([log, tester], ignore_index=True))
    )
    assert abs((without.expected_score - beside.expected_score).mean()) < 0.015


def test_a_visitors_one_answer_does_not_silence_a_lone_learner():
    log = pd.DataFrame({"learner_id": "keen", "item_id": np.arange(400) % 10, "correct": np.arange(400) % 7 > 0})
    visited = pd.concat([log, log[:1].assign(learner_id="visitor")], ignore_index=True)
    alone, beside = (api.fit(rows, "irt").trace(log).learner_state.expected_score for rows in (log, visited))
    assert list(beside) == pytest.approx(list(alone), abs=0.03)


def test_one_account_with_questions_of_its_own_does_not_move_the_others():
    log = platforms.weekly()
    own = pd.DataFrame({"learner_id": "tester", "item_id": np.arange(500).astype(str), "skills": "s0", "correct": 1})
    own["timestamp"] = platforms.MONDAY + 60 * own.index
    without, beside = (
        api.fit(rows).trace(log).learner_state for rows in (log, pd.concat([log, own], ignore_index=True))
    )
    assert (without.expected_score - beside.expected_score).abs().max() < 0.02
