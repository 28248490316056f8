import numpy as np
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.evaluation import metrics
from pipeline.evaluation.simulation import designs, simulate
from pipeline.models.fitting import standard_errors

NINETY = 1.645


def fitted_and_true(name, design, seed):
    rng = np.random.default_rng(seed)
    simulation = simulate(design(rng), Config(model=name), rng)
    return api.fit(simulation.log, name), api.FittedModel(simulation.truth, Config()), simulation


@pytest.mark.parametrize(("name", "cohorts", "size"), [("skills", 12, 1), ("sparfa", 4, 3)])
@pytest.mark.slow
def test_ninety_percent_intervals_cover_the_truth(name, cohorts, size):
    """A cohort's errors are correlated, so coverage is over several."""
    errors = {"states": [], "difficulties": [], "effects": []}
    for seed in range(cohorts):
        design = [lambda rng: designs.assignments(400 * size, rng), lambda rng: designs.course(250 * size, 20, rng)][
            seed % 2
        ]
        model, truth, simulation = fitted_and_true(name, design, seed)
        states = simulation.session_states.merge(
            model.trace(simulation.log).learner_state, on=["learner_id", "position", "concept"]
        )
        errors["states"] += list((states["mean"] - states.knowledge) / states.sd)
        errors["difficulties"] += list(
            (model.questions.difficulty - truth.questions.difficulty) / model.questions.difficulty_se
        )
        found = (model.resources.effects.map(np.array) - truth.resources.effects) / model.resources.effect_ses
        errors["effects"] += list(found[model.resources.identified].explode())
    coverage = {kind: np.mean(np.abs(values) < NINETY) for kind, values in errors.items()}
    assert len(errors["effects"]) > 80
    assert coverage == pytest.approx(dict.fromkeys(errors, 0.9), abs=0.05)


@pytest.mark.parametrize("name", ["skills", "sparfa"])
@pytest.mark.parametrize("columns", [400, 30])
def test_on_one_fixed_path_no_effect_is_identified(name, columns, monkeypatch):
    monkeypatch.setitem(standard_errors.MOST_COLUMNS, standard_errors.DIFFICULTY, columns)
    model, *_ = fitted_and_true(name, lambda rng: designs.assignments(300, rng, shuffled=False), 0)
    assert not model.resources.identified.any()


def test_running_three_times_as_long_does_not_overfit():
    rng = np.random.default_rng(0)
    log = simulate(designs.course(150, 15, rng), Config(model="skills"), rng).log
    train, test = log[log.learner_id <= "learner060"], log[log.learner_id > "learner060"]
    usual = api.fit(train)
    longer = api.fit(train, settings={"fit.tolerance": 0, "fit.max_iterations": 3 * len(usual.history)})
    first, second = (
        metrics.score(metrics.tally(model.trace(test).predictions))["log_loss"] for model in (usual, longer)
    )
    assert second < first + 2e-4


def test_a_sample_of_a_large_course_gives_nearly_the_same_errors(monkeypatch):
    rng = np.random.default_rng(0)
    log = simulate(designs.assignments(900, rng), Config(), rng).log
    whole = api.fit(log, settings={"fit.max_iterations": 10})
    monkeypatch.setattr(standard_errors, "MOST_ANSWERS", log.correct.count() / 3)
    sampled = api.fit(log, settings={"fit.max_iterations": 10})
    ratio = sampled.questions.difficulty_se / whole.questions.difficulty_se
    assert (ratio != 1).all()
    assert ratio.between(0.85, 1.15).all()
    np.testing.assert_allclose(*(np.concatenate(list(one.resources.effect_ses)) for one in (sampled, whole)), rtol=0.15)
