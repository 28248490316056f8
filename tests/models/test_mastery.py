"""The figures that people act on: `expected_score`, `p_correct` and the evidence beside them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from pipeline import api
from pipeline.config import Config
from pipeline.models import MODELS
from pipeline.models.blocks import pack
from pipeline.models.frames import as_events
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import quiz
from tests.models import platforms

DAY = 86_400
FIGURES = ["mean", "sd", "p_correct", "expected_score"]
QUICK = {"fit.max_iterations": 15, "sparfa.concepts": 5}


@pytest.fixture(scope="module")
def sittings():
    return platforms.sittings()


@pytest.fixture(scope="module", params=MODELS)
def model(request, sittings):
    return api.fit(sittings, request.param, settings=QUICK)


def test_the_two_tables_agree_at_a_learners_last_event(model, sittings):
    traced = model.trace(sittings)
    both = traced.trajectories.merge(traced.learner_state, on=["learner_id", "concept", "position"])
    assert both.learner_id.nunique() == sittings.learner_id.nunique()
    for figure in FIGURES:
        np.testing.assert_allclose(both[f"{figure}_x"], both[f"{figure}_y"], atol=1e-9)


def test_a_trajectorys_expected_score_is_what_was_published_then(model, sittings):
    then = model.trace(sittings.groupby("learner_id").head(30)).learner_state
    both = model.trace(sittings).trajectories.merge(then, on=["learner_id", "concept", "position"])
    assert both.learner_id.nunique() == sittings.learner_id.nunique()
    np.testing.assert_allclose(both.expected_score_x, both.expected_score_y, atol=1e-9)


def test_the_expected_score_is_calibrated_at_the_next_visit(model):
    log = platforms.sittings(1500, seed=1)
    step = log.groupby("learner_id").cumcount()
    expected = model.trace(log[step < 30]).learner_state.groupby("learner_id").expected_score.mean()
    seen = log[step.between(30, 32)].groupby("learner_id").correct.mean()
    assert expected.mean() == pytest.approx(seen.mean(), abs=0.05)
    assert expected.corr(seen) > 0.25


def test_the_evidence_is_the_learners_answers_on_the_skill(course_log):
    log = course_log.assign(skills=course_log.skills.replace({"functions": "functions|graphs of them"}))
    state = api.fit(log, settings=QUICK).trace(log).learner_state.set_index(["learner_id", "concept"])
    answers = log[log.kind == "answer"].assign(concept=log.skills.str.split("|")).explode("concept")
    counted = answers.groupby(["learner_id", "concept"]).agg(
        answers=("item_id", "size"), correct_answers=("correct", "sum"), last_practised=("timestamp", "max")
    )
    pd.testing.assert_frame_equal(state.loc[counted.index, list(counted)], counted, check_dtype=False)
    rest = state.drop(counted.index)
    assert len(rest) and not rest.answers.any() and rest.last_practised.isna().all()


def test_the_skills_quiz_is_the_mean_of_the_models_chances_on_its_questions():
    """Against asking about every question, on a log with no times. Other events stand for the visit's start."""
    log = platforms.plain(200, 60)
    fitted = api.fit(pd.concat([log, log.sample(2000, random_state=0)]), settings=QUICK)._fitted
    model = type(fitted.model)(Config(), fitted.model.vocabulary)
    parameters = fitted.parameters._replace(
        **{name: 0 * getattr(fitted.parameters, name) for name in fitted.parameters._fields if "patterns" in name}
    )
    parameters.dynamics[d.FORM, d.DECAY + d.EACH_VISIT] = -100  # or form would fade with each of those events
    unplanned = api.FittedModel(type(fitted)(model, parameters, fitted.learners, fitted.events, [], False), Config())
    learner = unplanned.learner(log[:25])
    expected = learner.state().set_index("concept").expected_score
    for _ in range(int(quiz.EVENTS_INTO_A_VISIT)):
        learner.observe("a page", kind="resource", skills="another")
    questions = unplanned.questions.assign(chance=lambda rows: learner.predict(rows.item_id).to_numpy())
    for skill, rows in questions.groupby("skills"):
        assert expected[skill] == pytest.approx(np.average(rows.chance, weights=rows.graded_answers), abs=0.003)


@pytest.mark.parametrize("platform", ["sittings", "drill"])
def test_endless_repeats_neither_raise_nor_lower_the_score(platform):
    """One learner's score follows the luck of their latest answers, so this is of the mean of ten."""
    log = getattr(platforms, platform)()
    questions, step = log.item_id[log.skills == "s0"].unique(), np.arange(10_000)
    model = api.fit(log)
    for share in (0.25, 0.5, 0.8):
        right = np.random.default_rng(0).permuted(np.tile(np.arange(20) < 20 * share, (500, 1)), axis=1).ravel()
        repeats = pd.DataFrame(
            {"learner_id": step // 1000, "item_id": questions[step % len(questions)], "correct": right}
        )
        if "timestamp" in log:
            repeats["timestamp"] = 1.7e9 + 30 * step
        shown = model.trace(repeats).learner_state.query("concept == 's0'")
        assert shown.expected_score.mean() == pytest.approx(share, abs=0.03)
        assert shown.p_correct.to_numpy() == pytest.approx(share, abs=0.15)


def test_a_hard_skill_does_not_look_mastered():
    log = platforms.plain()
    hard = pd.DataFrame({"learner_id": log.learner_id.unique(), "item_id": "proof", "skills": "proofs"})
    log = pd.concat([log, hard.assign(correct=(hard.index % 10 == 0).astype(int))], ignore_index=True)
    state = api.fit(log).trace(log).learner_state.query("concept == 'proofs'")
    assert state[["p_correct", "expected_score"]].mean().to_list() == pytest.approx([0.1, 0.1], abs=0.06)


def test_p_correct_is_the_chance_on_a_new_question_of_the_skills_mean_difficulty():
    log = platforms.plain()
    model = api.fit(log)
    state = model.trace(log).learner_state
    difficulty = state.concept.map(model.questions.groupby("skills").difficulty.mean())
    np.testing.assert_allclose(
        state.p_correct, ndtr((state["mean"] - difficulty) / np.sqrt(1 + state.sd**2)), atol=0.02
    )


@pytest.mark.parametrize("name", ["skills", "sparfa"])
def test_forgetting_stops_near_a_novices_level(name, sittings):
    model = api.fit(sittings, name, settings={"sparfa.concepts": 5})
    novice = model.learner().state().p_correct.mean()
    end = sittings.timestamp.max()
    shown = [model.trace(sittings, at=end + days * DAY).learner_state.p_correct.mean() for days in (0, 30, 730, 9000)]
    assert shown[0] > shown[1] + 0.05
    assert min(shown) > novice - 0.05


def test_bkt_never_ranks_wrong_answers_above_right_ones():
    rng = np.random.default_rng(0)
    first = rng.random(200) < 0.55
    second = rng.random(200) < np.where(first, 0.8, 0.9)  # Those who were right take less care.
    log = pd.DataFrame({"learner_id": np.arange(400) // 2, "item_id": ["a", "b"] * 200})
    model = api.fit(log.assign(correct=np.column_stack([first, second]).ravel()), "bkt")
    two = pd.DataFrame({"learner_id": ["right"] * 20 + ["wrong"] * 20, "item_id": "a", "correct": [1] * 20 + [0] * 20})
    right, wrong = model.trace(two).learner_state[["mean", "p_correct", "expected_score"]].to_numpy()
    assert (right > wrong).all()


@pytest.mark.parametrize(("outcome", "learners", "questions"), [(0, 30, 30), (1, 30, 30), (1, 200, 6), (1, 10, 100)])
def test_a_log_with_one_outcome_predicts_it(outcome, learners, questions):
    log = platforms.plain(learners, questions).assign(correct=outcome)
    traced = api.fit(log).trace(log)
    assert traced.predictions.p_correct.to_numpy() == pytest.approx(outcome, abs=0.05)
    assert traced.learner_state.expected_score.to_numpy() == pytest.approx(outcome, abs=0.05)


def test_a_large_logs_sample_does_not_depend_on_its_blocks(course_log):
    events = as_events(course_log, Config())
    vocabulary = api.fit(course_log, "bkt", settings=QUICK)._fitted.model.vocabulary
    whole, *parts = (pack(rows, vocabulary) for rows in (events, *platforms.halves(events)))
    share = np.array([0.5])
    assert 10 < len(whole.sampled(share).key) < 30
    assert sum(part.sampled(share).digest() for part in parts) % 2**64 == whole.sampled(share).digest()
    assert whole.digest() != whole._replace(sign=-whole.sign).digest()
