import json

import pandas as pd
import pytest

from tests.helpers import read_table


def test_a_scheduler_learns_of_a_night_whose_answers_are_all_wrong(learntrace, warehouse, tmp_path, monkeypatch):
    answers = read_table(warehouse, "events").query("kind == 'answer'").drop(columns=["event_id", "order", "score"])

    def night(number, *flags, status=0, **changed):
        rows = answers.sample(400, random_state=number).assign(**changed)
        times = pd.date_range(f"2025-03-{number:02}", periods=len(rows), freq="s")
        rows = rows.assign(timestamp=times)
        # Repeats are read, but are no part of the night's volume.
        pd.concat([rows, rows[:3]]).to_csv(tmp_path / f"{number}.csv", index=False)
        return again(number, *flags, status=status)

    def again(number, *flags, status=0):
        arguments = ["run", tmp_path / f"{number}.csv", "--warehouse", warehouse, "--set=monitor.min_nights=1"]
        return json.loads(learntrace(*arguments, "--json", *flags, status=status).out)

    usual = night(1, "--no-refit")
    assert (usual["outcome"], usual["run"], usual["counts"]["kept"], usual["warnings"]) == ("published", 2, 400, [])
    assert {"ingest", "trace", "validate", "publish", "total"} < set(usual["seconds"])
    tonight = read_table(warehouse, "predictions").query("timestamp >= '2025-03-01T00:00Z'")
    measured = {name: measure["value"] for name, measure in usual["details"]["night"].items()}
    assert measured == pytest.approx(
        {
            "volume": 400,
            "reject_share": 0,
            "removed_share": 0,
            "share_right": tonight.correct.mean(),
            "calibration": tonight.p_correct.mean() - tonight.correct.mean(),
        }
    )

    failed = night(2, "--set=monitor.departures=fail", status=3, correct=0)
    assert (failed["outcome"], failed["exit_status"]) == ("failed", 3)
    assert "answers right is 0.0%" in failed["error"]
    assert len(read_table(warehouse, "runs")) == 2
    assert "answers right is 0.0%" in again(2)["warnings"][0]

    monkeypatch.setattr("pipeline.workflows.steps.monitoring.DUE_AFTER", 1e9)
    retry = again(2)
    assert (retry["outcome"], retry["warnings"]) == ("nothing new", [])
    monkeypatch.setattr("pipeline.workflows.steps.monitoring.DUE_AFTER", 0)
    assert "new events is 0" in again(2)["warnings"][0]
