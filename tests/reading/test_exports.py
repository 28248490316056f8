"""Platforms' quiz exports: what is taken for one, how settings amend them, and what they warn of."""

import pytest

from pipeline.errors import InputError
from tests.helpers import read_table, write
from tests.reading.test_settings import warnings
from tests.reading.test_tables import read, results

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
LOG = "learner_id,item_id,correct,timestamp"
WEEK = ["Student,Q1,Q2", "Out of,5,5", "s1,2,1", "s2,0,1", "s3,2,0"]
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
        ([*MOODLE, "Lee,Bo,a@x.test,1,1,0"], {}, "different names share 'a@x.test'"),
        ([*MOODLE, "Lee,Ann,A@x.test,1,1,0"], {}, "differ only in case"),
        ([line.replace(":00,", ",") for line in MICROSOFT], {}, "no seconds"),
        ([MICROSOFT[0], MICROSOFT[2]], {}, "'Why?' 1"),
        ([f"{LOG},try", "a,q,0,2025-03-01,1", "a,q,0,2025-03-01,2"], {}, "differ only in 'try'"),
        ([f"{LOG},Test", "a,1,0,2025-03-01,x", "b,1,0,2025-03-02,y"], {}, "for each 'Test'"),
        ([f"{LOG},Test", *[f"{n},1,0,2025-03-01,{n // 300}" for n in range(400)]], {}, "for each 'Test'"),
        ([f"{LOG},Max", "a,q,1,2025-03-01,5"], {}, "'Max' may hold maxima"),
        ([LOG, "a,q,1,2025-03-01"], {"input__max_score": 5}, "go up to 1"),
        (WEEK, {"input__summary_rows": "Out of", "input__max_scores": {"Q1": 2, "Q2": 5}}, "other maxima for 'Q1'"),
        ([*WEEK, "Mean,1.33,0.67"], {"input__summary_rows": "Out of"}, "'Mean' may be an average"),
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


def test_a_row_of_totals_below_an_export_is_no_learner_and_sets_no_maxima(tmp_path):
    totals = {"Total,,,,6,4,": BLACKBOARD, "Total,,,,,,5,,5,,0": MICROSOFT}
    for total, lines in totals.items():
        with_total = read(tmp_path, *lines, total, clean__max_reject_share=1).events
        assert with_total.equals(read(tmp_path, *lines).events)


def test_a_separator_at_the_end_of_each_line_makes_no_question(tmp_path):
    lines = ["Name,Q1 (3),Q2 (2),female", "Ann Lee,3,0,1", "Bo Ray,1,2,0", "Cy Do,2,1,0"]
    assert set(read(tmp_path, *(f"{line}," for line in lines)).events.item_id) == {"Q1", "Q2"}


def test_zipgrades_spelled_headers_and_new_quizzes_need_no_settings(tmp_path):
    parts = ["Student Response", "Primary Answer", "Grade Mark", "Points Earned", "Points Possible"]
    header = "Quiz Name,Student First Name,Student Last Name,Student ID,Paper Timestamp,Earned Points,"
    header += ",".join(f"#{n} {part}" for n in (1, 2) for part in parts)
    events = read(tmp_path, header, "U,Ann,Lee,7,2025-03-14 09:00,1,A,A,C,1,1,D,B,X,0,1").events
    assert results(events) == [["7", "U / 1", 1], ["7", "U / 2", 0]]
    header = "Name,ID,Submitted,Attempt," + "ItemID,ItemType,Why?,EarnedPoints,Status," * 2 + "OverallScore"
    rows = [f"A,{n},2025-03-14 09:00:01 UTC,1,51,choice,a,{n},Graded,52,essay,b,0,Graded,2" for n in (1, 4)]
    events = read(tmp_path, header, *rows).events
    assert list(events.item_id) == ["51", "52"] * 2 and list(events.score) == [0.25, 0, 1, 0]


def test_a_moodle_attempt_that_has_not_ended_is_skipped(tmp_path):
    header = "Surname,First name,Email address,State,Started on,Completed,Time taken,Grade/2,Q. 1 /1,Q. 2 /1"
    rows = ["Lee,Ann,a@x.test,Finished,2025-03-14 09:00,2025-03-14 09:05,5 mins,1,1,0", "Do,Cy,c@x.test,,,-,-,-,1,-"]
    events, rejects, _ = read(tmp_path, header, *rows)
    assert set(events.learner_id) == {"a@x.test"} and rejects.empty


def test_a_forms_questions_may_have_no_title(tmp_path):
    events = read(tmp_path, *google(["Why?", "", ""], "x,1 / 1,,x,0 / 1,,x,1 / 1,")).events
    assert list(events.item_id) == ["Why?", "Untitled question", "Untitled question (2)"]


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"a/test.csv": BLACKBOARD, "b/test (1).csv": BLACKBOARD[:2]}, "the same quiz as"),
        ({"a.csv": google(["Choose"], "x,1 / 1,"), "b.csv": google(["Choose"], "y,0 / 1,")}, "share the questions"),
    ],
)
def test_files_that_names_alone_join_are_warned_of(tmp_path, files, warning):
    for name, lines in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write(tmp_path / name, *lines)
    assert warning in warnings(tmp_path)
    assert warning not in warnings(tmp_path / name)


def test_a_code_for_no_answer_leaves_real_durations_and_a_typed_number_is_a_number(tmp_path):
    lines = ["learner_id,item_id,response,correct_answer,duration", "a,q,.50,0.5,9", "a,q,9,0.5,-1", "a,q,5,0.5,2"]
    events = read(tmp_path, *lines, input__missing=[9, -1]).events
    assert list(events.duration.fillna(0)) == [9, 0, 2] and list(events.correct.fillna(-1)) == [1, -1, 0]


def test_blackboards_ids_can_name_its_questions(tmp_path):
    events = read(tmp_path, *BLACKBOARD, input__columns={"item_id": "Question ID"}).events
    assert set(events.item_id) == {"Question ID 1", "Question ID 2"}


def test_a_name_takes_the_surname_beside_it_though_it_is_unique(tmp_path):
    events = read(tmp_path, "Name,Surname,Q1,Q2", "Ann,Lee,1,0", "Bo,Lee,0,1", "Cy,Lee,1,1").events
    assert set(events.learner_id) == {"Ann Lee", "Bo Lee", "Cy Lee"}


def test_a_line_of_many_records_counts_for_each_and_a_wrapper_is_explained(tmp_path):
    record = '{"user": "a", "item": "q", "correct": 1}'
    assert len(read(tmp_path, record, record * 3, clean__max_reject_share=1).rejects) == 3
    with pytest.raises(InputError, match="nothing around it"):
        read(tmp_path, f'{{"count": 1, "rows": [{record}]}}')
