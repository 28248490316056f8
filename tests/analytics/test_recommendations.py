from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from pipeline import api
from pipeline.analytics.fluency import Timing
from pipeline.analytics.recommendations import DAY, NEAR, Recommender, helpful_resources
from pipeline.analytics.tracks import track_rows
from pipeline.config import Config, Recommendations
from pipeline.evaluation.simulation import designs, simulate
from pipeline.models import MODELS
from pipeline.models.frames import as_events

QUICK = {"fit.max_iterations": 25}


def recommended(model, log, days_later=0, faulty=(), separation=None, **settings):
    fitted, events = model._fitted, as_events(log, Config())
    tracks = track_rows(fitted, Timing.unfitted(Config(), fitted.model.vocabulary), events)["filter_states"]
    faulty = pd.DataFrame({"course_id": "algebra", "item_id": list(faulty)})
    now = events.time.max() + days_later * DAY
    return Recommender(fitted, Recommendations(**settings), now, faulty, separation).rows(tracks)


@pytest.fixture(scope="module")
def term():
    rng = np.random.default_rng(0)
    simulation = simulate(designs.course(500, 42, rng), Config(), rng)
    return simulation, api.fit(simulation.log, settings=QUICK)


def test_following_them_gains_more_than_a_random_resource(term):
    simulation, model = term
    truth = simulation.truth
    resources = truth.model.vocabulary.resources.frame.assign(effect=truth.model.lasting_effects(truth.parameters))
    known = simulation.session_states.drop_duplicates(["learner_id", "concept"], keep="last")
    options = known.merge(resources[["item_id", "skills", "effect"]], left_on="concept", right_on="skills")
    options["gain"] = ndtr(options.knowledge + options.effect) - ndtr(options.knowledge)

    first = recommended(model, simulation.log).query("kind == 'resource' and rank == 1")

    assert len(first) > 0.9 * 500
    followed = options.merge(first[["learner_id", "item_id"]])
    assert followed.gain.mean() > 1.3 * options.gain.mean() > 0
    assert followed.knowledge.mean() < options.knowledge.mean() - 0.1


def test_only_identified_resources_are_recommended():
    rng = np.random.default_rng(0)
    log = simulate(designs.assignments(300, rng, shuffled=False), Config(), rng).log
    model = api.fit(log, settings=QUICK)
    assert (np.concatenate(list(model.resources.effects)) > 0).any()
    assert set(recommended(model, log).kind) == {"skill", "question"}


@pytest.mark.parametrize("target", [0.5, 0.8])
def test_questions_are_near_the_target_and_never_faulty(term, target):
    simulation, model = term
    rows = recommended(model, simulation.log, faulty=["q001", "q050"], target_chance=target).query("kind == 'question'")
    assert (rows.p_correct - target).abs().median() < 0.05
    assert (rows.p_correct - target).abs().max() <= NEAR
    assert not rows.item_id.isin(["q001", "q050"]).any()


def test_a_skill_says_that_the_bank_has_none_exactly_when_it_has_none(term, monkeypatch):
    simulation, model = term
    rows = recommended(model, simulation.log, target_chance=0.3).set_index(["learner_id", "concept"])
    monkeypatch.setattr("pipeline.analytics.recommendations.CANDIDATES", 100)
    whole = recommended(model, simulation.log, target_chance=0.3).set_index(["learner_id", "concept"])
    says_none = rows[rows.kind == "skill"].reason.str.contains("bank has no usable question on it near a 30%")
    assert 0 < says_none.mean() < 1
    for found in (rows, whole):
        assert (says_none != says_none.index.isin(found.index[found.kind == "question"])).all()
    assert not recommended(model, simulation.log, questions=0).reason.str.contains("bank").any()


def test_learners_with_one_history_get_different_questions_whoever_is_beside_them(term):
    simulation, model = term
    one = simulation.log.query("learner_id == 'learner001'")
    log = pd.concat([one.assign(learner_id=f"copy{n}") for n in range(30)], ignore_index=True)
    rows, few = (recommended(model, part).query("kind == 'question'") for part in (log, log[-2 * len(one) :]))
    assert rows.groupby("learner_id").item_id.agg(tuple).value_counts().max() < 15
    assert list(rows.item_id[rows.learner_id.isin(few.learner_id)]) == list(few.item_id)


def test_an_effect_must_survive_the_number_that_were_tested(term):
    fitted = term[1]._fitted
    effects = fitted.model.lasting_effects(fitted.parameters)

    def passing(tested):
        known = {"effect_se": np.full(10, 0.05), "identified": np.arange(10) < tested}
        two_errors_up = fitted.parameters._replace(effect=fitted.parameters.effect - effects + 0.1, **known)
        return len(helpful_resources(replace(fitted, parameters=two_errors_up)))

    assert (passing(1), passing(10)) == (1, 0)


def test_time_away_counts_and_unpractised_skills_do_not(term):
    simulation, model = term
    log = simulation.log.query("skills != 'functions'")
    soon, late = (recommended(model, log, days, skills=9).query("kind == 'skill'") for days in (0, 300))
    both = soon.merge(late, on=["learner_id", "concept"])
    assert "functions" not in set(soon.concept)
    assert both.p_correct_y.std() < both.p_correct_x.std()
    assert both.reason_y.str.contains(r"last practised 3\d\d days ago").all()


def test_only_a_skill_that_is_told_apart_is_called_a_weakness(term):
    simulation, model = term
    separation = pd.DataFrame({"course_id": "algebra", "concept": ["functions", "other"], "told_apart": [True, False]})
    rows = recommended(model, simulation.log, separation=separation).query("kind == 'skill'")
    is_apart = rows.concept == "functions"
    assert 0 < is_apart.mean() < 1
    assert (rows.reason.str.contains("weakest") == is_apart).all()
    assert (rows.reason.str.contains("hard for everyone") != is_apart).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_questions_chance_is_what_the_model_then_predicts(name, course_log):
    model = api.fit(course_log, name, settings={"fit.max_iterations": 4})
    rows = recommended(model, course_log, 1).query("kind == 'question'").groupby("learner_id").tail(1)
    asked = rows[["learner_id", "course_id", "item_id", "time"]].assign(kind="answer", correct=1)
    asked["timestamp"] = pd.to_datetime(asked.pop("time"), unit="s", utc=True)
    theirs = course_log[course_log.learner_id.isin(rows.learner_id)]
    predictions = model.trace(pd.concat([theirs, asked])).predictions.groupby("learner_id").tail(1)
    assert len(rows) >= 10
    np.testing.assert_allclose(rows.p_correct, predictions.p_correct, atol=1e-9)


def test_learners_who_have_only_studied_get_none(term):
    simulation, model = term
    assert recommended(model, simulation.log.query("kind == 'resource'")).empty


def test_an_untagged_resource_that_helps_is_offered_in_a_tagged_course(term):
    simulation, _ = term
    log = simulation.log.assign(skills=simulation.log.skills.where(simulation.log.kind == "answer"))
    untagged = api.fit(log, settings={"fit.max_iterations": 10})
    best = helpful_resources(untagged._fitted).nlargest(1, "effect").item_id.item()
    rows = recommended(untagged, log).query("kind == 'resource'")
    assert set(rows.item_id) == {best} and rows.learner_id.is_unique and len(rows) > 0.9 * 500


def test_a_skill_whose_questions_are_new_since_the_fit_does_not_say_that_the_bank_has_none(term):
    simulation, model = term
    quiz = simulation.log.query("kind == 'answer'").groupby("learner_id").tail(1)
    quiz = quiz.assign(item_id="new", skills="fresh", correct=0, timestamp=quiz.timestamp + pd.Timedelta(days=1))
    log = pd.concat([simulation.log, quiz.drop(columns="event_id", errors="ignore")], ignore_index=True)
    reasons = recommended(model.update(log), log).query("concept == 'fresh' and kind == 'skill'").reason
    assert len(reasons) and reasons.str.endswith("only after the next fit.").all()
