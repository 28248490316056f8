import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.evaluation import metrics
from pipeline.evaluation.simulation import designs, simulate


def auc(model, log):
    return metrics.score(metrics.tally(model.trace(log).predictions))["auc"]


@pytest.fixture(scope="module")
def recovered():
    rng = np.random.default_rng(0)
    simulation = simulate(designs.assignments(2000, rng), Config(model="sparfa"), rng)
    return simulation.truth.parameters, api.fit(simulation.log, "sparfa")._fitted.parameters


@pytest.mark.parametrize("name", ["loadings", "difficulty", "carry_over", "effect"])
def test_recovers_the_truth(recovered, name):
    entries = (slice(None), np.tri(5, dtype=bool)) if name == "carry_over" else ()
    truth, estimate = (getattr(parameters, name)[entries].ravel() for parameters in recovered)
    assert np.corrcoef(truth, estimate)[0, 1] >= 0.95


def test_keeps_the_papers_constraints(recovered):
    truth, fitted = recovered
    absent = fitted.loadings[truth.loadings == 0]
    assert fitted.loadings.min() == 0 and (absent == 0).mean() > 0.2 and absent.mean() < 0.06
    assert fitted.carry_over.min() == 0 and not np.triu(fitted.carry_over, 1).any()
    assert fitted.effect.min() < 0 < fitted.noise.min()
    np.testing.assert_allclose(np.diag(fitted.prior_covariance[0]), 1)


def test_discovers_concepts_without_tags():
    rng = np.random.default_rng(1)
    design = designs.assignments(600, rng, concepts=3, questions=45, resources=0)
    simulation = simulate(design, Config(model="sparfa"), rng)

    found = api.fit(simulation.log.drop(columns="skills"), "sparfa", settings={"sparfa.concepts": 3})

    likeness = np.corrcoef(simulation.truth.parameters.loadings.T, found._fitted.parameters.loadings.T)[:3, 3:]
    assert likeness.max(axis=1).min() > 0.9


def test_a_prior_for_each_learner_fits_closer_and_is_not_stored(course_log):
    population, own = (
        api.fit(course_log, "sparfa", settings={"sparfa.prior": prior, "fit.max_iterations": 10})
        for prior in ("population", "learner")
    )
    assert own.history[-1] > population.history[-1] + 0.01
    assert len(own._fitted.parameters.learner_keys) == 0
    assert auc(own, course_log) == pytest.approx(auc(population, course_log), abs=0.02)


def test_concepts_follow_the_order_of_teaching_unless_told(course_log):
    def concepts(**settings):
        fitted = api.fit(course_log, "sparfa", settings={"fit.max_iterations": 1, **settings})._fitted
        return fitted.model.concepts(fitted.parameters)

    assert concepts() == list(designs.TOPICS)
    assert concepts(**{"sparfa.concept_order": ["ratios"]})[:2] == ["ratios", "counting"]


def test_a_resource_opened_without_end_does_not_overflow(recovered):
    rng = np.random.default_rng(2)
    truth = simulate(designs.assignments(2, rng), Config(model="sparfa"), rng).truth
    truth.parameters.carry_over[:] = 0.3 * np.tri(5)
    log = pd.DataFrame({"learner_id": "a", "item_id": ["r001"] * 20_000, "kind": "resource", "correct": None})
    state = api.FittedModel(truth, Config()).trace(log).learner_state
    assert np.isfinite(state[["mean", "sd", "p_correct"]]).all(axis=None)
