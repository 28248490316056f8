"""What `skills` learns beyond its chains: patterns, and partial credit."""

import numpy as np
import pytest

from pipeline import api
from pipeline.evaluation import metrics
from pipeline.models.skills import past, pattern_weights
from tests.models import platforms


def without_patterns(model):
    fitted = model._fitted
    parameters = fitted.parameters._replace(**pattern_weights.blank())
    return api.FittedModel(
        type(fitted)(fitted.model, parameters, fitted.learners, fitted.events, [], False), model._config
    )


def held_out(model, log):
    return metrics.score(metrics.tally(model.trace(log).predictions))


@pytest.mark.parametrize(("platform", "learners", "gain"), [("tutor", 300, 0.006), ("drill", 600, 0.002)])
def test_patterns_improve_predictions_and_leave_mastery_alone(platform, learners, gain):
    train, test = platforms.halves(getattr(platforms, platform)(learners))
    model = api.fit(train)
    bare = without_patterns(model)
    assert model.converged
    assert held_out(model, test)["log_loss"] < held_out(bare, test)["log_loss"] - gain
    figures = ["mean", "sd", "p_correct", "expected_score"]
    np.testing.assert_array_equal(*(one.trace(test).learner_state[figures] for one in (model, bare)))


def test_patterns_vanish_where_the_log_has_none():
    train, test = platforms.halves(platforms.plain(600, 40))
    model = api.fit(train)
    with_them, without = (one.trace(test).predictions.p_correct for one in (model, without_patterns(model)))
    assert (with_them - without).abs().mean() < 0.005


def test_partial_scores_lower_the_states_error():
    log, ability = platforms.essays()
    errors, losses = [], []
    for scores in (log, log.assign(correct=log.correct >= 0.5)):
        train, test = platforms.halves(scores)
        model = api.fit(train)
        found = model.trace(test).learner_state.set_index("learner_id")["mean"]
        errors.append((found - ability).var())
        losses.append(held_out(model, test)["log_loss"])
    assert errors[0] < 0.85 * errors[1]
    assert losses[0] < losses[1]


def test_a_sites_past_holds_what_was_put_in():
    packed = 0
    for visits, (sign, between) in enumerate([(1, 0), (-1, 40), (1, 7), (1, 0), (1, 0)]):
        packed = past.extended(packed, float(sign), float(between), float(visits))
    assert (past.streak(packed), past.run(packed), past.last_gap(packed)) == (3, 3, 1)
    assert past.outcomes(packed, 4) == int(f"{past.WRONG}{past.RIGHT}{past.RIGHT}{past.RIGHT}", 4)
    assert past.share_right(packed) == pytest.approx(0.8, abs=1e-6)
    assert [past.size_of(float(count)) for count in (0, 1, 2, 3, 6, 7, 10**6)] == [0, 1, 1, 2, 2, 3, past.GAPS - 1]
