"""Ways for rows to come and go that `tests/lives` does not draw, and the warnings where their order has decided."""

import gzip
import json
import shutil

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from tests.helpers import read_table, write
from tests.lives.logs import as_edx
from tests.lives.reference import Row
from tests.reading.test_formats import ATTEMPT, at_minute, grade

HEADER = "learner_id,item_id,correct,timestamp"


def answers(count, **columns):
    rows = {"learner_id": [f"kid{n}" for n in range(count)], "item_id": "q", "correct": 1, "order": 1}
    return pd.DataFrame(rows | columns)


def events(tmp_path, column="learner_id"):
    return read_table(tmp_path / "w", "events").sort_values(["learner_id", "position"])[column].tolist()


@pytest.mark.parametrize("cut", [2, 4, 5])
def test_a_half_written_line_leaves_nothing_behind_in_a_log_without_times(quickly, tmp_path, cut):
    text = "learner_id,correct,item_id\n" + "".join(f"a,1,q{n}\n" for n in range(10, 15))
    (tmp_path / "live.csv").write_text(text[:-cut])
    quickly("ingest", tmp_path / "live.csv", "--set=clean.max_reject_share=1")
    (tmp_path / "live.csv").write_text(text)
    quickly("ingest", tmp_path / "live.csv")
    assert events(tmp_path, "item_id") == [f"q{n}" for n in range(10, 15)]
    assert read_table(tmp_path / "w", "rejects").empty
    assert "count again" in quickly("ingest", (tmp_path / "live.csv").rename(tmp_path / "moved.csv")).err


def test_a_file_that_is_written_anew_keeps_its_last_line_without_an_end(quickly, tmp_path):
    for learner in ("a", "another"):
        (tmp_path / "today.csv").write_text(f"{HEADER}\n{learner},q,1,2025-03-01")
        quickly("ingest", tmp_path / "today.csv")
    assert events(tmp_path) == ["a", "another"]


def test_rows_with_only_an_id_follow_in_the_order_of_their_commits(quickly, tmp_path):
    for ids in (["z", "y"], ["x", "w"]):
        rows = answers(2, learner_id="a", event_id=ids).drop(columns="order")
        write_deltalake(tmp_path / "t", rows, mode="append")
        quickly("ingest", tmp_path / "t")
    DeltaTable(tmp_path / "t").update({"correct": "0"}, predicate="event_id = 'y'")
    quickly("ingest", tmp_path / "t")
    assert (events(tmp_path, "event_id"), events(tmp_path, "correct")) == (list("zyxw"), [1, 0, 1, 1])


def test_a_log_that_is_exported_whole_each_night_is_stored_once(quickly, tmp_path):
    for night in range(1, 4):
        answers(night).to_csv(tmp_path / f"{night}.csv", index=False)
        quickly("ingest", tmp_path / f"{night}.csv", "--set=clean.changed_rows=apply")
    assert not DeltaTable(tmp_path / "w" / "internal" / "set_aside").file_uris()


def test_a_night_that_removes_many_events_is_unusual(quickly, tmp_path):
    write_deltalake(tmp_path / "t", answers(200))
    quickly("ingest", tmp_path / "t")
    DeltaTable(tmp_path / "t").delete("learner_id = 'kid7'")
    quickly("ingest", tmp_path / "t", "--set=monitor.departures=fail")
    DeltaTable(tmp_path / "t").delete()
    assert "removed is 100.0%" in quickly("ingest", tmp_path / "t", "--set=monitor.departures=fail", status=3).err
    assert "Unusual night" in quickly("ingest", tmp_path / "t").err
    assert not events(tmp_path)


def test_a_table_that_is_made_anew_withdraws_nothing_and_is_followed_from_then(quickly, tmp_path):
    write_deltalake(tmp_path / "t", answers(2))
    quickly("ingest", tmp_path / "t")
    shutil.rmtree(tmp_path / "t")
    write_deltalake(tmp_path / "t", answers(3)[1:], partition_by=["item_id"])
    assert "is another table" in quickly("ingest", tmp_path / "t").err
    DeltaTable(tmp_path / "t").delete("learner_id = 'kid1'")
    quickly("ingest", tmp_path / "t")
    assert events(tmp_path) == ["kid0", "kid2"]


@pytest.mark.parametrize("is_vacuumed", [False, True])
def test_a_deleted_row_that_a_file_has_too_stays_with_a_warning(quickly, tmp_path, is_vacuumed):
    write_deltalake(tmp_path / "logs" / "t", answers(2))
    answers(1).to_csv(tmp_path / "logs" / "a.csv", index=False)
    quickly("ingest", tmp_path / "logs")
    DeltaTable(tmp_path / "logs" / "t").delete()
    if is_vacuumed:
        DeltaTable(tmp_path / "logs" / "t").vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert "1 rows that a table has removed keep their events" in quickly("ingest", tmp_path / "logs").err
    assert events(tmp_path) == ["kid0"]


def test_a_regrade_keeps_its_attempts_time_and_a_response_without_a_grade_is_warned_of(quickly, tmp_path):
    attempt = {name: value for name, value in ATTEMPT.items() if not name.endswith("AtTime")}
    response = grade(attempt["assignable"]) | {"type": "AssessmentItemEvent", "action": "Completed"}
    responses = [response | {"generated": {"attempt": one}, "eventTime": at_minute(1)} for one in (attempt, "other")]
    first = write(tmp_path / "1.jsonl", *map(json.dumps, [*responses, grade(attempt, scoreGiven=0)]))
    assert "1 responses have no grade" in quickly("ingest", first).err
    quickly("ingest", write(tmp_path / "2.jsonl", json.dumps(grade(attempt) | {"eventTime": at_minute(999)})))
    assert (events(tmp_path, "correct"), events(tmp_path, "timestamp")) == ([1], [pd.Timestamp(at_minute(1))])


@pytest.mark.parametrize(
    ("first", "second", "warning"),
    [
        ("a,q,1,2025-03-01,sums", "a,q,1,2025-03-01,ratios", "repeat an event with other tags"),
        ("a,q,1,2025-03-01,sums", "a,r,1,,sums", "no row has a time"),
    ],
)
def test_what_depends_on_the_files_is_warned_of(quickly, tmp_path, first, second, warning):
    quickly("ingest", write(tmp_path / "1.csv", f"{HEADER},skills", first))
    assert warning in quickly("ingest", write(tmp_path / "2.csv", f"{HEADER},skills", second)).err


def test_a_backfill_passes_over_a_warehouse_that_lies_among_its_logs(quickly, tmp_path):
    quickly("run", write(tmp_path / "a.csv", HEADER, "a,q,1,2025-03-01"))
    quickly("backfill", tmp_path, "--from=2025-03-01")
    assert events(tmp_path) == ["a"]


@pytest.mark.slow
def test_a_catalog_table_is_read_whole_when_its_column_of_new_rows_changes(quickly, spark, tmp_path):
    for count, column in [(2, "loaded"), (3, "order")]:
        spark.createDataFrame(answers(count, loaded=99, order=range(count))).createOrReplaceTempView("feed")
        quickly("ingest", "table:feed", f"--set=input.new_rows_column={column}")
    assert len(events(tmp_path)) == 3
    quickly("ingest", "table:feed", "--set=input.new_rows_column=order", "--set=input.max_score=4")
    assert events(tmp_path, "score") == [0.25] * 3


def packed(path):
    path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def test_an_old_file_that_is_packed_does_not_undo_its_correction(quickly, tmp_path):
    for name, correct in [("a.csv", 0), ("b.csv", 1)]:
        write(tmp_path / "logs" / name, f"event_id,{HEADER}", f"e1,a,q,{correct},2025-03-01")
        quickly("ingest", tmp_path / "logs", "--set=clean.changed_rows=apply")
    packed(tmp_path / "logs" / "a.csv")
    assert "1 rows of a file that came again say what another file has" in quickly("ingest", tmp_path / "logs").err
    assert events(tmp_path, "correct") == [1]
    quickly("check", "--logs", tmp_path / "logs")


@pytest.mark.parametrize(
    ("encoding", "cut", "is_packed"), [("utf-8", 2, True), ("utf-8", 5, False), ("utf-16", 10, False)]
)
def test_a_time_that_was_half_written_is_taken_back(quickly, tmp_path, encoding, cut, is_packed):
    lines = [HEADER, *(f"a,q{n},1,2025-03-01T10:1{n}:30" for n in range(4)), ""]
    log, content = write(tmp_path / "logs" / "a.csv"), "\n".join(lines).encode(encoding)
    log.write_bytes(content[:-cut])
    quickly("ingest", log.parent, "--set=clean.max_reject_share=1")
    log.write_bytes(content)
    if is_packed:
        packed(log)
    quickly("ingest", log.parent)
    assert [time.second for time in events(tmp_path, "timestamp")] == [30] * 4


def test_a_mended_key_marks_an_answer_without_a_time_anew(quickly, tmp_path):
    for count, key in [(1, "A"), (2, "B")]:
        catalog = write(tmp_path / "key.csv", "item_id,correct_answer", f"q,{key}")
        log = write(tmp_path / "a.csv", "learner_id,item_id,response", *["a,q,B"] * count)
        quickly("ingest", log, f"--set=input.catalog={catalog}", "--set=clean.changed_rows=apply")
    assert events(tmp_path, "correct") == [1, 1]


def test_a_file_whose_later_dates_show_another_order_does_not_double(quickly, tmp_path):
    write(tmp_path / "logs" / "b.csv", HEADER, "b,q,1,03/25/2025")
    for rows in (["a,q,1,03/04/2025"], ["a,q,1,03/04/2025", "a,r,1,13/04/2025"]):
        quickly("ingest", write(tmp_path / "logs" / "a.csv", HEADER, *rows).parent)
    assert [time.month for time in events(tmp_path, "timestamp")] == [4, 4, 3]


def test_a_table_is_followed_when_it_is_moved_or_restored_from_a_backup(quickly, tmp_path):
    write_deltalake(tmp_path / "t", answers(3))
    shutil.copytree(tmp_path / "t", tmp_path / "backup")
    DeltaTable(tmp_path / "t").delete("learner_id = 'kid0'")
    quickly("ingest", tmp_path / "t")
    shutil.rmtree(tmp_path / "t")
    DeltaTable(tmp_path / "backup").delete("learner_id = 'kid1'")
    write_deltalake(tmp_path / "backup", answers(4)[3:].reset_index(drop=True), mode="append")
    quickly("ingest", tmp_path / "backup")
    assert events(tmp_path) == ["kid0", "kid2", "kid3"]


def test_old_rejects_that_a_table_writes_again_do_not_stop_a_night(quickly, tmp_path):
    write_deltalake(tmp_path / "t", answers(3, correct=[1, 1, -1]))
    quickly("ingest", tmp_path / "t", "--set=clean.max_reject_share=1")
    for learner, rejects in [("kid0", 1), ("kid2", 0)]:
        DeltaTable(tmp_path / "t").delete(f"learner_id = '{learner}'")
        quickly("ingest", tmp_path / "t")
        assert len(read_table(tmp_path / "w", "rejects")) == rejects


def test_a_backfill_says_what_it_leaves_and_what_may_come_back(quickly, tmp_path):
    header, days = f"{HEADER},course_id", "--from=2025-03-01"
    log = write(tmp_path / "a.csv", header, "a,q,0,2025-03-01,algbra")
    quickly("ingest", log)
    write(log, header, "a,q,0,2025-03-01,algebra")
    assert "in the course 'algbra', and no longer" in quickly("backfill", log, days).err
    quickly("backfill", log, "--course=algbra")
    assert events(tmp_path, "course_id") == ["algebra"]
    mended = write(tmp_path / "b.csv", header, "a,q,1,2025-03-01,algebra")
    assert f"came from {log}" in quickly("backfill", mended, days).err
    assert "now come back" in quickly("ingest", log).err


def test_a_half_written_line_is_followed_through_a_rotation_that_reuses_names(quickly, tmp_path):
    def text(day):
        return "\n".join([f"{HEADER},duration", *(f"a,q{n},1,2025-03-0{day},125" for n in range(4)), ""])

    for older, live in [(text(1), text(2)[:-2]), (text(2), text(3)[:-2])]:
        write(tmp_path / "logs" / "log.1.csv").write_text(older)
        (tmp_path / "logs" / "log.csv").write_text(live)
        assert "half a row" not in quickly("ingest", tmp_path / "logs").err
    assert events(tmp_path, "duration") == [125] * 11 + [12]
    (tmp_path / "logs" / "log.csv").write_text(text(4))
    assert "half a row" in quickly("ingest", tmp_path / "logs").err


def test_rows_that_an_edit_moves_in_a_log_without_times_are_warned_of(quickly, tmp_path):
    for mark, warns in [("maybe", False), ("1", True)]:
        log = write(tmp_path / "a.csv", "learner_id,item_id,correct", f"a,q1,{mark}", "a,q2,1", "a,q3,1")
        assert ("both now count" in quickly("ingest", log, "--set=clean.max_reject_share=1").err) == warns
    quickly("backfill", log, "--course=default")
    assert events(tmp_path, "item_id") == ["q1", "q2", "q3"]


def test_a_missed_column_of_times_can_be_backfilled_a_range_at_a_time(quickly, tmp_path):
    log = write(tmp_path / "a.csv", "learner_id,item_id,correct,done", *(f"a,q{n},1,2025-03-0{n}" for n in range(1, 7)))
    quickly("ingest", log)
    for days in (["--from=2025-03-04"], ["--to=2025-03-03"]):
        quickly("backfill", log, *days, "--set=input.columns.timestamp=done")
        assert sorted(events(tmp_path, "item_id")) == [f"q{n}" for n in range(1, 7)]


def test_a_backfill_takes_a_report_at_its_last_export(quickly, tmp_path):
    for name, points in [("Quiz.csv", 0), ("Quiz 2.csv", 2), ("Quiz.csv", 0.5)]:
        write(tmp_path / "logs" / name, "name,id,submitted,5: Why?,2.0", f"A,1,2025-01-01 10:00:00 UTC,x,{points}")
        quickly("ingest", tmp_path / "logs")
    quickly("backfill", tmp_path / "logs", "--course=default")
    assert events(tmp_path, "score") == [0.25]


def test_a_table_that_is_read_whole_warns_of_the_rows_that_a_backfill_had_replaced(quickly, tmp_path):
    write_deltalake(tmp_path / "t", answers(1))
    quickly("ingest", tmp_path / "t")
    answers(1, correct=0).to_csv(tmp_path / "mended.csv", index=False)
    quickly("backfill", tmp_path / "mended.csv", "--course=default")
    for order, settings in [(2, []), (3, ["--set=input.correct_threshold=0.9"])]:
        write_deltalake(tmp_path / "t", answers(1, order=order), mode="append")
        assert ("now come back" in quickly("ingest", tmp_path / "t", *settings).err) == bool(settings)


def test_a_moved_files_rejects_are_stored_once(quickly, tmp_path):
    quickly("ingest", log := write(tmp_path / "a.csv", HEADER, "a,q,?,2025-03-01"), "--set=clean.max_reject_share=1")
    quickly("ingest", moved := log.rename(tmp_path / "b.csv"), "--set=clean.max_reject_share=1")
    assert list(read_table(tmp_path / "w", "rejects").source) == [str(moved)]


def test_a_reused_name_comes_after_the_files_that_were_rotated_out_of_it(quickly, tmp_path):
    header, applying = f"{HEADER},event_id", "--set=clean.changed_rows=apply"
    log = write(tmp_path / "logs" / "log.csv", header, "a,q,1,2025-03-01,e1")
    quickly("ingest", log.parent, applying)
    log.rename(log.with_name("log-1.csv"))
    write(log.with_name("log-2.csv"), header, "b,q,0,2025-03-02,e2")
    quickly("ingest", write(log, header, "b,q,1,2025-03-02,e2").parent, applying)
    assert events(tmp_path, "correct") == [1, 1]


def test_a_correction_that_the_order_of_files_defeats_or_undoes_is_warned_of(quickly, tmp_path):
    header, applying = f"{HEADER},event_id", "--set=clean.changed_rows=apply"
    first = write(tmp_path / "logs" / "a.csv", header, "a,q,0,2025-03-01,e1")
    quickly("ingest", first.parent, applying)
    write(first, header, "a,q,0,2025-03-01,e1", "b,q,1,2025-03-02,e2")
    write(first.with_name("b.csv"), header, "a,q,1,2025-03-01,e1", "b,q,0,2025-03-02,e2")
    assert "1 events differ between two files" in quickly("ingest", first.parent, applying).err
    write(first, header, "a,q,0,2025-03-01,e1")
    shown = quickly("ingest", first.parent, applying, "--set=input.time_zone=Asia/Tokyo").err
    assert "1 rows of a file that came again have corrected events that another file" in shown


@pytest.mark.parametrize(
    ("first", "again", "warning"),
    [
        ([HEADER, "a,q,1,2025-03-01"], [f"{HEADER},duration", "a,q,1,2025-03-01,9"], "both now count"),
        ([HEADER, "a,q,1,2025-03-01"], [HEADER, "a,q,0.5,2025-03-01"], "both now count"),
        (["user,item,correct", "a,q,1", "b,q,1"], ["user,item,correct", "c,q,1", "a,q,1", "d,q,1"], "written anew"),
    ],
)
def test_a_log_without_ids_that_is_written_otherwise_is_warned_of(quickly, tmp_path, first, again, warning):
    assert warning not in quickly("ingest", write(tmp_path / "log.csv", *first)).err
    assert warning in quickly("ingest", write(tmp_path / "log.csv", *again)).err


@pytest.mark.parametrize("command", [["ingest"], ["backfill", "--course=default"]])
def test_a_table_that_is_emptied_and_vacuumed_is_still_a_table(quickly, tmp_path, command):
    write_deltalake(table := tmp_path / "logs" / "table", answers(3))
    quickly("ingest", table.parent)
    DeltaTable(table).delete()
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)
    quickly(*command, table.parent)
    assert events(tmp_path) == []


def test_a_restored_table_is_read_though_it_has_reached_the_same_version(quickly, tmp_path):
    write_deltalake(table := tmp_path / "table", answers(1))
    shutil.copytree(table, tmp_path / "backup")
    for item in ("bad", "good"):
        shutil.rmtree(table)
        shutil.copytree(tmp_path / "backup", table)
        write_deltalake(table, answers(1, item_id=item, order=2), mode="append")
        quickly("ingest", table)
    assert events(tmp_path, "item_id") == ["q", "good"]


ROWS = [f"a,q{n},1,2025-03-0{n}" for n in range(1, 5)]


@pytest.mark.parametrize(
    ("first", "second", "setting", "warning"),
    [
        ("course_id=art/a.csv", "course_id=arts/a.csv", "null", "its folders give it other columns"),
        ("quiz.csv", "final.csv", "true", "give it that name"),
    ],
)
def test_a_grown_file_whose_new_name_matters_is_warned_of(quickly, tmp_path, first, second, setting, warning):
    quickly("ingest", write(tmp_path / first, HEADER, *ROWS[:3]), f"--set=input.file_is_quiz={setting}")
    assert warning in quickly("ingest", write(tmp_path / second, HEADER, *ROWS)).err


def test_a_log_that_is_numbered_anew_is_warned_of(quickly, tmp_path):
    for order in (1, 2):
        warned = quickly("ingest", write(tmp_path / "a.csv", "user,item,correct,order", f"a,q,1,{order}0")).err
    assert "another order than before counts again" in warned


def test_a_backfill_names_the_times_and_durations_that_an_edit_has_spoilt(quickly, tmp_path):
    header = f"{HEADER},duration"
    write(tmp_path / "logs" / "a.csv", header, "a,q,1,2025-03-01,5", "a,q,1,2025-03-02,5")
    quickly("ingest", write(tmp_path / "logs" / "b.csv", header, "b,q,1,2025-03-02,5").parent)
    write(tmp_path / "logs" / "a.csv", header, "a,q,1,2025-03-01,5", "a,q,1,####,5")
    write(tmp_path / "logs" / "b.csv", header, "b,q,1,2025-03-02,#REF!")
    warned = quickly("backfill", tmp_path / "logs", "--from=2025-03-02", "--set=clean.max_reject_share=1").err
    assert "a.csv: 1 rejected rows have no sure time" in warned and "1 of 1 durations were cleared" in warned


def test_a_new_key_is_warned_of(quickly, tmp_path):
    log = write(tmp_path / "a.csv", "user,item,answer,time", "a,q,B,2025-03-01")
    warned = []
    for key in "AaB":
        catalog = write(tmp_path / "keys.csv", "item_id,correct_answer", f"q,{key}")
        warned.append("a new key for 'q'" in quickly("ingest", log, f"--set=input.catalog={catalog}").err)
    assert warned == [False, False, True]


def test_a_backfills_steps_do_not_pass_an_id_to_another_learner(quickly, tmp_path):
    rows = ["e1,a,q,0,2025-03-04 23:20", "e1,b,q,1,2025-03-04 10:00", "e2,c,q,1,2025-03-02 10:00"]
    log = write(tmp_path / "a.csv", f"event_id,{HEADER}", *rows)
    flags = ["--set=clean.max_reject_share=1", "--set=backfill.step_events=1"]
    quickly("ingest", log, *flags)
    quickly("backfill", log, "--course=default", "--set=input.time_zone=Asia/Dubai", flags[0])
    quickly("backfill", log, "--from=2025-03-02", "--to=2025-03-04", "--keep-existing", *flags)
    assert events(tmp_path) == ["a", "c"]


def test_versions_of_an_event_in_one_table_are_warned_of(quickly, tmp_path):
    warned = []
    for correct in (0, 0, 1):
        write_deltalake(tmp_path / "table", answers(1, event_id="e1", correct=correct), mode="append")
        warned.append("several versions" in quickly("ingest", tmp_path / "table", "--set=clean.changed_rows=apply").err)
    assert warned == [False, False, True]


def test_a_backfill_tells_of_the_rows_and_the_regrades_that_it_passes_over(quickly, tmp_path):
    rows = ["e1,a,q,1,2025-03-01", "e1,b,q,1,2025-03-01"]
    log = write(tmp_path / "a.csv", f"event_id,{HEADER}", *rows)
    shown = quickly("backfill", log, "--course=default", "--set=clean.max_reject_share=1").err
    assert "1 kept; 0 duplicates; 1 rejected: event_id already belongs" in shown
    later = {"eventTime": "2025-03-01T10:00:00Z"}
    write(tmp_path / "a.jsonl", json.dumps(grade(ATTEMPT | {"endedAtTime": at_minute(1)}) | later))
    assert (
        "1 grades that were given in the range"
        in quickly("backfill", tmp_path, "--from=2025-03-01", "--set=clean.max_reject_share=1").err
    )


@pytest.mark.parametrize("step", [1, 100])
@pytest.mark.parametrize(("moved_to", "scores"), [(0, [1]), (1, [1]), (2, [1]), (None, [])])
def test_a_later_grade_follows_its_attempt_to_any_step_of_a_backfill(quickly, tmp_path, step, moved_to, scores):
    def graded(name, day, days_later=0, **score):
        attempt = ATTEMPT | {"id": name, "assignee": name, "startedAtTime": None, "endedAtTime": at_minute(1440 * day)}
        return json.dumps(grade(attempt, **score) | {"eventTime": at_minute(1440 * (day + days_later) + 1)})

    others = [graded(f"other{day}", day) for day in range(3)]
    quickly("ingest", write(tmp_path / "a.jsonl", *others, graded("a", 1), graded("a", 1, 9, scoreGiven=5)))
    mended = write(tmp_path / "b.jsonl", *others, *([] if moved_to is None else [graded("a", moved_to)]))
    quickly("backfill", mended, "--from=2025-01-01", "--to=2025-01-03", f"--set=backfill.step_events={step}")
    assert events(tmp_path, "score") == [*scores, 0.8, 0.8, 0.8]


def test_a_table_in_a_folder_like_a_partitions_is_read_by_its_log(quickly, tmp_path):
    (loose := tmp_path / "lake" / "tenant=a").mkdir(parents=True)
    answers(1, learner_id=["loose"]).to_parquet(loose / "part.parquet")
    write_deltalake(table := loose.with_name("tenant=b"), answers(2, env="live"), partition_by="env")
    DeltaTable(table).delete("learner_id = 'kid0'")
    assert "the folder tenant=b gives it none" in quickly("ingest", table.parent).err
    assert events(tmp_path) == ["kid1", "loose"]
    assert "part of the Delta table" in quickly("ingest", table.parent / "*" / "env=live", status=2).err


def test_a_key_for_one_course_is_a_new_key_there(quickly, tmp_path):
    log = write(tmp_path / "a.csv", "user,course,item,answer,time", "a,art,q,B,2025-03-01")
    for rows in ([",q,A"], [",q,A", "art,q,B"]):
        catalog = write(tmp_path / "keys.csv", "course_id,item_id,correct_answer", *rows)
        warned = quickly("ingest", log, f"--set=input.catalog={catalog}").err
    assert "a new key for 'q'" in warned


@pytest.mark.parametrize(
    ("first", "again"),
    [({}, {"event_id": ["a", "b"]}), ({"event_id": [1, 2]}, {"event_id": [3, 4]}), ({}, {"course_id": "art"})],
)
def test_an_export_that_gains_ids_or_a_course_is_warned_of(quickly, tmp_path, first, again):
    answers(2, timestamp="2025-03-01T10:00", **first).to_csv(tmp_path / "1.csv", index=False)
    answers(2, timestamp="2025-03-01T10:00", **again).to_csv(tmp_path / "2.csv", index=False)
    quickly("ingest", tmp_path / "1.csv")
    warning = "2 rows have the learner, item and time of a stored event"
    assert warning in quickly("backfill", tmp_path / "2.csv", "--from=2025-03-01", "--keep-existing", "--dry-run").err
    assert warning in quickly("ingest", tmp_path / "2.csv").err


def test_a_retry_on_the_same_date_is_no_edit(quickly, tmp_path):
    for name, count in [("am", 1), ("pm", 3)]:
        rows = answers(count, timestamp="2025-03-01", event_id=[f"{name}{n}" for n in range(count)])
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        assert "both now count" not in quickly("ingest", tmp_path / f"{name}.csv").err


def hours(first, last):
    times = pd.Timestamp("2025-03-01") + pd.to_timedelta(range(first, last), unit="h")
    return answers(len(times), timestamp=times, learner_id=[f"kid{hour}" for hour in range(first, last)])


@pytest.mark.parametrize(
    ("name", "again", "absent"),
    [
        ("log.csv", hours(0, 30).replace("kid7", "ann"), 1),
        ("log.csv", hours(0, 24).drop([5, 23]), 2),
        ("later.csv", hours(0, 30).drop(7), 1),
        ("log.csv", hours(0, 24).assign(timestamp=hours(-1, 23).timestamp), 24),
        ("log.csv", hours(0, 30), 0),
        ("log.csv", hours(12, 36), 0),
        ("log.csv", pd.concat([hours(23, 48), hours(2, 3).assign(item_id="late")]), 0),
        ("log.csv", hours(0, 24).replace("kid0", "ann"), 1),
        ("log.csv", pd.concat([hours(12, 36), hours(2, 3).assign(item_id="late")]), 0),
        ("log.csv", hours(2, 4).assign(item_id="late"), 0),
        ("log.csv", hours(0, 24)[::4], 0),
    ],
    ids=[
        "renamed",
        "deleted",
        "exported again",
        "shifted",
        "grown",
        "moved on",
        "next day's",
        "renamed at the top",
        "moved on with a late row",
        "only late rows",
        "some rows again",
    ],
)
def test_rows_that_a_mended_file_has_dropped_are_warned_of(quickly, tmp_path, name, again, absent):
    hours(0, 24).to_csv(tmp_path / "log.csv", index=False)
    quickly("ingest", tmp_path / "log.csv")
    again.to_csv(tmp_path / name, index=False)
    warned = quickly("ingest", tmp_path / name).err
    assert f"{name}: it no longer has the rows of {absent} events" in warned if absent else "Warning" not in warned


def test_a_growing_log_has_not_dropped_its_uses_of_videos(quickly, tmp_path):
    rows = [Row(learner="a", item="video", time=10**9 + n * 9, role="player") for n in range(3)]
    rows += [Row(learner="a", item="q", time=10**9 + n * 99, score=1.0) for n in range(1, 5)]
    for count in (5, 7):
        log = write(tmp_path / "tracking.log", *(json.dumps(as_edx(row)) for row in rows[:count]))
        assert "no longer has" not in quickly("ingest", log).err


@pytest.mark.parametrize("is_remade", [False, True])
def test_a_tables_deletes_are_followed_after_it_is_read_again_with_other_tags(quickly, tmp_path, is_remade):
    write_deltalake(table := tmp_path / "t", answers(2))
    quickly("ingest", table)
    quickly("ingest", table, f"--set=input.catalog={write(tmp_path / 'tags.csv', 'item_id,skills', 'q,sums')}")
    if is_remade:
        shutil.rmtree(table)
        write_deltalake(table, answers(2))
    quickly(*(["ingest"] if is_remade else ["backfill", "--keep-existing", "--course=default"]), table)
    DeltaTable(table).delete("learner_id = 'kid0'")
    quickly("ingest", table)
    assert events(tmp_path) == ["kid1"]


def test_a_table_that_is_restored_after_a_backfill_is_read_again(quickly, tmp_path):
    write_deltalake(table := tmp_path / "t", answers(2))
    quickly("ingest", table)
    shutil.copytree(table, tmp_path / "backup")
    DeltaTable(table).delete("learner_id = 'kid0'")
    quickly("backfill", table, "--course=default")
    shutil.rmtree(table)
    quickly("ingest", shutil.copytree(tmp_path / "backup", table))
    assert events(tmp_path) == ["kid0", "kid1"]


def test_a_remade_tables_deletes_are_followed_for_rows_that_it_gained_late(quickly, tmp_path):
    for rows, mode in [(answers(2), "error"), (answers(1), "error"), (answers(2)[1:], "append")]:
        if mode == "error":
            shutil.rmtree(tmp_path / "t", ignore_errors=True)
        write_deltalake(tmp_path / "t", rows.reset_index(drop=True), mode=mode)
        quickly("ingest", tmp_path / "t")
    DeltaTable(tmp_path / "t").delete("learner_id = 'kid1'")
    quickly("ingest", tmp_path / "t")
    assert events(tmp_path) == ["kid0"]


def test_a_partition_of_numbers_is_one_course_on_every_night(quickly, tmp_path):
    for order in (1, 2):
        rows = answers(1, course_id=7.0, order=order)
        write_deltalake(tmp_path / "t", rows, mode="append", partition_by=["course_id"])
        quickly("ingest", tmp_path / "t")
    assert events(tmp_path, "course_id") == ["7.0", "7.0"]


@pytest.mark.parametrize("command", [["ingest"], ["backfill", "--course=default", "--keep-existing"]])
def test_chosen_answers_do_not_double_under_another_zone_and_key(quickly, tmp_path, command):
    log = write(tmp_path / "a.csv", "user,item,response,time", *(f"a,q,A,2025-03-0{day} 10:00" for day in (1, 2, 3)))
    for key in "AB":
        catalog = write(tmp_path / "keys.csv", "item_id,correct_answer", f"q,{key}")
        quickly("ingest", log, f"--set=input.catalog={catalog}")
    quickly(*command, log.rename(tmp_path / "b.csv"), "--set=input.time_zone=Asia/Tokyo")
    assert [time.hour for time in events(tmp_path, "timestamp")] == [1, 1, 1]


@pytest.mark.parametrize("command", [["ingest"], ["backfill", "--course=default"]])
def test_the_logs_own_catalog_does_not_undo_a_later_one(quickly, tmp_path, command):
    logs = write(tmp_path / "logs" / "a.csv", HEADER, "a,q1,1,2025-03-01").parent
    write(logs / "questions.csv", "question_id,bundle_id,explanation_id,correct_answer,part,tags", "q1,b1,e1,a,1,7")
    quickly(*command, logs)
    assert events(tmp_path, "skills") == ["7"]
    quickly("ingest", logs / "a.csv", f"--set=input.catalog={write(tmp_path / 'c.csv', 'item_id,skills', 'q1,sums')}")
    quickly("backfill", logs, "--course=default")
    assert events(tmp_path, "skills") == ["sums"]


def test_a_rollback_names_the_settings_that_it_forgets(quickly, tmp_path):
    quickly("ingest", write(tmp_path / "a.csv", HEADER, ROWS[0]))
    quickly("ingest", write(tmp_path / "b.csv", HEADER, ROWS[1]), "--set=input.correct_threshold=0.8")
    assert "b.csv: it was read with input.correct_threshold=0.8" in quickly("rollback", "--to=1").err


def test_a_conflicting_row_does_not_let_an_old_line_undo_another_files_correction(quickly, tmp_path):
    header, apply = f"event_id,course_id,{HEADER}", ["--set=clean.changed_rows=apply", "--set=clean.max_reject_share=1"]
    lines = ["e1,art,a,q,0,2025-03-01"]
    quickly("ingest", log := write(tmp_path / "a.csv", header, *lines), *apply)
    quickly("ingest", write(tmp_path / "b.csv", header, "e1,art,a,q,1,2025-03-01"), *apply)
    for line in ("e1,music,a,q,0,2025-03-02", "e1,music,a,q,1,2025-03-03"):
        lines.append(line)
        quickly("ingest", write(log, header, *lines), *apply)
    assert events(tmp_path, "score") == [1]
