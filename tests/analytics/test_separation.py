import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.analytics import separation
from pipeline.config import Config
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events


def quizzes(own_sd, learners=400, seed=0, days=12):
    """A daily quiz, the same for all. Skills differ in difficulty, and learners' knowledge of each by `own_sd`."""
    rng, skills = np.random.default_rng(seed), len(own_sd)
    known = rng.normal(size=(learners, 1)) + rng.normal(size=(learners, skills)) * own_sd
    learner, day, skill = np.indices((learners, days, skills)).reshape(3, -1)
    difficulty = np.linspace(-1.5, 1.5, skills) + rng.normal(size=(days, skills))
    return pd.DataFrame(
        {
            "learner_id": learner,
            "item_id": day * skills + skill,
            "skills": [f"s{one}" for one in skill],
            "timestamp": 1e9 + 86_400 * day + 20 * skill,
            "correct": rng.logistic(known[learner, skill] - difficulty[day, skill]) > 0,
        }
    )


def measured(log, model=None, blocks=1):
    fitted = api.fit(log, model, settings={"fit.max_iterations": 15})._fitted
    parts = [as_events(part, Config()) for _, part in log.groupby(log.learner_id % blocks)]
    total = em.in_process([pack(events, fitted.model.vocabulary) for events in parts])
    return separation.skill_separation(fitted, total, Config())


@pytest.mark.parametrize("model", ["skills", "sparfa", "bkt"])
def test_skills_that_differ_only_in_difficulty_are_not_told_apart(model):
    found = measured(quizzes([0] * 6), model)
    assert len(found) == 6 and (found.answers > 1_500).all()
    assert not found.told_apart.any()


@pytest.mark.parametrize("model", ["skills", "sparfa", "bkt"])
def test_skills_that_are_known_separately_are_told_apart(model):
    found = measured(quizzes([1.2] * 6), model)
    assert found.told_apart.all()
    assert (found.own_error < found.overall_error).all()


def test_each_skill_and_course_has_its_own_verdict():
    mixed, single = quizzes([1.5, 0, 0, 0, 0, 0, 0, 1.5]), quizzes([0] * 4, seed=1)
    found = measured(pd.concat([mixed.assign(course_id="mixed"), single.assign(course_id="single")]))
    assert found[found.told_apart][["course_id", "concept"]].to_numpy().tolist() == [["mixed", "s0"], ["mixed", "s7"]]


def test_one_long_sitting_is_enough():
    log = quizzes([1.2] * 4, days=20)
    assert measured(log.assign(timestamp=1e9 + 20 * log.item_id)).told_apart.all()


def test_a_large_course_is_sampled_alike_however_it_is_split(monkeypatch):
    monkeypatch.setattr(separation, "MOST_ANSWERS", 400 * 12)
    whole, split = (measured(quizzes([1.2] * 4), blocks=blocks) for blocks in (1, 150))
    pd.testing.assert_frame_equal(whole, split)
    assert whole.answers[0] == pytest.approx(100 * 11, rel=0.25)


@pytest.mark.parametrize(("model", "learners"), [("skills", 3), ("sparfa", 1), ("sparfa", 3)])
def test_too_little_evidence_gives_no_verdict(model, learners):
    found = measured(quizzes([1.2] * 3, learners=learners), model)
    assert len(found) == 3 and found.gain.isna().all() and not found.told_apart.any()


def test_a_course_without_skills_has_no_rows():
    assert measured(quizzes([1] * 3, learners=20).drop(columns="skills")).empty
