import numpy as np
import pytest

from pipeline import api
from pipeline.analytics.content import content_flags
from pipeline.analytics.questions import figures_and_flags
from pipeline.config import Config, Flags
from pipeline.evaluation.simulation import designs, simulate
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.skills import simulator


def flags_of(log, model, iterations=25):
    fitted = api.fit(log, model, settings={"fit.max_iterations": iterations})._fitted
    total = em.in_process([pack(as_events(log, Config()), fitted.model.vocabulary)])
    return content_flags(fitted, figures_and_flags(fitted, total, Config())[1], Flags())


def precision_and_recall(found, planted):
    hits = len(set(found) & set(planted))
    return hits / max(len(set(found)), 1), hits / len(planted)


@pytest.fixture(scope="module")
def planted():
    """A log of 1,500 learners, and its faulty items by the flag that each deserves."""
    rng = np.random.default_rng(0)
    simulation = simulate(designs.assignments(1_500, rng, questions=150, resources=30), Config(), rng)
    model, truth, events = simulation.truth.model, simulation.truth.parameters, simulation.events
    effects = rng.permutation(np.r_[rng.uniform(-0.4, -0.2, 10), np.zeros(5), rng.uniform(0.2, 0.4, 15)])
    # Natural difficulties stop short of the extremes, so that only the planted ones deserve a flag.
    truth = truth._replace(
        effect=truth.effect + effects - model.lasting_effects(truth), difficulty=truth.difficulty.clip(-1, 1.2)
    )
    right = simulator.sample(model.vocabulary, pack(events, model.vocabulary), truth, rng).sign > 0

    questions, resources = (
        items.column("item_id") for items in (model.vocabulary.questions, model.vocabulary.resources)
    )
    spoiled = {"mis-keyed": ~right} | {
        flag: rng.random(len(right)) < chance
        for flag, chance in [("measures nothing", 0.55), ("too easy", 0.99), ("too hard", 0.03)]
    }
    faults = dict(zip(spoiled, rng.permutation(questions)[:24].reshape(4, -1), strict=True))
    right = np.select([events.item_id.isin(items) for items in faults.values()], list(spoiled.values()), right)
    return simulation.log.assign(correct=right * 1), faults | {
        "harmful": resources[effects < 0],
        "no effect": resources[effects == 0],
    }


def test_planted_faults_are_found(planted):
    log, faults = planted
    flags = flags_of(log, "skills")
    for flag, items in faults.items():
        found = flags.item_id[flags.flag == flag]
        if flag == "measures nothing":  # The planted easy and hard ones measure nothing as well.
            found = found[~found.isin([*faults["too easy"], *faults["too hard"]])]
        precision, recall = precision_and_recall(found, items)
        assert precision >= 0.9 and recall >= (0.6 if flag == "no effect" else 0.9), flag


def test_nothing_is_flagged_on_little_evidence(planted):
    log, _ = planted
    assert flags_of(log[log.learner_id < "learner0014"], "skills", 5).empty


@pytest.mark.slow
def test_prerequisites_are_the_true_entries_of_d():
    rng = np.random.default_rng(0)
    simulation = simulate(designs.assignments(1_500, rng), Config(model="sparfa"), rng)
    truth = simulation.truth
    items, names = truth.model.vocabulary.resources.column("item_id"), truth.model.concepts(truth.parameters)
    true = [(items[m], names[i], names[j]) for m, i, j in np.argwhere(truth.parameters.carry_over)]
    found = flags_of(simulation.log, "sparfa", 50).query("flag == 'prerequisite'")
    precision, recall = precision_and_recall(
        list(zip(found.item_id, found.concept, found.prerequisite, strict=True)), true
    )
    assert precision >= 0.9 and recall >= 0.7
