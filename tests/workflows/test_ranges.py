"""A backfill's range, among logs that reach far beyond it."""

import json
import os
import shutil
from unittest.mock import Mock

import pytest

from tests.helpers import read_table, write
from tests.lives.logs import FIRST_DAY, as_caliper, as_xapi
from tests.lives.reference import DAY, Row

HEADER = "learner_id,course_id,item_id,correct,timestamp,duration"
DAYS = ["--from=2025-03-04", "--to=2025-03-05"]


def rows(day, correct=1, course="art"):
    return [f"kid{n},{course},q,{correct},2025-03-{day:02}T10:00,30" for n in range(3)]


@pytest.fixture
def logs(quickly, tmp_path):
    for day in range(1, 13):
        write(tmp_path / "logs" / f"{day:02}.csv", HEADER, *rows(day))
    quickly("ingest", tmp_path / "logs")
    return tmp_path / "logs"


def test_rows_outside_it_do_not_make_up_for_its_rejects(quickly, logs, tmp_path):
    write(logs / "05.csv", HEADER, *rows(5, correct="richtig"))
    assert "3 of 6 rows were rejected" in quickly("backfill", logs, *DAYS, status=2).err
    assert len(read_table(tmp_path / "w", "events")) == 36
    warned = quickly("backfill", logs, *DAYS, "--dry-run", "--set=clean.max_reject_share=0.5").err
    assert "3 rows of the range are rejected" in warned


@pytest.mark.parametrize("left", [[], ["kid0,art,q,1,,30"]])
def test_a_file_that_has_lost_its_rows_or_times_is_named(quickly, logs, left):
    write(logs / "05.csv", HEADER, *left)
    assert "05.csv: no row is usable" in quickly("backfill", logs, *DAYS, "--dry-run").err


def test_a_course_that_has_left_only_these_days_is_named_and_can_be_removed(quickly, logs, tmp_path):
    for day in (4, 5):
        write(logs / f"0{day}.csv", HEADER, *rows(day, course="music"))
    assert "the course 'art', and no longer have it" in quickly("backfill", logs, *DAYS).err
    quickly("backfill", logs, *DAYS, "--course=art")
    assert read_table(tmp_path / "w", "events").course_id.value_counts().to_dict() == {"art": 30, "music": 6}


def test_files_that_only_take_its_settings_are_named(quickly, logs):
    warned = quickly("backfill", logs, *DAYS, "--dry-run", "--set=input.duration_unit=minutes").err
    assert "02.csv and 8 more: no row is in the range" in warned


def test_rows_that_it_removed_are_warned_of_when_a_later_export_brings_them_back(quickly, tmp_path):
    for last in (3, 4):
        quickly("ingest", write(tmp_path / f"to-{last}.csv", HEADER, *rows(4), *rows(last + 2)))
    quickly("backfill", write(tmp_path / "mended.csv", HEADER, rows(4)[1]), "--from=2025-03-04", "--to=2025-03-04")
    assert "come back" in quickly("ingest", write(tmp_path / "to-9.csv", HEADER, *rows(4), *rows(9))).err


def test_a_file_in_a_renamed_folder_of_a_course_is_warned_of(quickly, tmp_path):
    for course in ("art", "arts"):
        file = write(
            tmp_path / f"course_id={course}" / "a.csv", "learner_id,item_id,correct,timestamp", "a,q,1,2025-03-04"
        )
        warned = quickly("ingest", file).err
    assert "its folders give it other columns" in warned


def test_rejects_that_have_lost_their_times_are_named(quickly, logs):
    write(logs / "05.csv", HEADER, rows(5)[0], "kid1,art,q,1,########,30")
    write(logs / "untimed.csv", "learner_id,item_id,correct", "a,q,1")
    quickly("ingest", logs / "untimed.csv")
    warned = quickly("backfill", logs, *DAYS, "--dry-run").err
    assert "05.csv: 1 rejected rows have no sure time" in warned and "untimed.csv" not in warned


def test_a_dry_run_names_the_other_files_whose_events_would_go(quickly, logs):
    assert "05.csv are changed or removed" in quickly("backfill", logs / "04.csv", *DAYS, "--dry-run").err


def test_the_days_that_it_empties_are_named(quickly, tmp_path):
    for day in (3, 4, 5):
        quickly("ingest", log := write(tmp_path / "today.csv", HEADER, *rows(day), *rows(day, course=f"of{day}")))
    warned = quickly("backfill", log, *DAYS, "--dry-run").err
    assert "3 stored events lie where these logs have nothing for their course: 2025-03-04." in warned
    assert "Warning" not in quickly("backfill", log, *DAYS, "--dry-run", "--keep-existing").err


def test_a_file_that_takes_new_settings_only_in_part_is_named(quickly, tmp_path):
    quickly("ingest", log := write(tmp_path / "log.csv", HEADER, *rows(3), *rows(4)))
    given, warning = ["backfill", log, "--dry-run", "--set=input.correct_threshold=0.7"], "its rows outside the range"
    assert warning in quickly(*given, *DAYS).err
    assert warning not in quickly(*given, "--course=art").err


def test_a_file_that_is_restored_after_it_is_read_again(quickly, logs, tmp_path):
    shutil.copy2(logs / "05.csv", tmp_path / "backup")
    write(logs / "05.csv", HEADER, *rows(5)[:1])
    quickly("backfill", logs, *DAYS)
    shutil.copy2(tmp_path / "backup", logs / "05.csv")
    assert "Reading 1 new or changed file" in quickly("ingest", logs).err
    assert len(read_table(tmp_path / "w", "events")) == 36


def test_a_rollback_and_a_vacuum_know_its_steps_for_one_backfill(quickly, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.workflows.maintain.KEPT_BY_A_VACUUM", 2)
    quickly("ingest", log := write(tmp_path / "log.csv", HEADER, *rows(4, ""), *rows(5, "")))
    quickly("backfill", write(log, HEADER, *rows(4, "")[:2], *rows(5, "")[:2]), *DAYS, "--set=backfill.step_events=1")
    quickly("vacuum")
    warned = quickly("rollback", "--to=2").err
    assert "step 1 of 2 of a backfill" in warned and "roll back to run 1" in warned
    assert "Warning" not in quickly("rollback", "--to=3").err + quickly("rollback", "--to=1").err


def test_a_day_whose_events_only_move_to_another_zone_is_not_named(quickly, tmp_path):
    quickly("ingest", log := write(tmp_path / "log.csv", HEADER, "a,art,q,1,2025-03-04T20:00,30"))
    given = ["--from=2025-03-01", "--dry-run", "--set=input.time_zone=Asia/Tokyo"]
    assert "stored events lie" not in quickly("backfill", log, *given).err


def test_a_rollback_to_a_backfills_last_step_is_not_partway(quickly, tmp_path):
    quickly("backfill", write(tmp_path / "log.csv", HEADER, *rows(4)), *DAYS, "--set=model=bkt")
    assert "of a backfill" not in quickly("rollback", "--to=1").err


SHAPES = {
    "learner_id,timestamp,item_id,correct": "q,1",
    "learner_id,timestamp,item_id,response,correct_answer": "q,A,B",
    "learner_id,timestamp,Q1,Q2,Q3": "1,0,0",
}


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("header", SHAPES)
def test_a_new_zone_moves_answers_of_any_shape_across_its_edges(quickly, tmp_path, header, zone):
    times = [f"2025-03-0{day}T{hour}:00:01" for day in range(3, 7) for hour in ("01", "12", "23")]
    log = write(tmp_path / "a.csv", header, *(f"kid{n % 7},{time},{SHAPES[header]}" for n, time in enumerate(times)))
    quickly("ingest", log, "--set=input.questions=Q*" if "Q1" in header else "--set=input.format=csv")
    before = read_table(tmp_path / "w", "events")
    quickly("backfill", log, *DAYS, f"--set=input.time_zone={zone}")
    after = read_table(tmp_path / "w", "events")
    assert sorted(after.learner_id + after.item_id) == sorted(before.learner_id + before.item_id)
    assert set(after.timestamp) != set(before.timestamp)


def test_a_row_whose_id_is_anothers_outside_it_is_named(quickly, tmp_path):
    quickly("ingest", write(tmp_path / "a.csv", f"event_id,{HEADER}", f"e,{rows(1)[0]}"))
    write(tmp_path / "a.csv", f"event_id,{HEADER}", f"e,{rows(4)[1]}")
    assert "belongs to another" in quickly("backfill", tmp_path / "a.csv", *DAYS, "--set=clean.max_reject_share=1").err


def test_rows_that_have_lost_their_times_are_named(quickly, logs):
    write(logs / "05.csv", HEADER, *rows(5)[:2], "kid2,art,q,1,,30")
    assert "05.csv: 1 rejected rows have no sure time" in quickly("backfill", logs, *DAYS, "--dry-run").err


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_a_learner_whom_a_lower_limit_turns_away_is_warned_of(quickly, logs, flags):
    warned = quickly("backfill", logs, *DAYS, *flags, "--set=limits.learner_events=5").err
    assert "6 rows are rejected because their learner would pass limits.learner_events" in warned


def test_a_dry_run_warns_of_a_remembered_setting_that_would_change(quickly, logs):
    warned = quickly("backfill", logs, *DAYS, "--dry-run", "--set=input.time_zone=Asia/Tokyo").err
    assert "input.time_zone changes from UTC to Asia/Tokyo" in warned


@pytest.mark.parametrize("flags", [[], ["--keep-existing"]])
@pytest.mark.parametrize("zone", ["Asia/Dubai", "America/Lima"])
@pytest.mark.parametrize("has_rival", [False, True])
def test_an_event_that_a_new_zone_moves_to_another_step_stays(quickly, tmp_path, has_rival, zone, flags):
    header, times = f"event_id,{HEADER}", [f"2025-03-0{day}T{hour}:20" for day in (3, 4, 5) for hour in ("00", "23")]
    if has_rival:
        quickly("ingest", write(tmp_path / "first.csv", header, "e1,a,art,q,1,2025-03-01T10:00,30"))
    log = write(tmp_path / "log.csv", header, *(f"e{n},a,art,q,1,{time},30" for n, time in enumerate(times)))
    flags = [*flags, "--set=backfill.step_events=1", f"--set=input.time_zone={zone}", "--set=clean.changed_rows=apply"]
    quickly("ingest", log, "--set=clean.changed_rows=apply")
    quickly("backfill", log, "--course=art", *flags)
    stored = read_table(tmp_path / "w", "events").timestamp.dt.tz_convert(zone).dt.strftime("%Y-%m-%dT%H:%M")
    assert sorted(stored) == times


def test_a_cut_between_two_steps_never_parts_the_rows_of_one_id(quickly, tmp_path):
    days = [("e1", 5), ("e1", 3), ("e2", 1), ("e3", 4), ("e4", 6)]
    rows = [f"{name},a,art,q,1,2025-03-0{day}T10:00,30" for name, day in days]
    quickly("ingest", write(tmp_path / "logs" / "a.csv", f"event_id,{HEADER}", rows[0]))
    for name in ("a.csv", "b.csv"):
        logs = write(tmp_path / "logs" / name, f"event_id,{HEADER}", *rows).parent
    flags = ["--course=art", "--keep-existing", "--set=clean.changed_rows=apply", "--set=backfill.step_events=1"]
    assert "step 3 of 3" in quickly("backfill", logs, *flags).err
    assert sorted(read_table(tmp_path / "w", "events").timestamp.dt.day) == [1, 3, 4, 6]


def test_the_same_command_finishes_a_backfill_that_was_killed_after_emptying_its_course(quickly, tmp_path, monkeypatch):
    quickly("ingest", log := write(tmp_path / "log.csv", HEADER, *rows(4), *rows(4, course="music")))
    write(log, HEADER, *rows(4, course="music"))
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.workflows.steps.fitting.fit", Mock(side_effect=KeyboardInterrupt))
        assert "are published: all its days" in quickly("backfill", log, "--course=art", status=1).err
    assert set(read_table(tmp_path / "w", "events").course_id) == {"music"}
    quickly("backfill", log, "--course=art")
    assert len(read_table(tmp_path / "w", "predictions")) == 3


def test_a_step_that_fails_says_which_days_are_published(quickly, tmp_path):
    rivals = [f"{row},shared" for row in rows(6)]
    log = write(tmp_path / "log.csv", f"{HEADER},event_id", *(f"{row},{n}" for n, row in enumerate(rows(4))), *rivals)
    said = quickly("backfill", log, "--course=art", "--set=backfill.step_events=1", status=2).err
    assert "its earlier steps are published: the days up to 2025-03-05" in said
    assert len(read_table(tmp_path / "w", "events")) == 3


def test_the_same_command_applies_a_file_that_changed_but_kept_its_size_and_time(quickly, tmp_path):
    quickly("run", log := write(tmp_path / "log.csv", HEADER, *rows(3, correct=0), *rows(4), *rows(5)))
    for correct in (0, 1):
        write(log, HEADER, *rows(3, correct=0), *rows(4, correct), *rows(5))
        os.utime(log, (1e9, 1e9))
        quickly("backfill", log, *DAYS)
        assert read_table(tmp_path / "w", "events").correct.sum() == 3 + 3 * correct


def test_the_same_command_applies_a_new_order_of_two_corrections(quickly, tmp_path):
    others = [f"{row},{n}" for n, row in enumerate(rows(5, correct=0))]
    for marks in [(0, 1), (1, 0), (0, 1)]:
        versions = [f"{rows(4, mark)[0]},one" for mark in marks]
        os.utime(log := write(tmp_path / "log.csv", f"{HEADER},event_id", *others, *versions), (1e9, 1e9))
        quickly("backfill", log, *DAYS, "--set=clean.changed_rows=apply")
        assert read_table(tmp_path / "w", "events").correct.sum() == marks[-1]


def test_the_same_command_applies_a_void_that_names_another_statement(quickly, tmp_path):
    answers = [Row(f"kid{n}", "q", FIRST_DAY * DAY, n % 2, own_id=f"e{n}", verb="answered") for n in range(6)]
    for n in range(3):
        void = Row("teacher", "q", FIRST_DAY * DAY, own_id=f"e{n}", role="void")
        log = write(tmp_path / "log.jsonl", *(json.dumps(as_xapi(row)) for row in [*answers, void]))
        os.utime(log, (1e9, 1e9))
        quickly("backfill", log, "--course=default")
        assert f"e{n}" not in set(read_table(tmp_path / "w", "events").event_id)


def test_an_attempts_grade_from_after_it_stays_although_its_file_is_not_given(quickly, tmp_path):
    def graded(score, days_later):
        row = Row("kid", "q", FIRST_DAY * DAY, score, own_id="attempt", graded=(FIRST_DAY + days_later) * DAY)
        return write(tmp_path / f"{days_later}.jsonl", json.dumps(as_caliper(row)))

    quickly("ingest", first := graded(0, 0), graded(1, 5))
    quickly("backfill", first, "--from=2025-03-01", "--to=2025-03-02")
    assert list(read_table(tmp_path / "w", "events").score) == [1]
