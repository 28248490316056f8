"""Platforms' quiz exports: what is taken for one, how settings amend them, and what they warn of."""

import pytest

from tests.helpers import read_table, write
from tests.ingest.test_settings import warnings
from tests.ingest.test_tables import read, results

MOODLE = ["Surname,First name,Email address,Grade/2.00,Q. 1 /1.00,Q. 2 /1.00", "Lee,Ann,a@x.test,1,1,0"]
CANVAS = ["name,id,submitted,11: Why?,1.0,12: How?,1.0", "Ann,7,2025-03-01 09:00:00 UTC,x,1,y,0"]
BLACKBOARD = [
    "Username,Question ID,Question,Answer,Possible Points,Auto Score,Manual Score",
    *["a,Question ID 1,Why?,x,2,2,", "a,Question ID 2,How?,x,2,0,", "b,Question ID 1,How?,x,2,2,"],
]
MICROSOFT = [
    "ID,Start time,Completion time,Email,Name,Why?,Points - Why?,Essay,Points - Essay,Fun?,Points - Fun?",
    "1,3/14/25 9:00:00,3/14/25 9:05:00,a@x.test,Ann,x,4,x,3,yes,0",
    "2,3/14/25 9:00:00,3/14/25 9:06:00,b@x.test,Bob,x,1,x,2,no,0",
]
ZIPGRADE = "QuizName,FirstName,LastName,StudentID,QuizCreated,Stu1,PriKey1,Mark1"


def google(questions, *rows):
    header = ",".join(f"{one},{one} [Score],{one} [Feedback]" for one in questions)
    return [f"Timestamp,Total score,{header}", *(f"2025-03-01 09:0{n}:00,1,{row}" for n, row in enumerate(rows))]


@pytest.mark.parametrize("header", ["Name,Q.1 /5,Q.2 /5,Notes,Resit", "Email address,Q.1 /5,Q.2a /5,Notes,Resit"])
def test_a_teachers_own_sheet_is_not_taken_for_moodles(tmp_path, header):
    events = read(tmp_path, header, "Ann Lee,3,4,good,", "Bo Ray,5,0,,", "Cy Do,2,3,,").events
    assert list(events.learner_id.unique()) == ["Ann Lee", "Bo Ray", "Cy Do"] and len(events) == 6


@pytest.mark.parametrize(
    ("lines", "settings", "left"),
    [
        (MOODLE, {"input__questions": "Q. 2 /*"}, {"log / Q2"}),
        (CANVAS, {"input__questions": "11:*"}, {"11"}),
        (BLACKBOARD, {}, {"Why?", "How?"}),
        (BLACKBOARD, {"input__ignore": "How?"}, {"Why?"}),
        (MICROSOFT, {"input__ignore": "Fun?"}, {"Why?", "Essay"}),
    ],
)
def test_settings_choose_among_an_exports_questions(tmp_path, lines, settings, left):
    assert set(read(tmp_path, *lines, **settings).events.item_id) == left


def test_a_maximum_that_is_given_leaves_the_others_and_is_held_to(tmp_path):
    events = read(tmp_path, *MICROSOFT, input__max_scores={"Essay": 10}, input__ignore="Fun?").events
    assert list(events.score) == [1, 0.3, 0.25, 0.2]
    assert len(read(tmp_path, *MICROSOFT, input__max_scores={"Essay": 2}, clean__max_reject_share=1).rejects) == 1


@pytest.mark.parametrize(
    ("lines", "settings", "warning"),
    [
        (MOODLE, {"input__max_scores": {"Q1": 2}}, "has 'Q1', but its questions are 'log / Q1'"),
        (MOODLE, {"input__ignore": "Q9"}, "has 'Q9', which is none of"),
        (MOODLE, {"input__columns": {"course_id": "Clas"}}, "no column 'Clas'"),
        (google(["Question 1"], "x,1 / 1,"), {}, "input.file_is_quiz"),
        (
            [ZIPGRADE, *(f"U,{one},2025-03-01,A,A,C" for one in ["A,B,1", "C,D,2", "E,F,0", "G,H,0"])],
            {},
            "several rows",
        ),
        ([ZIPGRADE, *(f"U,{one},2025-03-01,A,A,C" for one in ["A,B,1", "C,D,2", "E,F,"])], {}, "'FirstName'"),
        (["learner_id,item_id,correct,attempt", "a,q,1,2", "a,q,0,1"], {}, "attempts are out of order"),
    ],
)
def test_what_may_be_amiss_is_named(tmp_path, lines, settings, warning):
    assert warning in warnings(write(tmp_path / "log.csv", *lines), **settings)


def test_a_form_takes_both_halves_of_a_name(tmp_path):
    rows = [f"{first},-- / 0,,{last},-- / 0,,4,1 / 1," for first, last in ["AB", "AC", "DC"]]
    rows = [row.replace("A", "Ann").replace("B", "Lee").replace("C", "Ray").replace("D", "Bo") for row in rows]
    assert set(read(tmp_path, *google(["First", "Last", "Sum?"], *rows)).events.learner_id) == {
        "Ann Lee",
        "Ann Ray",
        "Bo Ray",
    }


@pytest.mark.parametrize(("ending", "seconds"), [("ms", 2.4), ("took", 2400)])
def test_a_wide_tables_durations_have_the_unit_in_their_name_or_are_warned_of(tmp_path, ending, seconds):
    settings = {"input__questions": "{question}_ok", "input__columns": {"duration": "{question}_" + ending}}
    assert list(read(tmp_path, f"student,Q1_ok,Q1_{ending}", "a,1,2400", **settings).events.duration) == [seconds]
    assert ("input.duration_unit" in warnings(tmp_path / "log.csv", **settings)) == (seconds > 60)


def test_attempts_without_times_go_by_their_numbers(tmp_path):
    events = read(tmp_path, "student,attempt,Q1,Q2", "a,2,1,1", "b,1,1,0", "c,1,0,0", "a,1,0,0").events
    assert results(events)[:4] == [["a", "Q1", 0], ["a", "Q2", 0], ["a", "Q1", 1], ["a", "Q2", 1]]


def test_a_name_that_tells_pupils_apart_and_questions_that_all_got_right_stay(tmp_path):
    rows = ["Ann,Smith,1,1,0,1,1", "Bob,Jones,0,1,1,1,1", "Cy,Patel,1,0,0,1,1", "Di,Jones,1,0,1,1,1"]
    events = read(tmp_path, "Name,Teacher,Q1,Q2,Q3,Bonus1,Bonus2", *rows).events
    assert set(events.learner_id) == {"Ann", "Bob", "Cy", "Di"} and len(events) == 20


@pytest.mark.parametrize("is_one_run", [True, False])
@pytest.mark.parametrize("lines", [BLACKBOARD, MOODLE])
def test_an_export_that_goes_by_its_name_is_warned_of_under_another(quickly, tmp_path, lines, is_one_run):
    logs = write(tmp_path / "logs" / "monday.csv", *lines).parent
    if not is_one_run:
        quickly("ingest", logs)
    write(logs / "friday.csv", *lines)
    assert "begins as a file of another name did" in quickly("ingest", logs).err


def test_microsofts_count_of_responses_is_no_part_of_a_files_name(quickly, tmp_path):
    lines = [line.replace("a@x.test,Ann", "anonymous,").replace("b@x.test,Bob", "anonymous,") for line in MICROSOFT]
    quickly("ingest", write(tmp_path / "Quiz(1-1).csv", *lines[:2]))
    quickly("ingest", write(tmp_path / "Quiz(1-2).csv", *lines))
    assert set(read_table(tmp_path / "w", "events").learner_id) == {"Quiz #1", "Quiz #2"}
