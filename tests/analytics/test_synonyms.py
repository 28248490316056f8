import pandas as pd
import pytest

from pipeline import api
from pipeline.analytics.synonyms import measured
from pipeline.config import Config
from pipeline.models.frames import as_events
from pipeline.models.vocabulary import count_items


def test_tags_are_one_if_the_log_gives_them_the_same_questions_of_a_course():
    rows = [("x", "common", "a|b"), ("x", "rare", "a"), ("x", "rare", "b"), ("y", "one", "a|b"), ("y", "two", "b")]
    log = pd.DataFrame(rows, columns=["course_id", "item_id", "skills"])
    log = log.assign(learner_id="ann", correct=[1, 0, 1, 0, 1], timestamp=pd.date_range("2024-03-01", periods=5))
    fitted = api.fit(log, settings={"fit.max_iterations": 1})._fitted

    links = measured(fitted, count_items(as_events(log, Config())))

    assert links.groupby("course_id").shown_as.agg(set).to_dict() == {"x": {"a"}, "y": {"a", "b"}}


@pytest.mark.parametrize(("strays", "shown"), [(3, {"a"}), (12, {"a", "b"})])
def test_a_question_that_is_hardly_used_does_not_set_two_tags_apart(strays, shown):
    log = pd.DataFrame({"learner_id": range(900), "item_id": "common", "skills": "a|b", "correct": [0, 1] * 450})
    log.loc[: strays - 1, ["item_id", "skills"]] = "rare", "b"
    assert set(measured(api.fit(log, "bkt", settings={"fit.max_iterations": 1})._fitted).shown_as) == shown


def test_tags_that_were_once_given_together_and_then_corrected_stay_apart():
    log = pd.DataFrame({"learner_id": range(80), "item_id": ["a", "b"] * 40, "correct": [0, 0, 1, 1] * 20})
    log = log.assign(skills=log.item_id.where(log.index >= 40, "a|b"), timestamp=1.7e9 + log.index)
    fitted = api.fit(log, "bkt", settings={"fit.max_iterations": 1})._fitted
    assert set(measured(fitted, count_items(as_events(log, Config()))).shown_as) == {"a", "b"}
