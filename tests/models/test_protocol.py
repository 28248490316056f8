"""What must hold for every model."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.analytics.forecasts import Forecast
from pipeline.config import Config
from pipeline.core.events import TRACK
from pipeline.errors import InputError
from pipeline.evaluation.simulation import designs, simulate
from pipeline.models import MODELS
from pipeline.models.blocks import ANSWER, PROBE, pack
from pipeline.models.fitted import Fitted
from pipeline.models.frames import as_events
from pipeline.models.outputs import trace_rows
from pipeline.models.vocabulary import count_items

QUICK = {"fit.max_iterations": 8, "sparfa.concepts": 5}  # each K is another compilation


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name, course_log):
    return api.fit(course_log[course_log.skills != "functions"], name, settings=QUICK)


def test_changing_an_answer_and_later_ones_leaves_predictions_up_to_it_alone(model, course_log):
    later = course_log.groupby("learner_id").cumcount() >= 15
    changed = course_log.assign(
        correct=course_log.correct.mask(later, 1 - course_log.correct),
        duration=course_log.duration.mask(later, 3 * course_log.duration),
    )
    before, after = (model.trace(log).predictions for log in (course_log, changed))

    so_far = before.position <= 16
    np.testing.assert_array_equal(before.p_correct[so_far], after.p_correct[so_far])
    assert (before.p_correct[~so_far] != after.p_correct[~so_far]).mean() > 0.5


def test_resuming_from_stored_state_equals_one_pass(model, course_log):
    events = as_events(course_log, Config())
    early, late = events[events.position <= 11], events[events.position > 11]
    covering = model._fitted.covering(count_items(events))
    whole, first = trace_rows(covering, events), trace_rows(model._fitted.covering(count_items(early)), early)

    states = first["filter_states"][[*TRACK, "state", "evidence"]].assign(position=12)
    second = trace_rows(covering, late.merge(states, how="left"))

    for table, key in [("predictions", ["event_id"]), ("learner_state", [*TRACK, "concept"])]:
        resumed = second[table].set_index(key).sort_index()
        expected = whole[table][whole[table].position > 11].set_index(key).sort_index()
        pd.testing.assert_frame_equal(resumed, expected, atol=1e-12, rtol=0)


def test_the_quick_view_of_knowledge_has_every_concept_that_was_met_as_the_whole_view_does(model, course_log):
    events = as_events(course_log, Config()).query("position <= 8")
    fitted = model._fitted.covering(count_items(events))
    tables = trace_rows(fitted, events)
    tracks, concepts = tables["filter_states"], np.array(fitted.model.concepts(fitted.parameters))
    course = fitted.model.vocabulary.course_index(tracks.course_id)
    forecast = Forecast(fitted, events.time.max() + 1e5, course, list(tracks.state))
    quick, whole = (
        pd.DataFrame(found._asdict()).set_index([tracks.learner_id.to_numpy()[found.event], concepts[found.concept]])
        for found in (forecast.knowledge_of_practised(), forecast.knowledge())
    )
    met = pd.MultiIndex.from_frame(tables["learner_state"].query("answers > 0")[["learner_id", "concept"]])
    assert len(met) >= len(tracks)
    pd.testing.assert_frame_equal(quick.loc[met], whole.loc[met], check_exact=True)


def test_a_probe_is_predicted_as_an_answer_would_be_and_teaches_nothing(model, course_log):
    events = as_events(course_log, Config()).query("learner_id == 'learner01' and kind == 'answer'")
    events = events.assign(
        time=np.minimum(events.time, events.time.iloc[-4]) + 1e6 * (np.arange(len(events))[::-1] < 3)
    )
    fitted = model._fitted.covering(count_items(events))

    def last_chance(rows, probes):
        block = pack(rows, fitted.model.vocabulary)
        is_probe = np.arange(len(rows))[::-1] < probes
        block = block._replace(kind=np.where(is_probe, PROBE, ANSWER).astype(np.int8), sign=block.sign * ~is_probe)
        return fitted.model.trace(block, fitted.parameters, [None], np.empty(0, int)).p_correct[-1]

    assert last_chance(events, 3) == pytest.approx(last_chance(events.drop(events.index[-3:-1]), 0), abs=1e-12)


def test_what_the_model_has_not_seen_gets_the_prior_and_is_marked(model, course_log):
    known = course_log[course_log.kind == "answer"].iloc[0]
    log = pd.DataFrame(
        {
            "learner_id": [known.learner_id, "new 1", "new 2", "new 3"],
            "course_id": ["algebra", "algebra", "algebra", "poetry"],
            "item_id": [known.item_id, "unseen 1", "unseen 2", "unseen 1"],
            "correct": [1, 1, 0, 1],
        }
    )
    predictions = model.trace(log).predictions
    assert list(predictions.new_learner) == list(predictions.new_item) == [False, True, True, True]
    assert predictions.p_correct[1] == predictions.p_correct[2]
    assert predictions.p_correct[3] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("missing", [["timestamp"], ["skills"], ["timestamp", "skills", "duration", "course_id"]])
def test_optional_columns_may_be_missing(name, course_log, missing):
    log = course_log[course_log.kind == "answer"].drop(columns=missing)
    traced = api.fit(log, name, settings=QUICK).trace(log)
    assert traced.predictions.p_correct.between(0, 1, "neither").all()
    assert set(traced.learner_state.learner_id) == set(log.learner_id)
    assert np.isfinite(traced.trajectories[["mean", "sd", "p_correct"]]).all(axis=None)


def test_rare_and_one_sided_items_stay_moderate(name, course_log):
    extra = course_log[course_log.kind == "answer"].head(60).assign(correct=1)
    extra["item_id"] = ["once", *["always right"] * 59]
    questions = api.fit(pd.concat([course_log, extra]), name).questions.set_index("item_id")
    assert questions.difficulty[["once", "always right"]].abs().max() < 6 * (1.7 if name == "irt" else 1)  # in logits
    assert np.concatenate(list(questions.loadings)).max() < 5


def test_a_learner_has_a_separate_state_in_each_course(model, course_log):
    elsewhere = course_log.assign(course_id="other", correct=1 - course_log.correct)
    alone, together = (model.trace(log).predictions for log in (course_log, pd.concat([course_log, elsewhere])))
    np.testing.assert_array_equal(alone.p_correct, together.p_correct[together.course_id == "algebra"])


def test_a_warm_start_begins_near_where_the_last_fit_ended(name, course_log):
    cold = api.fit(course_log, name, settings=QUICK)
    warm = api.fit(course_log, settings=QUICK, warm_start=cold)
    assert abs(warm.history[0] - cold.history[-1]) < abs(cold.history[0] - cold.history[-1]) / 2


def test_converged_is_said_only_when_the_tolerance_is_met(name, course_log):
    strict, loose = (api.fit(course_log, name, settings=QUICK | {"fit.tolerance": t}) for t in (0, 0.5))
    assert (strict.converged, len(strict.history)) == (False, 8)
    assert (loose.converged, len(loose.history)) == (True, 4)


def test_a_saved_model_predicts_the_same(model, course_log, tmp_path):
    model.save(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(
        api.load(tmp_path / "model.npz").trace(course_log).predictions, model.trace(course_log).predictions
    )


def test_a_newer_or_damaged_file_is_refused(model):
    arrays = dict(np.load(io.BytesIO(model._fitted.to_bytes())))
    description = json.loads(arrays["description"].tobytes()) | {"format_version": 99}
    newer = io.BytesIO()
    np.savez(newer, **arrays | {"description": np.frombuffer(json.dumps(description).encode(), np.uint8)})
    with pytest.raises(InputError, match="Upgrade learntrace"):
        Fitted.from_bytes(newer.getvalue(), "m.npz")
    with pytest.raises(InputError, match="damaged"):
        Fitted.from_bytes(newer.getvalue()[:200], "m.npz")


def test_the_true_parameters_predict_their_own_simulation(name):
    rng = np.random.default_rng(5)
    simulation = simulate(designs.course(300, 20, rng), Config(model=name), rng)
    predictions = api.FittedModel(simulation.truth, Config()).trace(simulation.log).predictions
    gaps = (
        (predictions.correct - predictions.p_correct)
        .groupby(pd.qcut(predictions.p_correct.rank(method="first"), 5), observed=True)
        .mean()
    )
    assert gaps.abs().max() < 0.025
