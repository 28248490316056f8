import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.helpers import CURRENT, QUICK_FIT, assert_same_tables, read_table, stored_files, write

HEADER = "learner_id,course_id,item_id,correct,timestamp"


def last_run(warehouse):
    return read_table(warehouse, "runs").iloc[-1]


@pytest.mark.parametrize(
    ("seed", "model", "timed"), [(0, "skills", True), pytest.param(1, "sparfa", False, marks=pytest.mark.slow)]
)
def test_any_split_into_nights_equals_one_run(learntrace, course_log, tmp_path, seed, model, timed):
    rng = np.random.default_rng(seed)
    log = course_log.sort_values("timestamp", kind="stable", ignore_index=True)
    log.loc[log.learner_id == "learner07", "course_id"] = "another"
    log.loc[rng.random(len(log)) < 0.02, "skills"] = "rare|tags"
    if timed:
        # Over three weeks, and with recommendations that the next night settles.
        log["timestamp"] += (log.timestamp.dt.dayofyear - 6) * pd.Timedelta(hours=17)
        given = log.sample(150, random_state=rng).assign(kind="recommendation", correct=None, duration=None)
        given["timestamp"] -= pd.to_timedelta(rng.integers(1, 100_000, len(given)), unit="s")
        log = pd.concat([log, given.astype(log.dtypes)]).sort_values("timestamp", kind="stable", ignore_index=True)
    else:
        log = log.assign(order=log.index).drop(columns="timestamp")
    last = 3 if timed else 2
    night = log.index.to_numpy() * (last + 1) // len(log)
    is_unruly = log.learner_id.isin(rng.choice(log.learner_id.unique(), 12)) & (rng.random(len(log)) < 0.2)
    night = np.where(is_unruly, rng.integers(last + 1, size=len(log)), night)
    for number in range(last + 1):
        rows = pd.concat([log[night == number], log[night <= number].sample(20, random_state=rng)])
        rows.sample(frac=1, random_state=rng).to_csv(tmp_path / f"{number}.csv", index=False)

    nights, once = tmp_path / "nights", tmp_path / "once"
    learntrace("run", tmp_path / "0.csv", "--warehouse", nights, "--model", model, *QUICK_FIT)
    shutil.copytree(nights, once)
    learntrace("ingest", tmp_path / "1.csv", "--warehouse", nights)
    for number in range(2, last + 1):
        learntrace("run", tmp_path / f"{number}.csv", "--warehouse", nights, "--no-refit")
    learntrace("ingest", tmp_path / "*.csv", "--warehouse", tmp_path / "fresh")
    learntrace("ingest", tmp_path / "*.csv", "--warehouse", once)
    learntrace("trace", "--warehouse", once, "--full")

    assert len(read_table(nights, "events")) == len(log)
    assert_same_tables(nights, tmp_path / "fresh", ["events", "sessions"])
    assert_same_tables(nights, once, CURRENT)
    paths = [read_table(one, "trajectories")[["session_id", "concept"]] for one in (nights, once)]
    pd.testing.assert_frame_equal(*paths)

    before = stored_files(nights)
    assert "Nothing new" in learntrace("run", tmp_path / "2.csv", "--warehouse", nights, "--no-refit").out
    assert stored_files(nights) == before


def test_a_grown_file_is_read_again_and_its_late_event_joins_two_sessions(learntrace, warehouse, tmp_path):
    rows = [
        HEADER,
        *(f"z,algebra,q001,1,2025-03-01T{time}" for time in ["10:00", "10:50"]),
        "z,algebra,q001,?,2025-03-01",
    ]
    arguments = ["run", tmp_path / "log.csv", "--warehouse", warehouse, "--set", "clean.max_reject_share=1"]
    others = set((warehouse / "predictions").glob("run-*/*"))
    write(tmp_path / "log.csv", *rows)
    learntrace(*arguments)
    assert len(read_table(warehouse, "sessions").query("learner_id == 'z'")) == 2
    rejects = len(read_table(warehouse, "rejects"))

    write(tmp_path / "log.csv", *rows, "z,algebra,q002,0,2025-03-01T10:25")
    assert "Traced 3 events" in learntrace(*arguments).err

    assert list(read_table(warehouse, "sessions").query("learner_id == 'z'").events) == [3]
    assert (last_run(warehouse).kept, last_run(warehouse).duplicates) == (1, 2)
    assert len(read_table(warehouse, "rejects")) == rejects
    log = (warehouse / "predictions" / "_delta_log" / f"{2:020}.json").read_text()
    assert not any(file.name in log for file in others)


def test_empty_nights_succeed(learntrace, tmp_path):
    (tmp_path / "logs").mkdir()
    arguments = ["run", tmp_path / "logs", "--warehouse", tmp_path / "w"]
    assert "Nothing new" in learntrace(*arguments).out
    write(tmp_path / "logs" / "empty.csv")
    write(tmp_path / "logs" / "header.csv", HEADER)
    learntrace(*arguments)
    assert read_table(tmp_path / "w", "events").empty


def test_a_refit_that_is_due_replaces_the_model_unless_the_gate_refuses(
    learntrace, warehouse, course_log, tmp_path, monkeypatch
):
    cohort = course_log.assign(learner_id="new " + course_log.learner_id)
    cohort.to_csv(tmp_path / "log.csv", index=False)
    monkeypatch.setattr("pipeline.workflows.steps.fitting.FEWEST_ANSWERS_FOR_DRIFT", 5)
    first = last_run(warehouse).model_id
    quick = ["--warehouse", warehouse, "--set", "fit.engine=local", "--set", "refit.held_out_share=0.3", *QUICK_FIT]

    due = ["run", tmp_path / "log.csv", "--set", "refit.every_days=0"]
    assert (
        "refit.max_drift"
        in learntrace(*due, *quick, "--set", "refit.max_drift=0", "--set", "refit.max_loss_increase=9").out
    )
    assert "Nothing new" in learntrace(*due, *quick).out
    learntrace("fit", *quick, "--set", "fit.warm_start=false", "--set", "refit.max_loss_increase=-1")
    assert "log loss rose" in json.loads(last_run(warehouse).details)["fit"]["refused"]
    assert set(read_table(warehouse, "predictions").model_id) == {first} == {last_run(warehouse).model_id}

    learntrace("run", tmp_path / "log.csv", "--refit", *quick, "--set", "refit.max_drift=9")
    for table in ["predictions", "learner_state", "trajectories", "questions", "resources"]:
        assert set(read_table(warehouse, table).model_id) == {last_run(warehouse).model_id} != {first}


def test_a_flood_from_one_account_is_refused_and_spread_over_the_buckets(learntrace, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.cleaning.overflow.FEWEST_ROWS", 0)
    rows = [f"bot,c,q,1,{1_740_000_000 + second}" for second in range(200)] + ["a,c,q,1,2025-03-01"] * 30
    settings = ["--set=limits.learner_events=10", "--set=fit.block_events=15"]
    done = learntrace("ingest", write(tmp_path / "log.csv", HEADER, *rows), "--warehouse", tmp_path / "w", *settings)
    assert "1 kept + 29 duplicates + 0 skipped + 200 rejected" in done.out
    assert len(list((tmp_path / "w" / "rejects").glob("run-*/*"))) == 4


@pytest.mark.parametrize("row", ["bot,c,q,1,2025-03-01", "a,c,q,maybe,2025-03-01"])
def test_a_rejected_row_that_would_fill_a_bucket_is_named(learntrace, tmp_path, monkeypatch, row):
    monkeypatch.setattr("pipeline.cleaning.overflow.FEWEST_ROWS", 0)
    monkeypatch.setattr("pipeline.cleaning.overflow.MOST_EQUAL_ROWS", 150)
    logs = [write(tmp_path / name, HEADER, f"{name},c,q,1,2025-03-01", *[row] * 100) for name in ("a.csv", "b.csv")]
    learntrace("inspect", logs[0], "--set=limits.learner_events=10")
    refusal = learntrace("inspect", *logs, "--set=limits.learner_events=10", status=2).err
    assert ".csv repeats one row over 150 times" in refusal


@pytest.mark.slow
def test_a_warehouse_that_grows_into_many_buckets_equals_one_of_a_single_bucket(learntrace, course_log, tmp_path):
    log = course_log.sort_values("timestamp", ignore_index=True)
    log[:200].to_csv(tmp_path / "first.csv", index=False)
    log[200:].to_csv(tmp_path / "second.csv", index=False)
    learntrace("run", tmp_path / "first.csv", "--warehouse", tmp_path / "many", *QUICK_FIT)
    shutil.copytree(tmp_path / "many", tmp_path / "one")

    grown = learntrace("run", tmp_path / "second.csv", "--warehouse", tmp_path / "many", "--set=fit.block_events=20")
    learntrace("run", tmp_path / "second.csv", "--warehouse", tmp_path / "one")

    assert "in 32 buckets" in grown.err
    assert_same_tables(tmp_path / "many", tmp_path / "one", [*CURRENT, "trajectories"])
