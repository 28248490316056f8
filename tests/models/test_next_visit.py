import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from pipeline import api
from pipeline.config import Config
from pipeline.models import MODELS
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.mastery import next_visit

CONFIG = Config()


def quick_fit(log, model=None):
    return api.fit(log, model, settings={"fit.max_iterations": 3})


def foretold(model, events):
    return next_visit.predicted_visits(model._fitted, next_visit.CountsBaseline(np.zeros(6)), CONFIG, events)


def slow_first_answers(events, visits):
    """The protocol in its own words, a visit at a time."""
    for start, stop in zip(visits.start, visits.stop, strict=True):
        graded = events[(events.learner_id == events.learner_id[start]) & events.correct.notna()]
        past = graded[graded.index < start]
        tagged = graded.assign(tag=graded.skills.str.split("|")).explode("tag")
        for row in tagged[(tagged.index >= start) & (tagged.index < stop)].drop_duplicates("tag").itertuples():
            on_skill = tagged.correct[(tagged.index < start) & (tagged.tag == row.tag)]
            if len(on_skill):
                counts = [(one == outcome).sum() for one in (on_skill, past.correct) for outcome in (1, 0)]
                yield [row.Index, row.tag, *counts]


@pytest.mark.parametrize("timed", [True, False])
def test_the_answers_scored_and_their_counts(course_log, timed):
    log = course_log[course_log.learner_id < "learner08"]
    log = log if timed else log.drop(columns="timestamp")
    events, vocabulary = as_events(log, CONFIG), quick_fit(log)._fitted.model.vocabulary
    block = pack(events, vocabulary)
    visits = next_visit.choose_visits(block, CONFIG)

    found = next_visit.first_answers(block, visits, next_visit.tag_links(vocabulary))

    assert len(found) > 20
    assert found[["event", "tag", *next_visit.COUNTS]].to_numpy().tolist() == list(slow_first_answers(events, visits))
    if timed:
        sessions = events.session_id.to_numpy()
        assert (np.bincount(sessions)[sessions[visits.start]] == visits.stop - visits.start).all()
        assert (sessions[visits.start] != sessions[visits.start - 1]).all()
    else:
        assert set(events.position[visits.start] % 10) == {1}


def test_a_long_log_gets_twelve_cuts_whoever_shares_its_block():
    log = pd.DataFrame({"learner_id": np.repeat(["a", "b"], 500), "item_id": "q", "correct": [0, 1] * 500})
    model = quick_fit(log)
    together, alone = (foretold(model, as_events(rows, CONFIG)) for rows in (log, log[500:]))
    assert len(alone) == 12
    assert list(together.position[together.learner_id == "b"]) == list(alone.position)


@pytest.mark.parametrize("name", MODELS)
def test_the_figure_is_that_of_learner_state_from_the_events_before_the_visit(course_log, name):
    model = quick_fit(course_log, name)
    events = as_events(course_log[course_log.learner_id < "learner04"], CONFIG)
    rows = foretold(model, events).sample(8, random_state=0)
    for row in rows.itertuples():
        earlier = events[(events.learner_id == row.learner_id) & (events.session_id < row.session_id)]
        state = (
            model.trace(course_log.loc[earlier.event_id.astype(int)]).learner_state.set_index("concept").expected_score
        )
        assert row.p_correct == pytest.approx(state.item() if name == "irt" else state[row.skill], abs=1e-4)


def test_the_baseline_is_the_best_logistic_regression(course_log):
    events, vocabulary = as_events(course_log, CONFIG), quick_fit(course_log)._fitted.model.vocabulary
    is_early = events.learner_id < "learner20"
    halves = [pack(events[part], vocabulary) for part in (is_early, ~is_early)]
    block = pack(events, vocabulary)
    rows = next_visit.first_answers(block, next_visit.choose_visits(block, CONFIG), next_visit.tag_links(vocabulary))
    x = np.column_stack([rows.share**0, np.log(rows.share / (1 - rows.share)), np.log1p(rows[next_visit.COUNTS])])
    best = minimize(lambda w: np.logaddexp(0, (1 - 2 * rows.correct) * (x @ w)).sum(), np.zeros(6)).x

    counts = next_visit.CountsBaseline.fit(vocabulary, em.in_process(halves), CONFIG)

    assert counts.chances(rows) == pytest.approx(expit(x @ best), abs=2e-3)


def test_a_log_with_no_second_visit_has_nothing_to_score(course_log):
    log = course_log.groupby("learner_id").head(1)
    assert foretold(quick_fit(course_log), as_events(log, CONFIG)).empty
