import numpy as np
import pandas as pd
import pytest

from pipeline.analytics.engagement import engagement_rows
from pipeline.config import Config
from pipeline.evaluation.simulation import designs
from pipeline.evaluation.simulation.habits import with_habits
from pipeline.models.frames import as_events

COLUMNS = ["timestamp", "kind", "item_id", "skills", "course_id", "duration"]


def measured(log, **settings):
    config = Config().changed({key.replace("__", "."): value for key, value in settings.items()})
    if not isinstance(log, pd.DataFrame):
        rows = [[f"2025-03-{row[0]}", *row[1:], *["algebra", None][len(row) - 4 :]] for row in log]
        log = pd.DataFrame(rows, columns=COLUMNS).assign(learner_id="a")
    return engagement_rows(config, as_events(log.assign(correct=1), config))


def test_gaps_and_open_tabs_are_capped_and_work_on_one_task_is_one_episode():
    tables = measured(
        [
            ("02T10:00", "answer", "q1", "x"),
            ("02T10:01", "answer", "q2", "x"),
            ("02T10:20", "answer", "q3", "x"),
            ("02T10:21", "answer", "p1", "y", "poetry"),
            ("02T10:40", "resource", "v", "x", "algebra", 900),
            ("02T23:59", "answer", "q4", "x", "algebra", 5_000),
            ("03T00:01", "answer", "q5", "x"),
        ]
    )
    assert list(tables["episodes"].active_seconds) == [60 + 300, 60, 900, 300, 120]
    days = tables["engagement"].query("course_id == 'algebra'")
    assert days[["active_seconds", "sessions", "episodes", "answers"]].values.tolist() == [
        [1560, 2, 3, 4],
        [120, 1, 1, 1],
    ]
    assert list(tables["weekly_engagement"].week.astype(str)) == ["2025-02-24", "2025-03-03", "2025-02-24"]


def test_days_are_those_of_the_time_zone():
    log = [("04T23:50Z", "answer", "q1", "x"), ("05T00:10Z", "answer", "q2", "x")]
    (week,), (there,) = (
        measured(log, input__time_zone=zone)["weekly_engagement"].itertuples() for zone in ("UTC", "Asia/Tokyo")
    )
    assert (week.active_days, week.sessions, there.active_days) == (2, 1, 1)


@pytest.mark.parametrize(
    ("then", "outcome", "seconds"),
    [
        (
            [("04T10:02", "answer", "q", "x"), ("04T10:03", "answer", "q", "x"), ("04T10:04", "answer", "r", "x")],
            "followed",
            180,
        ),
        ([("04T10:02", "answer", "r", "x"), ("05T09:00", "answer", "q", "x", "algebra", 20)], "followed", 20),
        ([("04T10:02", "answer", "r", "x"), ("06T09:00", "answer", "q", "x")], "passed over", 0),
        ([("04T10:02", "answer", "r", "old")], "passed over", 0),
        ([("04T10:02", "answer", "r", "another assignment")], "left", 0),
        ([("04T10:02", "answer", "q", "x", "poetry")], "left", 0),
        ([("04T10:02", "recommendation", "q", "x"), ("04T10:03", "answer", "q", "x")], "unseen", 0),
        ([], "unseen", 0),
    ],
)
def test_what_became_of_a_recommendation(then, outcome, seconds):
    tables = measured([("04T10:00", "answer", "first", "old"), ("04T10:01", "recommendation", "q", "x"), *then])
    first = tables["episodes"].query("kind == 'recommendation'").iloc[0]
    assert (first.outcome, first.followed_seconds) == (outcome, seconds)
    assert tables["engagement"].passed_over.sum() == (outcome == "passed over")


def test_a_recommendation_alone_is_no_activity():
    (week,) = measured([("04T10:01", "recommendation", "q", "x")])["weekly_engagement"].itertuples()
    assert (week.recommendations, week.active_days, week.sessions, week.active_seconds) == (1, 0, 0, 0)


@pytest.mark.parametrize("share_with_durations", [1, 0.5, 0])
def test_the_simulators_truth_is_recovered(share_with_durations):
    rng = np.random.default_rng(0)
    log, truth = with_habits(designs.course(200, 42, rng), rng)
    log["duration"] = log.duration.where(rng.random(len(log)) < share_with_durations)
    found, truth = (rows.groupby("learner_id").sum(numeric_only=True) for rows in (measured(log)["engagement"], truth))
    assert found.active_seconds.sum() == pytest.approx(truth.active_seconds.sum(), rel=0.1)
    assert (found.active_seconds / truth.active_seconds - 1).abs().mean() < 0.1
    assert (found.recommendations == truth.recommendations).all()
    assert found.followed.sum() == pytest.approx(truth.followed.sum(), rel=0.02)
