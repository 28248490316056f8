import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.report.class_tables import opened
from pipeline.report.content import questions
from pipeline.report.needs import needs
from pipeline.warehouse.store import Warehouse
from tests.helpers import read_table, without_suites, write


@pytest.fixture(scope="module", params=["skills", "bkt", "sparfa"])
def term(request, tmp_path_factory):
    """Six weekly quizzes. `a` and `a again` tag the same questions, and `b` has one more than `most of b`."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("term")
    learner, week, item = np.indices((25, 6, 8)).reshape(3, -1)
    log = pd.DataFrame(
        {
            "learner_id": np.array(["failed", "left at once", "passed", *map(str, range(22))])[learner],
            "item_id": 8 * week + item,
            "skills": np.where(item < 4, "a|a again", np.where(8 * week + item == 7, "b", "b|most of b")),
            "timestamp": pd.Timestamp("2024-03-01") + pd.to_timedelta(7 * 1440 * week + item, "m"),
            "correct": np.where(learner < 3, learner == 2, rng.logistic(learner / 10 - 0.5) > 0).astype(int),
        }
    )
    log = log[(learner > 2) | (week == 0) & ((learner != 1) | (item == 7))]
    log.to_csv(folder / "log.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pipeline.workflows.steps.publishing.validate", lambda *_: [])
        settings = {"engine": "local", "model": request.param, "fit.max_iterations": 10}
        api.run(folder / "log.csv", folder / "w", settings=settings)
    roster = pd.DataFrame(columns=["learner_id", "name"])
    with opened(Warehouse(str(folder / "w")), None, None, roster, is_group=False) as source:
        return folder / "w", {part.title: part for part in needs(source)}


def test_one_who_failed_early_and_stopped_comes_first_and_is_marked(term):
    rows = term[1]["Learners most in need"].rows
    assert (rows.learner[0].name, rows["stopped coming"][0]) == ("failed", "1 Mar 2024")
    assert rows["stopped coming"][[one.name.isdigit() for one in rows.learner]].isna().all()


def test_all_who_stopped_are_listed_however_few_their_answers(term):
    rows = term[1]["Stopped coming"].rows
    assert [one.name for one in rows.learner] == ["failed", "left at once", "passed"]
    assert list(rows.right) == ["0 of 8", "0 of 1", "8 of 8"]


def test_tags_of_exactly_the_same_questions_are_shown_and_recommended_once(term):
    warehouse, parts = term
    shown = {"a", "b", "most of b"}
    assert set(parts["Skills to teach again"].rows.skill) == shown
    assert parts["Skills that are shown once"].rows.to_numpy().tolist() == [["a", "a again"]]
    assert set(read_table(warehouse, "recommendations").concept) == shown
    assert set(read_table(warehouse, "learner_state").concept) == {*shown, "a again"}


def test_untimed_work_many_tags_and_shared_titles_mislead_no_list(tmp_path):
    rows = [f"{n},q{item},{(n + item) % 3 % 2},2024-03-01 09:0{item},a" for n in range(9) for item in range(4)]
    write(
        tmp_path / "logs" / "a.csv",
        "user,item,correct,time,skills",
        *rows,
        "untimed,q1,,2024-03-01 09:00,a",
        "once,q4,0,2024-03-01 09:00,a|b|c",
    )
    write(tmp_path / "logs" / "b.csv", "user,item,correct,skills", "untimed,q0,0,a")
    catalog = write(tmp_path / "catalog.csv", "item_id,title", "q0,One", "q1,One", "q2,Two")
    with without_suites():
        settings = {"engine": "local", "fit.max_iterations": 1, "input.catalog": str(catalog)}
        api.run(tmp_path / "logs", tmp_path / "w", settings=settings)
    roster = pd.DataFrame(columns=["learner_id", "name"])
    with opened(Warehouse(str(tmp_path / "w")), None, None, roster, is_group=False) as source:
        parts = {part.title: part for part in [*needs(source), *questions(source)]}
    assert all(one.name.isdigit() for one in parts["Learners most in need"].rows.learner)
    assert [one.name for one in parts["Stopped coming"].rows.learner] == ["untimed"]
    assert set(parts["Question by question"].rows.question) == {"One (q0)", "One (q1)", "Two", "q3", "q4"}


def test_those_who_sat_only_a_pre_test_are_listed_as_scored_above_their_answers(tmp_path):
    rng = np.random.default_rng(0)
    learner, week, item = np.indices((25, 2, 15)).reshape(3, -1)
    right = rng.random(len(item)) < np.where(week, 0.85, 0.2)
    log = pd.DataFrame({"user": learner, "item": item, "correct": 1 * right, "time": 1.7e9 + 6e5 * week + 60 * item})
    log[(learner > 1) | (week == 0)].to_csv(tmp_path / "log.csv", index=False)
    with without_suites():
        api.run(tmp_path / "log.csv", tmp_path / "w")
    roster = pd.DataFrame(columns=["learner_id", "name"])
    with opened(Warehouse(str(tmp_path / "w")), None, None, roster, is_group=False) as source:
        parts = {part.title: part for part in needs(source)}
    assert {one.name for one in parts["Scores far above the answers"].rows.learner} == {"0", "1"}
