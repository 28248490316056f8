"""A command that is given no settings goes on as the earlier ones did."""

import json

import pandas as pd
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.warehouse import settings
from pipeline.warehouse.store import Warehouse
from tests.helpers import QUICK_FIT, assert_same_tables, read_table, write

HEADER = "learner_id,item_id,correct,timestamp,secs"
ROWS = [f"kid{kid},q{n},0.{6 * (n % 2)},2025-03-03 23:{20 * n:02},9" for kid in range(2) for n in range(3)]
LATER = [row.replace("03-03", "03-04") for row in ROWS]
NIGHTLY = ["--set=input.time_zone=America/Lima", "--set=sessions.idle_minutes=10", "--set=input.columns.duration=secs"]
NIGHTLY += ["--set=input.correct_threshold=0.7"]


def events(tmp_path):
    return read_table(tmp_path / "w", "events")


def test_leaving_out_the_settings_once_changes_nothing(quickly, learntrace, tmp_path):
    logs = write(tmp_path / "logs" / "a.csv", HEADER, *ROWS[:4]).parent
    quickly("run", logs, *NIGHTLY)
    write(logs / "a.csv", HEADER, *ROWS)
    write(logs / "b.csv", HEADER, *LATER)
    assert "input.columns.duration=secs" in quickly("run", logs).err
    learntrace("run", logs, "--warehouse", tmp_path / "fresh", *NIGHTLY, *QUICK_FIT)
    assert_same_tables(tmp_path / "w", tmp_path / "fresh", ["events", "sessions", "engagement"])
    assert "sessions.idle_minutes=10" in quickly("status").out


def test_what_describes_one_file_or_one_run_is_not_passed_on(quickly, tmp_path):
    header = "learner_id,item_id,score,timestamp"
    quiz = write(tmp_path / "a.csv", header, "a,q,4,2025-03-03", "a,r,?,2025-03-03")
    quickly("ingest", quiz, "--set=input.max_score=5", "--set=clean.max_reject_share=1", "--format=csv")
    quickly("ingest", write(tmp_path / "b.csv", header, "b,q,1,2025-03-03"))
    quickly(
        "ingest", write(tmp_path / "c.jsonl", json.dumps({"user": "c", "item": "q", "correct": 1, "time": 2e9 / 2}))
    )
    assert events(tmp_path).sort_values("learner_id").score.tolist() == [0.8, 1, 1]
    quickly("ingest", write(tmp_path / "d.csv", header, "d,q,?,2025-03-03"), status=2)


@pytest.mark.parametrize("name", ["a.csv", "renamed.csv"])
@pytest.mark.parametrize("setting", ["input.time_zone=Asia/Tokyo", "input.columns.learner_id=secs"])
def test_a_file_that_comes_again_under_other_settings_takes_its_own_place(quickly, learntrace, tmp_path, name, setting):
    first = write(tmp_path / "logs" / "a.csv", HEADER, *ROWS)
    quickly("ingest", first.parent)
    first.unlink()
    again = write(first.with_name(name), HEADER, *ROWS, *LATER)
    assert "take the place of" in quickly("ingest", again, f"--set={setting}").err
    learntrace("ingest", again, "--warehouse", tmp_path / "fresh", f"--set={setting}")
    assert_same_tables(tmp_path / "w", tmp_path / "fresh", ["events"])


def test_a_change_is_announced_and_cuts_the_whole_history_anew(quickly, learntrace, tmp_path):
    log = write(tmp_path / "a.csv", HEADER, *(row.replace(",9", "Z,9") for row in ROWS))
    quickly("run", log)
    changes = ["--set=sessions.idle_minutes=10", "--set=input.time_zone=Asia/Tokyo"]
    shown = quickly("run", log, *changes).err
    assert "sessions.idle_minutes changes from 30 to 10" in shown and "counted anew" in shown
    learntrace("run", log, "--warehouse", tmp_path / "fresh", *changes, *QUICK_FIT)
    assert_same_tables(tmp_path / "w", tmp_path / "fresh", ["events", "sessions", "episodes", "engagement"])
    assert set(read_table(tmp_path / "w", "trajectories").session_id) == set(events(tmp_path).session_id)
    assert "Nothing new" in quickly("run", log).out
    assert "goes back to 30" in quickly("rollback", "--to", 1).err


def test_what_is_kept_holds_through_any_command(quickly, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.warehouse.maintenance.vacuum.KEPT_RUNS", 1)
    monkeypatch.setattr("pipeline.workflows.maintain.KEPT_BY_A_VACUUM", 1)
    quickly("ingest", write(tmp_path / "a.csv", HEADER, *ROWS))
    quickly("ingest", tmp_path / "a.csv", "--set=upkeep.keep_runs=all")
    quickly("ingest", write(tmp_path / "b.csv", HEADER, *LATER))
    for command in [("rollback", "--to", 1), ("vacuum",), ("rollback", "--to", 3)]:
        quickly(*command)
    assert len(events(tmp_path)) == 12
    assert "changes from all to null" in quickly("compact", "--set=upkeep.keep_runs=null").err


def test_a_refit_that_falls_due_keeps_the_models_settings(quickly, tmp_path):
    quickly("run", write(tmp_path / "a.csv", HEADER, *ROWS), "--model=irt", "--set=irt.parameters=1")
    quickly("run", write(tmp_path / "b.csv", HEADER, *LATER), "--set=refit.every_days=0")
    first, second = (warehouse := Warehouse(str(tmp_path / "w"))).runs()
    assert second["model_id"] != first["model_id"]
    assert warehouse.model(second["model_id"]).model.config.irt.parameters == 1


def test_a_later_catalog_changes_only_the_columns_that_it_has(quickly, tmp_path):
    catalogs = [("item_id,skills", "q0,sums", "q1,sums"), ("item_id,title", "q0,Add"), ("item_id,skills", "q1,")]
    for day, lines in enumerate(catalogs, 1):
        log = write(tmp_path / f"{day}.csv", HEADER, *(f"a,q{n},1,2025-03-0{day},9" for n in range(2)))
        quickly("ingest", log, f"--set=input.catalog={write(tmp_path / 'catalog.csv', *lines)}")
    assert events(tmp_path).sort_values("position").skills.tolist() == ["sums"] * 5 + [None]


@pytest.mark.slow
def test_each_dataframe_is_read_by_its_own_settings(spark, tmp_path):
    for learner, given in [("a", {"input.max_score": 4}), ("b", {})]:
        log = pd.DataFrame({"learner_id": [learner], "item_id": "q", "score": 1, "order": 1})
        api.run(spark.createDataFrame(log), tmp_path / "w", settings=given | {"fit.max_iterations": 1})
    assert sorted(events(tmp_path).score) == [0.25, 1]


def test_each_feed_keeps_its_zone_and_its_columns(quickly, tmp_path):
    feeds = {"ученик": "Asia/Tokyo", "学生": "America/Lima"}
    for day in (1, 2):
        for number, (column, zone) in enumerate(feeds.items()):
            log = write(
                tmp_path / column / f"{day}.csv", f"{column},item_id,correct,time", f"{number},q,1,2025-03-0{day}"
            )
            given = [f"--set=input.columns.learner_id={column}", f"--set=input.time_zone={zone}"]
            quickly("ingest", log, *(given if day == 1 else ["--format=csv"]))
    assert sorted(events(tmp_path).timestamp.dt.hour) == [5, 5, 15, 15]


def test_a_catalog_is_taken_in_on_a_night_with_no_new_file(quickly, tmp_path):
    quickly("ingest", log := write(tmp_path / "a.csv", HEADER, *ROWS))
    quickly("ingest", log, f"--set=input.catalog={write(tmp_path / 'tags.csv', 'item_id,skills', 'q0,sums')}")
    quickly("backfill", log, "--course=default")
    assert set(events(tmp_path).skills) == {"sums", None}


def test_one_more_setting_leaves_the_others_and_a_new_header_says_that_it_ends_them(quickly, tmp_path):
    quickly("ingest", write(tmp_path / "a.csv", HEADER, *ROWS), "--set=input.correct_threshold=0.7")
    quickly("ingest", write(tmp_path / "b.csv", HEADER, *LATER), "--set=input.date_order=dmy")
    assert not events(tmp_path).correct.any()
    wider = write(tmp_path / "c.csv", f"{HEADER},device", "a,q,0.6,2025-03-09,9,phone")
    assert "not read with their input.date_order=dmy and input.correct_threshold=0.7" in quickly("ingest", wider).err


def test_files_that_share_their_titles_are_not_one_file(quickly, tmp_path):
    above = ["School", "Results", "learner_id,item_id,score,timestamp"]
    quickly("ingest", write(tmp_path / "a.csv", *above, "a,q,8,2025-03-03"), "--set=input.max_score=10")
    assert "max_score" in quickly("ingest", write(tmp_path / "b.csv", *above, "a,r,4,2025-03-04"), status=2).err


@pytest.mark.parametrize(("once", "in_force"), [(1, None), (30, 30), ("all", "all")])
def test_of_an_earlier_releases_values_for_what_is_kept_the_safer_holds(once, in_force):
    configs = [Config().changed({"upkeep.keep_runs": once}), Config()]
    runs = [{"format_version": 3, "rows_read": 1, "config": config.as_json()} for config in configs]
    assert settings.in_force(runs)["upkeep.keep_runs"] == in_force


@pytest.mark.parametrize("folder", ["{feed}/2025-03-0{day}", "2025-03-0{day}/{feed}"])
def test_a_feed_keeps_its_settings_in_dated_folders_and_a_new_feed_is_warned_of(quickly, tmp_path, folder):
    def night(feed, day, *settings, header=HEADER):
        rows = [f"{feed},q,0.6,2025-03-0{day} 10:00,9"]
        file = write(tmp_path / "logs" / folder.format(feed=feed, day=day) / "x.csv", header, *rows)
        return quickly("ingest", file, *settings).err

    night("strict", 1, "--set=input.correct_threshold=0.8", "--set=input.time_zone=America/Lima")
    night("lax", 1, "--set=input.correct_threshold=0.5", "--set=input.time_zone=UTC")
    night("strict", 2)
    assert "not read with their input.correct_threshold=0.8" in night("strict", 3, header=HEADER + "2")
    assert "is like it and has other settings" in night("new", 1)
    strict = events(tmp_path).query("learner_id == 'strict'").sort_values("position")
    assert (list(strict.correct), set(strict.timestamp.dt.hour)) == ([0, 0, 1], {15})


CORRECTING = "--set=clean.changed_rows=apply"
NAMED = "event_id,learner_id,item_id,correct,timestamp"


def test_a_rotated_log_keeps_its_place_and_takes_its_rejects_along(quickly, tmp_path):
    def day(number):
        return [f"e{number}{n},kid{n},q,0,2025-03-0{number} 10:00" for n in range(20)]

    live = write(tmp_path / "logs" / "app.csv", NAMED, *day(1), "broken")
    quickly("ingest", live.parent, CORRECTING)
    write(live.with_name("app.1.csv"), NAMED, *day(1), "broken", "x,kid,r,0,2025-03-01 23:00")
    write(live, NAMED, *day(2), "x,kid,r,1,2025-03-01 23:00", "e10,kid0,q,1,2025-03-01 10:00")
    for command in (["ingest"], ["backfill", "--from=2025-03-01"]):
        quickly(*command, live.parent, CORRECTING)
        assert set(events(tmp_path).query("correct == 1").event_id) == {"x", "e10"}
        assert list(read_table(tmp_path / "w", "rejects").source) == [str(live.with_name("app.1.csv"))]


def test_a_large_export_is_no_copy_for_beginning_alike(quickly, tmp_path):
    rows = [f"e{n},kid{n % 9},q{'.' * 900},0,2025-03-01 10:00" for n in range(900)]
    quickly("ingest", write(tmp_path / "logs" / "1.csv", NAMED, *rows), CORRECTING)
    write(tmp_path / "logs" / "2.csv", NAMED, rows[450].replace(",0,", ",0.5,"))
    write(tmp_path / "logs" / "3.csv", NAMED, *rows[:450], rows[450].replace(",0,", ",1,"), *rows[451:])
    quickly("ingest", tmp_path / "logs", CORRECTING)
    assert events(tmp_path).score.sum() == 1


@pytest.mark.parametrize(
    "setting", ["input.leave_out=[kid0]", "input.missing=[0.6]", "input.ignore=[secs]", "clean.earliest=2025-03-03"]
)
def test_a_feed_keeps_a_setting_of_any_type_through_a_quiet_day(quickly, learntrace, tmp_path, setting):
    logs, flags = write(tmp_path / "logs" / "1.csv", HEADER).parent, ["--set=clean.max_reject_share=1"]
    quickly("ingest", write(logs / "2.csv", HEADER, "a,q,1,2025-03-03,1").parent)
    write(logs / "3.csv", HEADER, *ROWS)
    quickly("ingest", logs, f"--set={setting}")
    quickly("ingest", write(logs / "4.csv", HEADER).parent)
    quickly("ingest", write(logs / "4.csv", HEADER, *LATER, "b,q,1,2000-01-01,1").parent, *flags)
    learntrace("ingest", logs, "--warehouse", tmp_path / "fresh", f"--set={setting}", *flags)
    assert_same_tables(tmp_path / "w", tmp_path / "fresh", ["events"])


def test_a_setting_that_does_not_reach_an_unchanged_file_is_warned_of(quickly, tmp_path):
    logs, setting = write(tmp_path / "logs" / "1.csv", HEADER, *ROWS).parent, "--set=input.leave_out=kid0"
    quickly("ingest", logs)
    assert "1.csv: it has not changed" in quickly("ingest", logs, setting).err
    assert "1.csv: it has not changed" in quickly("ingest", write(logs / "2.csv", HEADER, *LATER).parent, setting).err
    assert "not changed" not in quickly("ingest", write(logs / "3.csv", HEADER, LATER[-1]).parent, setting).err


def test_a_renamed_file_whose_zone_a_backfill_mends_in_part_does_not_double(quickly, tmp_path):
    log = write(tmp_path / "logs" / "a.csv", HEADER, *ROWS, *LATER)
    quickly("ingest", log.parent)
    log.rename(log.with_name("b.csv"))
    quickly("backfill", log.parent, "--from=2025-03-03", "--to=2025-03-03", "--set=input.time_zone=Europe/Paris")
    quickly("ingest", log.parent)
    assert events(tmp_path).timestamp.dt.hour.tolist() == [22] * 12


def test_a_feed_keeps_the_order_of_day_and_month_that_its_dates_showed(quickly, tmp_path):
    logs = write(tmp_path / "logs" / "uk" / "a.csv", HEADER, "a,q,1,03/04/2025 10:00,9").parents[1]
    write(logs / "uk" / "b.csv", HEADER, "b,q,1,25/03/2025 10:00,9")
    quickly("ingest", logs)
    write(logs / "uk" / "a.csv", HEADER, "a,q,1,03/04/2025 10:00,9", "")
    write(logs / "uk" / "c.csv", HEADER, "c,q,1,04/05/2025 10:00,9")
    write(logs / "us" / "d.csv", HEADER, "d,q,1,06/28/2025 10:00,9")
    quickly("ingest", logs)
    assert events(tmp_path).sort_values("learner_id").timestamp.dt.month.tolist() == [4, 3, 5, 6]
    quickly("check", "--logs", logs)


@pytest.mark.parametrize(("setting", "header"), [("max_score=4", HEADER), ("leave_out=staff", HEADER + "onds")])
def test_a_setting_that_a_new_file_goes_without_is_named(quickly, tmp_path, setting, header):
    quickly("ingest", write(tmp_path / "March" / "a.csv", HEADER, *ROWS), f"--set=input.{setting}")
    folder = "March" if header == HEADER else "April"
    warned = quickly("ingest", write(tmp_path / folder / "b.csv", header, *LATER)).err
    assert f"not read with input.{setting.partition('=')[0]}" in warned


@pytest.mark.parametrize("folder", ["{feed}", "2025-03-0{day}/{feed}"])
def test_a_feeds_empty_night_leaves_the_other_its_zone(quickly, tmp_path, folder):
    def night(feed, day, *settings):
        file = tmp_path / "logs" / folder.format(feed=feed, day=day) / f"{day}.csv"
        quickly(
            "ingest", file if file.exists() else write(file, HEADER, f"{feed},q,1,2025-03-0{day} 10:00,9"), *settings
        )

    for day in (1, 2):
        night("school1", day, "--set=input.time_zone=America/Lima")
        night("school2", 1, "--set=input.time_zone=UTC")
    night("school2", 3)
    night("school1", 4)
    assert events(tmp_path).sort_values("learner_id").timestamp.dt.hour.tolist() == [15, 15, 15, 10, 10]


@pytest.mark.parametrize(
    ("setting", "first", "second", "warning"),
    [
        ("input.max_scores={q: 10}", "2025-03-01", "2025-03-02", "not read with input.max_scores"),
        ("input.date_order=null", "03/15/2025", "16/03/2025", "not in the order in which its feed was last read"),
    ],
)
def test_a_file_that_is_read_unlike_its_feed_is_warned_of(quickly, tmp_path, setting, first, second, warning):
    quickly("ingest", write(tmp_path / "1.csv", HEADER, f"a,q,1,{first},9"), f"--set={setting}")
    assert warning in quickly("ingest", write(tmp_path / "2.csv", HEADER, f"a,q,1,{second},9")).err


def test_what_a_mended_catalog_leaves_behind_is_warned_of(quickly, tmp_path):
    log = write(tmp_path / "log.csv", "learner_id,item_id,response,order", "a,q,A,1", "b,q,B,1", "a,r,A,2")
    catalog, header = tmp_path / "items.csv", "item_id,skills,correct_answer"
    given = [f"--set=input.catalog={catalog}", "--set=clean.max_reject_share=1"]
    write(catalog, header, "q,sums,A")
    assert "Warning" not in quickly("ingest", log, *given).err
    write(catalog, header, "q,sums,A")
    assert "has changed" not in quickly("backfill", log, "--course=default", "--dry-run", given[1]).err

    write(catalog, header, "q,products,A", "r,sums,A")
    assert (
        "items.csv has changed since run 1" in quickly("backfill", log, "--course=default", "--dry-run", given[1]).err
    )
    warned = quickly("ingest", log, *given).err
    assert "new tags for 'q'. 2 stored events" in warned and "1 rows that were rejected for want of one" in warned
    assert "Warning" not in quickly("ingest", log, *given).err


def test_a_rollback_names_the_files_and_the_catalog_that_it_forgets(quickly, tmp_path):
    quickly("ingest", log := write(tmp_path / "today.csv", HEADER, *ROWS))
    catalog = write(tmp_path / "items.csv", "item_id,skills", "q,sums")
    quickly("ingest", write(log, HEADER, *LATER), f"--set=input.catalog={catalog}")
    warned = quickly("rollback", "--to=1").err
    assert "today.csv: what was read there after run 1" in warned and "the catalog goes back" in warned


@pytest.mark.parametrize("tag", ["products", ""])
@pytest.mark.parametrize(("since", "is_partial"), [("2025-03-01", False), ("2025-03-02", True)])
def test_a_backfill_says_what_its_catalog_leaves_on_other_days(quickly, tmp_path, tag, since, is_partial):
    rows = [f"a,{item},A,2025-03-0{day}" for day in (1, 2) for item in "qr"]
    log = write(tmp_path / "log.csv", "learner_id,item_id,response,timestamp", *rows)
    catalog = write(tmp_path / "items.csv", header := "item_id,skills,correct_answer", "q,sums,A")
    quickly("ingest", log, given := f"--set=input.catalog={catalog}", "--set=clean.max_reject_share=1")
    write(catalog, header, f"q,{tag},A", "r,sums,A")
    warned = quickly("backfill", log, f"--from={since}", given).err
    assert ("new tags for 'q'. 1 stored events" in warned) == is_partial
    assert ("rows that were rejected for want of one" in warned) == is_partial


@pytest.mark.parametrize("flags", [[], ["--keep-existing"]])
def test_a_reading_that_was_given_up_takes_back_no_sound_row_that_looks_like_its_own(quickly, tmp_path, flags):
    """Read in UTC, the first row is the second as it is read in Paris."""
    log = write(tmp_path / "a.csv", HEADER, "a,q,1,2025-03-01 23:30:05,9", "a,q,1,2025-03-02 00:30:05,9")
    quickly("ingest", log)
    quickly("backfill", log, "--from=2025-02-28", "--to=2025-03-03", "--set=input.time_zone=Europe/Paris")
    quickly("backfill", log, "--from=2025-03-01", "--to=2025-03-01", *flags)
    assert sorted(events(tmp_path).timestamp.dt.hour) == [22, 23]


def test_a_reading_that_was_given_up_undoes_no_later_regrade(quickly, tmp_path):
    header, row = "event_id,learner_id,item_id,score,timestamp", "e1,a,q,{},2025-03-01T10:00:07"
    log = write(tmp_path / "a.csv", header, row.format(5))
    quickly("ingest", log, "--set=input.max_score=5")
    quickly("backfill", log, "--course=default", "--set=input.max_score=10")
    regrade = write(tmp_path / "b.csv", header, row.format(10))
    quickly("ingest", regrade, "--set=input.max_score=10", "--set=clean.changed_rows=apply")
    quickly("ingest", write(log, header, row.format(5), "e2,a,r,7,2025-03-02T10:00:07"))
    assert events(tmp_path).sort_values("event_id").score.tolist() == [1, 0.7]


def test_an_account_that_a_backfill_leaves_out_goes_with_its_regraded_versions(quickly, tmp_path):
    header, rows = "event_id,learner_id,item_id,correct,timestamp", ["e1,a,q,1,2025-03-01", "e2,b,q,1,2025-03-01"]
    quickly("ingest", log := write(tmp_path / "a.csv", header, *rows))
    quickly("ingest", write(log, header, rows[0], "e2,b,q,0,2025-03-01 00:00"), "--set=clean.changed_rows=apply")
    quickly("backfill", log, "--course=default", "--keep-existing", "--set=input.leave_out=[b]")
    assert list(events(tmp_path).learner_id) == ["a"]


def test_a_copy_of_an_overwritten_file_in_a_new_zone_is_warned_of(quickly, tmp_path):
    for rows in (ROWS, LATER):
        quickly("ingest", write(tmp_path / "today.csv", HEADER, *rows), "--set=input.time_zone=UTC")
    copy = write(tmp_path / "kept" / "monday.csv", HEADER, *ROWS)
    flags = ["--course=default", "--keep-existing", "--set=input.time_zone=Europe/Paris"]
    assert "they count again" in quickly("backfill", copy, *flags).err
