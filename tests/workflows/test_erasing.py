import hashlib
import json
import shutil

import pytest

from pipeline.reading import pseudonyms
from tests.helpers import CURRENT, assert_same_tables, read_table, write
from tests.reading.test_formats import statement
from tests.workflows.test_upkeep import ANY_REJECTS, files_mentioning

HEADER = "learner_id,item_id,correct,timestamp,attempt"
ADDRESS = "Ann@school.example"
DIGEST = hashlib.sha1(f"mailto:{ADDRESS}".encode()).hexdigest()
ANSWERS = [f"kid{n},q{item},{(n + item) % 2},2025-03-0{item + 1}T10:00,1" for n in range(6) for item in range(4)]
ACCOUNT = {"account": {"homePage": "https://school.example/", "name": "annie"}}


def statements(path, *actors):
    """One of each, and then one of each that is cut short."""
    lines = [json.dumps({"actor": actor} | statement(actor=actor)) for actor in actors]
    return write(path, *lines, *(line[:-20] for line in lines))


@pytest.mark.parametrize(
    ("actor", "given"),
    [
        ({"mbox": f"mailto:{ADDRESS}"}, "Ann@SCHOOL.example"),
        ({"mbox": f"mailto:{ADDRESS}"}, DIGEST.upper()),
        ({"mbox_sha1sum": DIGEST}, f"mailto:{ADDRESS}"),
        (ACCOUNT, "https://school.example#annie"),
        (ACCOUNT, "annie"),
    ],
)
def test_a_learner_is_erased_by_any_spelling_of_their_id(quickly, tmp_path, actor, given):
    log = statements(tmp_path / "a.jsonl", actor, {"mbox": "mailto:other@school.example"})
    quickly("ingest", log, ANY_REJECTS)
    assert "Erased      1 events" in quickly("erase", "--learner", given).out
    quickly("ingest", log.rename(tmp_path / "b.jsonl"), ANY_REJECTS)
    assert len(read_table(tmp_path / "w", "events")) == 1
    assert ["other@" in raw for raw in read_table(tmp_path / "w", "rejects").raw] == [True]


def test_a_name_that_two_accounts_have_erases_neither(quickly, tmp_path):
    other = {"account": {"homePage": "https://other.example", "name": "annie"}}
    quickly("ingest", statements(tmp_path / "a.jsonl", ACCOUNT, other), ANY_REJECTS)
    assert "https://other.example#annie" in quickly("erase", "--learner", "annie", status=2).err


def test_other_learners_broken_rows_stay(quickly, tmp_path):
    theirs = ["1,q,?,2025-03-01,1", "1,cut short", "x,annie,cut short"]
    others = ["2,q,1,never,1", "2,q,1", "2,annie,?,2025-03-01,1"]
    log = write(tmp_path / "a.csv", HEADER, "1,q,1,2025-03-01,1", "annie,q,1,2025-03-01,1", *theirs, *others)
    quickly("ingest", log, ANY_REJECTS)
    quickly("erase", "--learner", "1", "annie")
    assert sorted(read_table(tmp_path / "w", "rejects").raw) == sorted([*others[:2], pseudonyms.WITHHELD])
    assert "3 of 8 rows were rejected" in quickly("ingest", log.rename(tmp_path / "b.csv"), status=2).err
    assert not files_mentioning(tmp_path / "w", "annie")


def test_an_id_that_matches_nothing_costs_no_history_and_is_kept_out(quickly, tmp_path):
    for day in (1, 2):
        quickly("ingest", write(tmp_path / f"{day}.csv", HEADER, f"a,q,1,2025-03-0{day},1"), "--set=upkeep.keep_runs=2")
    shown = quickly("erase", "--learner", "nobody")
    assert "'nobody' matches nothing" in shown.err and "Erased      nothing" in shown.out
    quickly("rollback", "--to", 1)
    quickly("ingest", write(tmp_path / "3.csv", HEADER, "nobody,q,1,2025-03-03,1"))
    assert list(read_table(tmp_path / "w", "events").learner_id) == ["a"]


def test_a_learner_whom_only_an_earlier_version_has_is_erased_from_it(quickly, tmp_path):
    for learner in ("stays", "withdrawn"):
        quickly("ingest", write(tmp_path / f"{len(learner)}.csv", HEADER, f"{learner},q,1,2025-03-01,1"))
    quickly("rollback", "--to", 1)
    assert "matches nothing" not in quickly("erase", "--learner", "withdrawn").err
    assert not files_mentioning(tmp_path / "w", "withdrawn")


def test_a_broken_row_is_found_under_a_mapped_key_and_with_a_broken_quote(quickly, tmp_path):
    row = json.dumps({"pupil": 471, "item_id": "q", "correct": 1})
    quickly("ingest", write(tmp_path / "a.jsonl", row, row[:-9]), "--set=input.columns.learner_id=pupil", ANY_REJECTS)
    quickly("ingest", write(tmp_path / "b.csv", HEADER, '"Lee, Ann",q,1,2025-03-01,1', '"Lee, Ann,q,1'), ANY_REJECTS)
    quickly("erase", "--learner", "471", "Lee, Ann")
    assert read_table(tmp_path / "w", "rejects").empty


def test_an_account_with_only_a_broken_statement_is_erased_with_the_file_of_its_name(quickly, tmp_path):
    other, theirs = (json.dumps({"actor": actor} | statement(actor=actor)) for actor in ({"openid": "b"}, ACCOUNT))
    quickly("ingest", write(tmp_path / "annie.jsonl", other, theirs[:-20]), ANY_REJECTS)
    quickly("erase", "--learner", "annie")
    assert not files_mentioning(tmp_path / "w", "annie")


def test_an_account_that_is_named_like_the_erased_id_is_warned_of(quickly, tmp_path):
    plain = write(tmp_path / "a.csv", HEADER, "annie,q,1,2025-03-01,1")
    quickly("ingest", plain, statements(tmp_path / "a.jsonl", ACCOUNT), ANY_REJECTS)
    assert "#annie has that name, and stays" in quickly("erase", "--learner", "annie").err


@pytest.mark.parametrize("learner", ["José Díaz 🙂", "https://school.example/users/554433"])
def test_a_broken_row_goes_however_json_has_escaped_the_id(quickly, tmp_path, learner):
    line = json.dumps({"item_id": "q", "correct": 1, "note": "\ud800", "learner_id": learner}).replace("/", "\\/")
    quickly("ingest", write(tmp_path / "a.jsonl", line, line[:-1]), ANY_REJECTS)
    assert len(read_table(tmp_path / "w", "rejects")) == 1
    quickly("erase", "--learner", learner)
    assert read_table(tmp_path / "w", "rejects").empty


def test_a_folder_that_is_forgotten_with_a_learner_is_warned_of(quickly, tmp_path):
    quickly("ingest", write(tmp_path / "4711" / "a.csv", HEADER, "4711,q,1,2025-03-01,1", "4712,q,1,2025-03-01,1"))
    for learner in ("4712", "4711"):
        quickly("erase", "--learner", learner)
        warned = quickly("ingest", write(tmp_path / "4711" / f"{learner}0.csv", HEADER, "b,q,1,2025-03-01,1")).err
        assert ("its settings are not remembered" in warned) == (learner == "4711")


def test_an_erasure_may_come_with_a_new_setting(learntrace, tmp_path):
    log = write(tmp_path / "a.csv", HEADER, "annie,q,1,2025-03-01,1", "bob,q,1,2025-03-01,1")
    learntrace("ingest", log, "--warehouse", tmp_path / "w")
    learntrace("erase", "--learner", "annie", "--warehouse", tmp_path / "w", "--set=sessions.idle_minutes=20")
    assert list(read_table(tmp_path / "w", "events").learner_id) == ["bob"]


@pytest.mark.parametrize(("given", "other"), [("ann@x.org", "Ann@x.org"), ("1001", "1001.0")])
def test_another_spelling_of_the_id_is_warned_of(quickly, tmp_path, given, other):
    lines = [f"{learner},q,1,2025-03-01,1" for learner in (given, other, "bob")]
    quickly("ingest", write(tmp_path / "a.csv", HEADER, *lines))
    assert f"the learner {other} has nearly that id, and stays" in quickly("erase", "--learner", given).err


def test_an_account_whose_name_differs_in_case_is_warned_of(quickly, tmp_path):
    accounts = [{"account": {"homePage": "https://lms.org", "name": name}} for name in ("annlee", "AnnLee")]
    quickly("ingest", statements(tmp_path / "a.jsonl", *accounts), ANY_REJECTS)
    warned = quickly("erase", "--learner", "annlee").err
    assert "https://lms.org#AnnLee" in warned and "#annlee" not in warned


def test_the_others_are_recommended_as_of_the_latest_answer_that_is_left(quickly, tmp_path):
    quickly("run", write(tmp_path / "a.csv", HEADER, *ANSWERS, "tester,q0,1,2025-04-28T10:00,1"))
    assert set(read_table(tmp_path / "w", "recommendations").learner_id) == {"tester"}
    quickly("erase", "--learner", "tester")
    assert read_table(tmp_path / "w", "recommendations").learner_id.nunique() == 6
    shutil.copytree(tmp_path / "w", tmp_path / "erased")
    quickly("trace", "--full")
    assert_same_tables(tmp_path / "erased", tmp_path / "w", CURRENT)


@pytest.mark.parametrize(("setting", "recommended"), [("active_days=90", 5), ("skills=0", 0)])
def test_the_others_keep_the_settings_of_their_recommendations(quickly, tmp_path, setting, recommended):
    log = write(tmp_path / "a.csv", HEADER, *ANSWERS, "late,q0,1,2025-04-28T10:00,1")
    quickly("run", log, f"--set=recommendations.{setting}")
    quickly("erase", "--learner", "kid0")
    quickly("compact")
    quickly("erase", "--learner", "kid1")
    assert read_table(tmp_path / "w", "recommendations").learner_id.nunique() == recommended


def test_the_settings_of_recommendations_follow_a_rollback_and_an_earlier_erasure(quickly, tmp_path):
    quickly("run", write(tmp_path / "a.csv", HEADER, *ANSWERS))
    quickly("trace", "--full", "--set=recommendations.skills=0")
    quickly("rollback", "--to=1")
    quickly("erase", "--learner", "kid0")
    assert read_table(tmp_path / "w", "recommendations").learner_id.nunique() == 5
    quickly("erase", "--learner", "kid1", "--set=recommendations.skills=0")
    quickly("erase", "--learner", "kid2")
    assert read_table(tmp_path / "w", "recommendations").empty


@pytest.mark.parametrize("removal", ["erase", "backfill"])
def test_a_removed_event_has_no_say_in_a_questions_tags(quickly, on_each_engine, tmp_path, removal):
    header = "learner_id,item_id,correct,timestamp,skills"
    days = {"01": "algebra", "05": "ratios"}
    answers = [f"kid{n},q,{n % 2},2025-03-{day}T10:00,{tag}" for n in range(6) for day, tag in days.items()]
    quickly("run", log := write(tmp_path / "a.csv", header, *answers, "tester,q,1,2025-03-09T10:00,algebra"))
    assert list(read_table(tmp_path / "w", "questions").skills) == ["algebra|ratios"]
    flags = {"erase": ["--learner=tester"], "backfill": [write(log, header, *answers), "--course=default"]}
    on_each_engine(removal, *flags[removal], "--warehouse", tmp_path / "w")
    quickly("fit", "--force")
    assert list(read_table(tmp_path / "w", "questions").skills) == ["ratios"]


def test_an_erased_event_has_no_say_in_a_later_change_of_tags(quickly, tmp_path):
    header = "learner_id,item_id,correct,timestamp,skills"
    old, new = ([f"kid{n},q,{n % 2},2025-03-{rest}" for n in range(6)] for rest in ("01,algebra", "05,ratios"))
    quickly("ingest", write(tmp_path / "a.csv", header, *old, "tester,q,1,2025-03-09,algebra"))
    quickly("erase", "--learner=tester")
    quickly("run", write(tmp_path / "b.csv", header, *new))
    assert list(read_table(tmp_path / "w", "questions").skills) == ["ratios"]


def test_the_others_are_recommended_although_the_erased_events_awaited_a_trace(quickly, tmp_path):
    quickly("run", write(tmp_path / "a.csv", HEADER, *ANSWERS))
    quickly("run", write(tmp_path / "b.csv", HEADER, "tester,q0,1,2025-04-28T10:00,1"))
    quickly("ingest", write(tmp_path / "c.csv", HEADER, "tester,q0,1,2025-04-29T10:00,1"))
    quickly("erase", "--learner", "tester")
    quickly("trace")
    assert read_table(tmp_path / "w", "recommendations").learner_id.nunique() == 6


def test_an_erasure_that_cuts_sessions_anew_traces_the_others(quickly, tmp_path):
    quickly("run", write(tmp_path / "a.csv", HEADER, *ANSWERS, "tester,q0,1,2025-04-28T10:00,1"))
    quickly("erase", "--learner", "tester", "--set=sessions.idle_minutes=2000")
    shutil.copytree(tmp_path / "w", tmp_path / "erased")
    quickly("trace", "--full")
    assert_same_tables(tmp_path / "erased", tmp_path / "w", [*CURRENT, "trajectories"])
