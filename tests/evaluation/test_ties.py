import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.evaluation import ties
from pipeline.models import MODELS
from pipeline.models.frames import as_events


@pytest.mark.parametrize("name", MODELS)
def test_each_answer_of_a_quiz_is_predicted_as_if_it_were_the_only_one(course_log, name):
    model = api.fit(course_log, name, settings={"fit.max_iterations": 3})
    log = course_log[(course_log.learner_id < "learner04") & (course_log.kind == "answer")]
    log = log.assign(timestamp=pd.to_datetime(log.timestamp).dt.floor("D"))
    events = as_events(log, Config())

    hidden, seen = (ties.predicted(model._fitted, events, hide_ties=hide) for hide in (True, False))

    assert list(hidden.tied) == list(events.duplicated(["learner_id", "time"]))
    assert seen.p_correct.to_numpy() == pytest.approx(model.trace(log).predictions.p_correct.to_numpy())
    assert not np.allclose(hidden.p_correct, seen.p_correct)
    for row in hidden.sample(8, random_state=0).itertuples():
        earlier = log[(log.learner_id == row.learner_id) & (log.timestamp < row.timestamp)]
        alone = model.trace(pd.concat([earlier, log.loc[[int(row.event_id)]]])).predictions
        assert row.p_correct == pytest.approx(alone.p_correct.iloc[-1])


def test_a_log_without_times_has_no_ties(course_log):
    log = course_log.drop(columns="timestamp")
    model = api.fit(log, settings={"fit.max_iterations": 1})
    assert not ties.predicted(model._fitted, as_events(log, Config()), hide_ties=True).tied.any()
