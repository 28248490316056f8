import pandas as pd

from pipeline.models.fitting import momentum
from pipeline.workflows import backfill
from tests.helpers import CURRENT, assert_same_tables, read_table, write


def fail_on_call(monkeypatch, module, name, number):
    real, calls = getattr(module, name), []

    def failing(*arguments, **options):
        calls.append(1)
        if len(calls) == number:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, failing)


def test_corrected_logs_replace_their_range_and_nothing_else(learntrace, warehouse, tmp_path):
    other = [
        "learner_id,course_id,item_id,correct,timestamp",
        "a,poetry,p,1,2025-01-08T10:00",
        "gone,algebra,q,1,2025-01-08",
    ]
    learntrace("run", write(tmp_path / "other.csv", *other), "--warehouse", warehouse)
    before = read_table(warehouse, "events").drop(columns=["position", "session_id"])
    poetry = read_table(warehouse, "predictions").query("course_id == 'poetry'").reset_index(drop=True)
    in_range = before.timestamp.between("2025-01-08", "2025-01-09 23:59:59") & (before.course_id == "algebra")
    corrected = before[in_range & (before.learner_id != "gone")].iloc[::2].assign(correct=lambda rows: 1 - rows.correct)
    pd.concat([corrected, before[before.timestamp < "2025-01-07"].assign(item_id="out of range")]).to_csv(
        tmp_path / "fixed.csv", index=False
    )

    learntrace(
        "backfill", tmp_path / "fixed.csv", "--warehouse", warehouse, "--from", "2025-01-08", "--to", "2025-01-09"
    )

    pd.concat([corrected, before[~in_range]]).to_csv(tmp_path / "whole.csv", index=False)
    learntrace("ingest", tmp_path / "whole.csv", "--warehouse", tmp_path / "whole")
    assert_same_tables(warehouse, tmp_path / "whole", ["events", "sessions"])
    patched = {name: read_table(warehouse, name) for name in [*CURRENT, "trajectories"]}
    assert not any("gone" in set(rows.get("learner_id", [])) for rows in patched.values())
    pd.testing.assert_frame_equal(patched["predictions"].query("course_id == 'poetry'").reset_index(drop=True), poetry)
    learntrace("trace", "--warehouse", warehouse, "--full")
    for name, rows in patched.items():
        pd.testing.assert_frame_equal(rows, read_table(warehouse, name), rtol=0, atol=1e-9)


def test_it_resumes_after_a_step_and_within_the_fit(learntrace, published, tmp_path, monkeypatch):
    settings = ["backfill.step_events=1000", "fit.checkpoint_seconds=0", "fit.max_iterations=3", "fit.engine=local"]
    arguments = ["backfill", published / "logs", "--warehouse", tmp_path, "--from", "2020-01-01", "--to", "2025-12-31"]
    arguments += [f"--set={setting}" for setting in settings]
    fail_on_call(monkeypatch, backfill, "publish", 2)
    fail_on_call(monkeypatch, momentum, "advance", 3)

    assert "step 2 of" in learntrace(*arguments, status=1).err
    assert 0 < len(read_table(tmp_path, "events")) <= 1000
    assert "step 1 of" not in learntrace(*arguments, status=1).err
    assert "Resuming the fit after iteration 2" in learntrace(*arguments).err

    assert_same_tables(tmp_path, published / "warehouse", [*CURRENT, "rejects", "trajectories"])
    assert not (tmp_path / "checkpoints").exists()


def test_logs_that_miss_the_range_delete_nothing(learntrace, published, warehouse):
    failure = learntrace("backfill", published / "logs", "--warehouse", warehouse, "--course", "poetry", status=2)
    assert "no event falls in that range" in failure.err


def test_new_tags_that_the_model_lacks_are_warned_of(quickly, tmp_path):
    rows = [f"kid{n},q{n % 2},{n // 2 % 2},2025-03-04" for n in range(8)]
    log = write(tmp_path / "a.csv", "learner_id,item_id,correct,timestamp", *rows)
    catalog = write(tmp_path / "items.csv", "item_id,skills", "q1,sums")
    quickly("run", log)
    warned = quickly("backfill", log, "--course=default", f"--set=input.catalog={catalog}").err
    assert "still has the old tags of 'q1', and" in warned
    quickly("fit")
    quickly("trace")
    assert "sums" in set(read_table(tmp_path / "w", "learner_state").concept)


def test_new_questions_without_tags_in_a_tagged_course_are_named_once(quickly, tmp_path):
    def night(number, *rows):
        return quickly(
            "ingest", write(tmp_path / f"{number}.csv", "learner_id,course_id,item_id,correct,skills", *rows)
        ).err

    assert "have no tags" not in night(1, "a,art,q1,1,colour", "a,music,q1,1,")
    assert "The new questions 'q2' have no tags" in night(2, "a,art,q2,1,", "a,art,q1,0,", "a,music,q3,1,")
    assert "have no tags" not in night(3, "b,art,q2,1,")
