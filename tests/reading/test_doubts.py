"""What would be lost or wrong is named in a warning, and following the warning mends it."""

import json
import shlex

import openpyxl
import pytest

from pipeline.config import load_config
from pipeline.errors import InputError
from tests.helpers import ingest, write
from tests.reading.test_classroom import read
from tests.reading.test_formats import statement
from tests.reading.test_settings import LOG, warnings

PUPILS = ["Ann,1,0,0", "Bo,0,1,1", "Cy,1,1,0", "Di,0,0,1"]
CANVAS = "name,id,submitted,9011: Why?,2,9012: How?"


def test_a_maximum_for_a_table_divides_no_platforms_results(tmp_path):
    write(tmp_path / "a.csv", "user,item,score,time", "a,q,8,2025-01-01")
    results = [{"success": True}, {"score": {"raw": 3, "max": 4}}, {"score": {"scaled": 0.6}}]
    write(tmp_path / "b.jsonl", *(json.dumps(statement(minute=n, result=one)) for n, one in enumerate(results)))
    write(tmp_path / "c.csv", "order_id,user_id,problem_id,correct,original,skill_id,attempt_count", "1,u,p,1,1,2,1")
    assert sorted(ingest(None, tmp_path, input__max_score=10).events.score) == [0.6, 0.75, 0.8, 1, 1]


@pytest.mark.parametrize("verb", ["answered", "scored"])
def test_a_raw_score_with_no_maximum_is_named_and_takes_the_settings(tmp_path, verb):
    raw = statement(result={"score": {"raw": 3}}) | {"verb": {"id": f"http://adlnet.gov/expapi/verbs/{verb}"}}
    parts = {"context": {"contextActivities": {"parent": [{"id": "quiz"}]}}}
    total = raw | {"id": "total", "object": {"id": "quiz"}}
    part = statement(minute=5, result={"success": True}) | parts
    assert not warnings(write(tmp_path / "b.jsonl", json.dumps(part), json.dumps(total)))
    file = write(tmp_path / "a.jsonl", json.dumps(raw))
    assert "raw scores of 'q' state no maximum, and are skipped" in warnings(file)
    assert list(ingest(None, file, input__max_score=4).events.score) == [0.75]


def test_a_logs_totals_are_named_and_can_be_left_out(tmp_path):
    rows = ["a,q,1,1", "a,r,0,1", "a,Total,1,2", "b,q,0,1", "Class average,q,0.5,1"]
    file = write(tmp_path / "a.csv", "user,item,score,max_score", *rows)
    assert """input.summary_rows=["Class average", "Total"]""" in warnings(file, input__file_is_quiz=True)
    settings = {"input__summary_rows": ["Class average", "Total"]}
    assert list(ingest(None, file, **settings).events.item_id) == ["q", "r", "q"] and not warnings(file, **settings)


@pytest.mark.parametrize(
    ("lines", "settings", "warning"),
    [
        (["user,item,score", "a,q1,1"], {"input__max_scores": {"Q1": 2}}, "input.max_scores has 'Q1'"),
        (["user,item,score", "a,q1,1", "a,r,2"], {"input__max_scores": {"Q1": 2, "r": 2}}, "input.max_scores has 'Q1'"),
        (["user,item,score", "a,q,1", "a,r,0", "a,Mean,0.5"], {}, "the rows of 'Mean'"),
        (["user,item,correct", "10,q,1", "10.0,r,1"], {}, "'10', '10.0' differ only"),
        (["user,item,correct", "10.0,q,1", "11.0,r,1"], {}, "its ids end in .0"),
        (["user,item,correct", "a,1.0,1", "a,2.0,1"], {}, "its ids end in .0"),
        (["user,item,correct", "A@x.test,q,1", "a@x.test,r,1"], {}, "'A@x.test', 'a@x.test' differ only"),
        (["user,item,correct", "NULL,q,1"], {}, "'NULL' is read as a learner"),
        (["user,item,correct", "a,NULL,1"], {}, "'NULL' is read as a question"),
        (["user,item,correct,course_id", "a,q,1,NULL"], {}, "'NULL' is read as a course"),
        (["user,item,correct,event_id", "a,q,1,NULL"], {}, "'NULL' is read as an event's id"),
        ([LOG, *["a,q,1,2025-03-14"] * 2, f"{LOG},duration", "b,q,1,2025-03-14,5"], {}, "3 full lines above"),
        (["Name,Q1,Q2,Q3", *PUPILS, "Name,Q4,Q5,Q6", *PUPILS], {}, "'Name,Q4,Q5,Q6' is read as a row"),
        (["Name,Q1,Q2,Q3", "Answer key,1,1,1", *PUPILS], {}, "'Answer key' may be the key"),
        (["Name,Done,Q1", "Ann,2025-03-14 10:00,1"], {"input__questions": "Q1"}, "'Done' may hold times"),
        (["user,item,correct,date,time", "a,q,1,2025-03-04 14:20:10,00:03:30"], {}, "has one time of day"),
        (["user,item,correct,date,time", "a,q,1,2025-03-04,0:45"], {}, "all of it is before 5:00"),
        ([LOG, "a,q,1,3/14/2025 3:15 PM (Eastern Time)"], {}, "the zone in brackets is not read"),
        (["Name,Q1,Q2,Q3", *PUPILS], {"input__columns": {"duration": "T{question}"}}, "duration has no effect"),
        (["Name,Q1,Q2,Q3", *PUPILS], {"input__columns": {"order": "Q3"}}, "order has no effect"),
        ([LOG, "a,q,1,2025-12-03", "a,r,1,13/03/2025"], {}, "swapped their days and months"),
        (["user,item,correct,skill,skill2", "a,q,1,x,y"], {}, "list both in input.columns.skills"),
        ([f"{LOG},half", "a,q,1,2025-03-14 1:00,PM"], {}, "list both in input.columns.timestamp"),
        ([f"{CANVAS},22,n correct", "Ann,7,2025-03-01 09:00:01,x,2,y,2,2"], {}, "points that head '9012'"),
        (["user,item,correct,skill", "a,q,1,NA"], {}, "'NA' is read as a skill"),
        (["user,item,answer,key", "a,q,N/A,B", "a,r,None,None"], {}, ": 'N/A' is read as an answer"),
        (["user,item,answer,key", *(f"{one},q,B,Paris" for one in "abcde")], {}, "'B' is for 'Paris'"),
        ([LOG, "a,q,0,2025-03-14", "a,q,0,2025-03-14"], {}, "counts equal rows once"),
        ([LOG, *["a,q,0,2025-03-14T00:00:00.000Z"] * 2], {}, "counts equal rows once"),
        ([LOG, *["a,q,0,2025-03-14T10:03:00"] * 2], {}, "counts equal rows once"),
    ],
)
def test_what_a_log_leaves_in_doubt_is_named(tmp_path, lines, settings, warning):
    assert warning in warnings(write(tmp_path / "log.csv", *lines), **settings)


def test_a_log_that_leaves_no_doubt_gives_no_warning(tmp_path):
    file = write(tmp_path / "log.csv", LOG, *["a,Find the mean,2,2025-03-14 10:00:01"] * 2)
    assert not warnings(file, input__max_scores={"Find the mean": 2, "q": 3}, input__file_is_quiz=True)


@pytest.mark.parametrize("cell", ["['a', 'b']", '[""a"",""b""]', "{a,b}"])
def test_listed_tags_are_named_and_the_advised_separator_reads_them(tmp_path, cell):
    file = write(tmp_path / "log.csv", "user,item,correct,tags", f'a,q,1,"{cell}"', "a,r,1,[]")
    assert "input.tag_separator=," in warnings(file)
    assert list(ingest(None, file, input__tag_separator=",").events.skills) == ["a|b", None]


def test_tags_that_are_objects_are_named(tmp_path):
    rows = [{"user": "a", "item": f"q{n}", "correct": 1, "tags": [{"id": n, "of": "x"}]} for n in range(2)]
    found = warnings(write(tmp_path / "log.jsonl", *map(json.dumps, rows)))
    assert "'tags' holds objects" in found and "separator" not in found


def scores_as_advised(file):
    advice = next(line for line in warnings(file).split(f"{file}: ") if "--set" in line).strip().removesuffix(".")
    pasted = shlex.split(advice[advice.index("--set") :])[1::2]
    return read(file, load_config(None, pasted))[0]["score"].to_pylist()


def test_blanks_that_stand_for_wrong_answers_are_named_and_can_be_read(tmp_path):
    file = write(tmp_path / "quiz.csv", "Name,Q1,Q2,Q3,Note", "A B,1,,1,", "C D,-,1,1,late", "E F,1,1,,")
    assert scores_as_advised(file) == [1, 0, 1, 0, 1, 1, 1, 1, 0]


def test_zipgrades_points_are_named_where_they_gainsay_the_key(tmp_path):
    header = "QuizName,StudentID,Stu1,PriKey1,Points1,Stu2,PriKey2,Points2"
    assert scores_as_advised(write(tmp_path / "a.csv", header, "Z,11,A,A,2,B,C,1", "Z,12,B,A,0,C,C,1")) == [1, 1, 0, 1]
    assert not warnings(write(tmp_path / "b.csv", header, "Z,11,A,A,2,,C,0", "Z,12,B,A,0,C,C,1"))


def test_a_typed_answer_is_no_blank(tmp_path):
    catalog = write(tmp_path / "keys.csv", "item_id,correct_answer", "Q1,Na", "Q2,-")
    file = write(tmp_path / "quiz.csv", "Name,Q1,Q2", "A B,Na,-", "C D,NA,None", "E F,K,+")
    settings = {"input__cells": "responses", "input__catalog": str(catalog)}
    assert list(ingest(None, file, **settings).events.score) == [1, 1, 0, 0, 0]
    assert "'None' is read as an answer" in warnings(file, **settings)


BLACKBOARD = "Username,Question 1,Possible Points 1,Auto Score 1,Manual Score 1"
GOOGLE = "Timestamp,Username,Total score,Why?,Why? [Score],Why? [Feedback]"
SUBMITTED = "2025/03/04 9:10:22 AM GMT,a@x.test,2"
MICROSOFT = "ID,Start time,Completion time,Email,Name,Class,Points - Class,Feedback - Class,Why?,Points - Why?"


@pytest.mark.parametrize(
    ("lines", "settings", "warning"),
    [
        ([BLACKBOARD, "a,Bonus,0,2,"], {}, "the marks of 'Bonus' are out of 0"),
        ([GOOGLE, "2025/03/04 9:10:22 AM GMT,a@x.test,0,So,-- / 2,"], {}, "no one has a mark for 'Why?'"),
        (["QuizName,StudentID,Stu1,PriKey1", "Z,0,A,A", "Z,12,B,A"], {}, "'0' seems not to be filled in"),
        ([MICROSOFT, "1,,2025-03-14 10:00:01,a@x.test,A,7A,,,So,1"], {"input__wrong_words": [""]}, "to 'Class' are"),
        ([f"{BLACKBOARD},Grading Status", "a,Why?,2,0,,Needs Grading"], {}, "grading is not done"),
        ([BLACKBOARD, "a,Question ID 1,2,2,"], {}, "set input.file_is_quiz=true"),
        ([GOOGLE, f"{SUBMITTED},So,2 / 2,", f"{SUBMITTED.replace('a@', 'B@')},So,2 / 2,"], {}, "have capitals"),
        ([BLACKBOARD, "a,Why?,2,,Needs Grading"], {}, "'Needs Grading' in 'Why?'"),
        (["Name,Q1 (2),Q2 (3)", "A B,2,", "C D,,3", "E F,2,3"], {}, "all its marks are right"),
        (["Name,Q1,Q2", "A B,1,", "C D,,1", "E F,,"], {"input__wrong_words": [""]}, "answers of 'E F' are wrong"),
        (["Last name,First name,Email address,Q. 1 /1", "A,B,a@x,Requires grading"], {}, "'Requires grading' in"),
        ([BLACKBOARD, *(f"u{n},What is {n} x 7?,1,1," for n in range(6))], {}, "6 questions such as 'What is 0 x 7?'"),
        ([BLACKBOARD, *(f"u{n % 5},What is {n} x 7?,1,1," for n in range(15))], {}, "15 questions such as"),
        ([BLACKBOARD, "a,Why?,2,1,"], {"input__questions": ["Auto Score *", "Hand *"]}, "no column for 'Hand *'"),
        (["Name,Is 7 odd?,Is 8 odd?", "A B,Yes,No", "C D,No,No", "E F,Yes,Yes"], {}, "yes or true is read as right"),
    ],
)
def test_what_a_wide_table_leaves_in_doubt_is_named(tmp_path, lines, settings, warning):
    assert warning in warnings(write(tmp_path / "quiz.csv", *lines), **settings)


@pytest.mark.parametrize(
    "time",
    [
        "10:10:22 AM BRT",
        "8:10:22 AM UTC−5",
        "2:10:22 PM MEZ",
        "3:10:22 PM OEZ",
        "10:10:22 午後 GMT+9",
        "10:10:22 da manhã GMT-3",
        "4:10:22 ÖS GMT+3",
    ],
)
def test_a_forms_times_are_read_in_other_languages(tmp_path, time):
    file = write(tmp_path / "quiz.csv", GOOGLE, f"2025/03/04 {time},a@x.test,1,So,1 / 2,")
    assert [f"{one:%F %T}" for one in ingest(None, file).events.timestamp] == ["2025-03-04 13:10:22"]


def test_an_export_whose_times_cannot_be_read_is_read_without_them(tmp_path):
    file = write(tmp_path / "quiz.csv", GOOGLE, "4 maaliskuuta 2025,a@x.test,1,So,1 / 2,")
    assert list(ingest(None, file, input__ignore=["Timestamp"]).events.score) == [0.5]


@pytest.mark.parametrize("name", ["quiz.csv", "quiz (1).csv"])
@pytest.mark.parametrize(
    ("first", "again", "is_lost"),
    [
        ([BLACKBOARD, "a,Wyh?,2,2,"], [BLACKBOARD, "a,Why?,2,2,"], True),
        ([GOOGLE, f"{SUBMITTED},So,2 / 2,"], [GOOGLE.replace("Why", "How"), f"{SUBMITTED},So,2 / 2,"], True),
        ([GOOGLE, f"{SUBMITTED},So,2 / 2,"], [GOOGLE, f"{SUBMITTED},So,0.00 / 0,"], True),
        ([BLACKBOARD, "a,Why?,2,2,"], [BLACKBOARD, "a,Why?,2,2,0", "b,How?,2,2,"], False),
    ],
)
def test_questions_that_an_export_has_lost_are_warned_of(quickly, tmp_path, name, first, again, is_lost):
    quickly("ingest", write(tmp_path / "quiz.csv", *first))
    assert ("1 questions of the last export" in quickly("ingest", write(tmp_path / name, *again)).err) == is_lost


def test_a_sheet_may_have_both_a_score_and_a_grade(tmp_path):
    rows = [f"{row},{row.count('1')},{grade}" for row, grade in zip(PUPILS, "CBBC", strict=True)]
    events = ingest(None, write(tmp_path / "quiz.csv", "Name,Q1,Q2,Q3,Score,Grade", *rows)).events
    assert (len(events), set(events.item_id)) == (12, {"Q1", "Q2", "Q3"})


def test_a_clock_may_have_dots(tmp_path):
    events = ingest(None, write(tmp_path / "log.csv", LOG, "a,q,1,14-03-2025 14.00.07")).events
    assert [f"{one:%F %T}" for one in events.timestamp] == ["2025-03-14 14:00:07"]


def test_gradescope_may_write_one_point_as_pt(tmp_path):
    header = "Email,Total Score,Max Points,Status,1: Why (2.0 pts),2: How (1.0 pt)"
    assert list(ingest(None, write(tmp_path / "hw.csv", header, "a@x.test,2,3,Graded,1,1")).events.score) == [0.5, 1]


def test_a_microsoft_form_may_have_its_feedback_before_its_points(tmp_path):
    header = "ID,Start time,Completion time,Email,Name,Why?,Feedback - Why?,Points - Why?"
    file = write(tmp_path / "quiz.csv", header, "1,,2025-03-14 10:00:01,a@x.test,A,So,Good,1")
    assert list(ingest(None, file).events.score) == [1]


def test_moodles_unfinished_attempts_are_skipped_though_its_times_and_ids_are_of_no_use(tmp_path):
    header = "Nachname,Vorname,ID number,Status,Begonnen,Beendet,Dauer,Bewertung/1,F. 1 /1"
    rows = ["Lee,Ann,,Beendet,4. März,4. März,1 Min,1,1", "Ray,Bo,,Offen,4. März,-,-,-,1"]
    events = ingest(None, write(tmp_path / "quiz.csv", header, *rows), input__ignore=["Beendet"]).events
    assert list(events.learner_id) == ["Lee Ann"]


def test_a_microsoft_form_may_have_a_colon_after_its_word_for_points(tmp_path):
    header = MICROSOFT.replace("Points -", "Puntos:").replace("Feedback -", "Comentarios:")
    events = ingest(None, write(tmp_path / "quiz.csv", header, "1,,2025-03-14 10:00:01,a@x.test,A,7A,,,So,1")).events
    assert events[["learner_id", "item_id", "score"]].to_numpy().tolist() == [["a@x.test", "Why?", 1]]


def test_a_header_with_a_line_break_is_not_taken_for_a_second_header(tmp_path):
    header = ",".join(f'"{name}"' if "Why" in name else name for name in GOOGLE.replace("Why", "Read.\nWhy").split(","))
    assert not warnings(write(tmp_path / "quiz.csv", header, "2025/03/04 9:10:22 AM GMT,a@x.test,2,So,2 / 2,"))


def test_a_learners_other_id_is_not_offered_as_the_question(tmp_path):
    rows = [f"{900 + pupil},u{pupil},{number},1" for pupil in range(4) for number in (2, 3)]
    with pytest.raises(InputError, match="item_id=Nr"):
        ingest(None, write(tmp_path / "log.csv", "Org Defined ID,Username,Nr,Score", *rows))


def test_extra_credit_is_read_by_the_advised_maximum(tmp_path):
    file = write(tmp_path / "quiz.csv", BLACKBOARD, "a,Bonus,0,1,")
    assert list(ingest(None, file, input__max_scores={"Bonus": 2}).events.score) == [0.5]


def test_what_is_not_read_of_a_workbook_is_named(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "log.xlsx"
    for sheet in (book.active, book.create_sheet("Term 1")):
        sheet.append(["user", "item", "correct"])
        sheet.append(["a", "q", 1])
    book.create_sheet("Choices").append(["A", "B", "C"])
    book["Term 1"].sheet_state = book["Choices"].sheet_state = "hidden"
    book.save(file)
    assert "the hidden sheets 'Term 1' are not read" in warnings(file)
    assert "it has no sheet 'Term 2'" in warnings(file, input__sheet="Term 2")
    assert not warnings(file, input__sheet="Term 1") + warnings(file, input__sheet="Sheet")
    book.create_sheet("Summary").append(["rows", "=1+1"])
    book.save(file)
    assert "formulas" not in warnings(file)
    book.active.append(["a", "r", "=1-1"])
    book.save(file)
    assert "formulas have no saved value" in warnings(file)


def test_alike_learners_are_only_counted_under_pseudonyms(tmp_path, monkeypatch):
    monkeypatch.setenv("LEARNTRACE_PSEUDONYM_KEY", "k" * 32)
    file = write(tmp_path / "log.csv", "user,item,correct", "Ann,q,1", "ann,r,1")
    assert "2 ids differ only in case" in warnings(file, privacy__pseudonyms=True)


def test_a_row_for_each_skill_is_not_advised_to_be_an_attempt(tmp_path):
    file = write(tmp_path / "log.csv", f"{LOG},skills", "a,q,1,2025-03-14,x", "a,q,1,2025-03-14,y")
    assert "other tags" in (found := warnings(file)) and "attempt" not in found


@pytest.mark.parametrize(
    ("cell", "tags"),
    [
        ("['Ratios, rates', \"Bayes'\"]", "Bayes'|Ratios, rates"),
        ('{"Ratios, rates",x}', "Ratios, rates|x"),
        (json.dumps(["Brüche", "a[0]"]), "Brüche|a[0]"),
        ("['a b' 'c']", "a b|c"),
        ("[ 3 17]", "17|3"),
        ("[2 step, Pascal's rule]", "2 step|Pascal's rule"),
    ],
)
def test_a_list_of_tags_is_read_as_its_writer_meant_in_a_log_and_in_a_catalog(tmp_path, cell, tags):
    cell = '"{}"'.format(cell.replace('"', '""'))
    catalog = str(write(tmp_path / "catalog.csv", "item_id,skills", f"r,{cell}"))
    file = write(tmp_path / "log.csv", "user,item,correct,tags", f"a,q,1,{cell}", "a,r,1,")
    assert list(ingest(None, file, input__tag_separator=",", input__catalog=catalog).events.skills) == [tags] * 2


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        (["user,item,correct", "a,mean,1", "a,median,0", "a,sum,true"], {}),
        (["user,item,correct", "Mean,Total,0.5"], {"input__summary_rows": []}),
        (["user,item,correct,skill", "Nan,q,1,Na"], {}),
        (["user,item,score", "a,q1,2", "a,q2,1"], {"input__max_scores": {"q1": 2, "q9": 3}}),
        (["user,item,answer,key", *(f"a,q{n},{'AB'[n % 2]},{'BC'[n % 2]}" for n in range(5))], {}),
    ],
)
def test_an_ordinary_log_raises_no_alarm(tmp_path, lines, settings):
    assert not warnings(write(tmp_path / "log.csv", *lines), **settings)


def test_a_word_that_the_settings_call_right_is_not_doubted(tmp_path):
    file = write(tmp_path / "quiz.csv", "Name,Q1,Q2", "A B,Y,N", "C D,N,N", "E F,Y,Y")
    assert "read as right" not in warnings(file, input__right_words=["Y"])


@pytest.mark.parametrize("duration", ["0:12", "PT12S"])
def test_a_duration_that_no_unit_can_mend_is_advised_to_be_rewritten(tmp_path, duration):
    assert "h:mm:ss" in warnings(write(tmp_path / "a.csv", "user,item,correct,duration", f"a,q,1,{duration}"))
    assert not warnings(write(tmp_path / "b.csv", "user,item,correct,duration", "a,q,1,0:00:12"))


@pytest.mark.parametrize(
    "lines",
    [
        ["Report", "Course,Biology", "Term,Spring", LOG, "a,q,1,2025-03-14", LOG, "b,q,1,2025-03-14"],
        ["user,item,correct,date,time", "a,q,1,2025-03-04 00:00:00,14:20:10", "a,r,1,2025-03-04 09:20:10,9:20:10"],
        [f"{CANVAS},2,n correct", "Ann,7,2025-03-01 09:00:01,x,2,y,0,1"],
    ],
)
def test_the_ordinary_twins_of_those_files_give_no_warning(tmp_path, lines):
    assert not warnings(write(tmp_path / "log.csv", *lines))


def test_a_wide_tables_header_in_another_order_is_refused(tmp_path):
    with pytest.raises(InputError, match="in another order: Name,Q3,Q2,Q1"):
        warnings(write(tmp_path / "a.csv", "Name,Q1,Q2,Q3", *PUPILS, "Name,Q3,Q2,Q1", *PUPILS))


def test_the_advised_settings_join_columns_and_clear_codes(tmp_path):
    rows = ["a,q,1,2025-03-14,1:00,PM,x,y,NULL,NULL", "a,r,1,2025-03-14,2:00,PM,x,,NULL,NULL"]
    file = write(tmp_path / "a.csv", "user,item,correct,date,time,half,skill,skill2,course_id,event_id", *rows)
    columns = {"timestamp": ["time", "half"], "skills": ["skill", "skill2"]}
    events = ingest(None, file, input__columns=columns, input__missing="NULL").events
    assert list(events.timestamp.dt.hour) == [13, 14] and list(events.skills) == ["x|y", "x"]
    assert set(events.course_id) == {"default"}


@pytest.mark.parametrize(
    "time",
    [
        "2025-03-04 20:20:10 UTC +08:00",
        "2025-03-04 13:20:10 GMT +1",
        "2025-03-04 13:20:10 (GMT+1)",
        "Mar 4, 2025 4:20:10 AM (PST)",
        "2025-03-04 13:20:10 (Europe/Paris)",
        "Tue Mar 04 2025 13:20:10 GMT+0100 (CET)",
        "2025-03-04-12-20-10",
    ],
)
def test_a_stated_zone_is_kept_however_it_is_written(tmp_path, time):
    (read_as,) = ingest(None, write(tmp_path / "a.csv", LOG, f'a,q,1,"{time}"')).events.timestamp
    assert f"{read_as:%F %T}" == "2025-03-04 12:20:10"


def test_records_whose_key_is_renamed_after_the_sample_are_rejected(tmp_path):
    records = [{"user": "a", "item": f"q{n}", "is_correct" if n < 2000 else "correct": 1} for n in range(2010)]
    found = ingest(None, write(tmp_path / "a.jsonl", *map(json.dumps, records)))
    assert (len(found.events), len(found.rejects)) == (2000, 10)


def test_an_xapi_account_is_left_out_by_its_name_alone(tmp_path):
    actors = [{"account": {"homePage": "https://school.test", "name": name}} for name in ("staff", "pupil")]
    file = write(tmp_path / "a.jsonl", *(json.dumps(statement(minute=n, actor=one)) for n, one in enumerate(actors)))
    assert list(ingest(None, file, input__leave_out="staff").events.learner_id) == ["https://school.test#pupil"]


@pytest.mark.parametrize(
    "spelling", ["{}. {}. 2025 10:15", "Thu, {}/{}/2025 10:15", "10:15 {}/{}/2025", "10:15:00 AM, {}-{}-25"]
)
def test_the_order_of_day_and_month_holds_wherever_the_date_stands(tmp_path, spelling):
    rows = [f'a,q,1,"{spelling.format(day, 4)}"' for day in (3, 24)]
    read_as = ingest(None, write(tmp_path / "a.csv", LOG, *rows)).events.timestamp
    assert list(read_as.dt.strftime("%m-%d %H:%M")) == ["04-03 10:15", "04-24 10:15"]
    with pytest.raises(InputError, match="whether the day or the month comes first"):
        warnings(write(tmp_path / "a.csv", LOG, rows[0]))


@pytest.mark.parametrize(("columns", "seconds"), [({}, 4000), ({"duration": "duration_seconds"}, 4)])
def test_a_unit_in_a_name_holds_unless_the_settings_name_that_column(tmp_path, columns, seconds):
    file = write(tmp_path / "a.csv", "user,item,correct,duration_seconds", "a,q,1,4000")
    found = ingest(None, file, input__duration_unit="milliseconds", input__columns=columns)
    assert list(found.events.duration) == [seconds]


def test_an_answer_that_ends_in_zero_is_a_list_like_any_other(tmp_path):
    file = write(tmp_path / "a.csv", "user,item,answer,key", 'a,q,"3,0","3, 0"', 'a,r,3,"3,0"')
    assert list(ingest(None, file).events.correct) == [1, 0]


@pytest.mark.parametrize(("cell", "shown_as", "warning"), [("A2", "000", "read as 7"), ("C2", "0%", "read as 0.9")])
def test_a_number_format_that_changes_the_meaning_is_named(tmp_path, cell, shown_as, warning):
    book = openpyxl.Workbook()
    for row in [["user", "item", "correct"], [7, "q", 0.9], [7, "r", 1]]:
        book.active.append(row)
    book.save(file := tmp_path / "a.xlsx")
    assert not warnings(file)
    book.active[cell].number_format = shown_as
    book.save(file)
    assert warning in warnings(file)


def test_a_wide_tables_row_may_name_its_skill(tmp_path):
    file = write(tmp_path / "a.csv", "Name,Q1,Q2,Q3,Topic", *(f"{row},sums" for row in PUPILS))
    assert set(ingest(None, file, input__columns={"skills": "Topic"}).events.skills) == {"sums"}


def test_a_new_question_with_typed_answers_is_named(tmp_path):
    keys = write(tmp_path / "keys.csv", "item_id,correct_answer", "Q1,cat", "Q2,dog")
    file = write(tmp_path / "a.csv", "Name,Q1,Q2", "Ann,cat,dog", "Bo,cow,dog", "Cy,cat,mouse")
    settings = {"format": "matrix", "questions": ["Q1"], "cells": "responses", "catalog": str(keys)}
    assert "'Q2' may be questions" in warnings(file, **{f"input__{key}": value for key, value in settings.items()})


def test_another_languages_pm_is_not_taken_for_a_zone(tmp_path):
    times = ["2025/03/05 2:15:33 CH GMT+7", "2025/03/05 2:15:33 PM GMT+7", "2025/03/05 14:15:34 JST +0900"]
    file = write(tmp_path / "a.csv", "user,item,correct,time", *(f"a,q{n},1,{one}" for n, one in enumerate(times)))
    events = ingest(None, file, clean__max_reject_share=1).events.sort_values("item_id")
    assert list(events.timestamp.dt.strftime("%d %H:%M")) == ["05 07:15", "05 05:15"]


@pytest.mark.parametrize(
    ("header", "cells", "warning"),
    [
        ("correct;duration", ["1;0:45:00", "0;0:20:00"], "is read as hours and minutes"),
        ("correct;duration", ["1;0.00052", "0;0.00104"], "most of its values are tiny"),
        ("correct;duration_ms", ["0,5;12.002", "1;900"], "input.decimal_mark=comma"),
        ("correct;duration", ["1;0:00:45", "0;0:01:00"], None),
        ("correct;duration", ["0.5;12.002", "1;9"], None),
    ],
)
def test_durations_that_a_spreadsheet_may_have_changed_are_named(tmp_path, header, cells, warning):
    found = warnings(write(tmp_path / "a.csv", f"user;item;{header}", *(f"a;q{n};{x}" for n, x in enumerate(cells))))
    assert warning in found if warning else not found


def test_papers_with_no_name_and_an_id_of_zero_are_named(tmp_path):
    header = "Student ID,Student First Name,Student Last Name,Paper Timestamp,#1 Student Response,#1 Grade Mark"
    papers = [f"{who},2025/03/05 10:1{n}:11,A,C" for n, who in enumerate(["11,Ann,Lee", "12,Bo,Ray", "0,,", "0,,"])]
    assert "'0' seems not to be filled in" in warnings(write(tmp_path / "a.csv", header, *papers))


def test_a_retake_on_the_same_day_is_named_where_order_is_the_questions_place(tmp_path):
    rows = ["a,q,1,2025-03-05,1", "a,r,0,2025-03-05,2", "a,q,1,2025-03-05,1", "a,r,1,2025-03-05,2"]
    assert "counts equal rows once" in warnings(write(tmp_path / "a.csv", "user,item,correct,time,order", *rows))


def test_success_in_quotes_outranks_a_score(tmp_path):
    failed = statement(result={"success": "false", "score": {"raw": 3, "max": 4}})
    assert list(ingest(None, write(tmp_path / "a.jsonl", json.dumps(failed))).events.correct) == [0]
