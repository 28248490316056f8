"""Whatever a person can see in a table, a setting can say."""

import bz2
import gzip
import json
import shlex
import zipfile

import openpyxl
import pytest
import yaml

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.reading.files import samples
from pipeline.reading.files.access import Access
from pipeline.reading.sizes import estimated_rows, unpacked_sizes
from pipeline.workflows.inspect import inspect
from tests.helpers import ingest, read_table, write
from tests.reading.test_formats import statement
from tests.reading.test_tables import read, results

LOG = "learner_id,item_id,correct,timestamp"


def warnings(path, **settings):
    config = Config().changed({key.replace("__", "."): value for key, value in settings.items()})
    return " ".join(inspect([str(path)], config)["warnings"])


def test_a_pattern_finds_each_questions_mark_maximum_name_and_duration(tmp_path):
    events = read(
        tmp_path,
        "who,Text 1,Got 1,Of 1,RT 1,Text 2,Got 2,Of 2,RT 2",
        "a,Why?,3,4,1500,How?,99,2,20",
        "b,How?,2,2,500,Why?,1,4,40",
        input__questions="got {question}",
        input__columns={"item_id": "Text {question}", "max_score": "Of {question}", "duration": "RT {question}"},
        input__duration_unit="milliseconds",
        input__missing=99,
    ).events
    assert events[["learner_id", "item_id", "score", "duration"]].to_numpy().tolist() == [
        ["a", "Why?", 0.75, 1.5],
        ["b", "How?", 1, 0.5],
        ["b", "Why?", 0.25, 0.04],
    ]


def test_constant_columns_are_maxima_whatever_max_score_says(tmp_path):
    lines = ["student,Got 1,Of 1,Got 2,Of 2", "a,1,2,4,4", "b,2,2,1,4", "c,0,2,2,4"]
    for settings in ({}, {"input__max_score": 4}):
        assert list(read(tmp_path, *lines, **settings).events.score) == [0.5, 1, 1, 0.25, 0, 0.5]


def test_a_log_has_its_learner_in_two_columns_and_its_own_words_codes_and_units(tmp_path):
    events, rejects, outcomes = read(
        tmp_path,
        "first,last,item_id,result,time,took,tags",
        *["A,B,q,richtig,1,2,x;y", "A,C,q,Falsch,2,-9,x", "A,C,r,-9.0,3,1,", "Test,Teacher,q,richtig,4,1,"],
        input__columns={"learner_id": ["first", "last"], "correct": "result", "duration": "took"},
        input__ignore="time",
        input__right_words="richtig",
        input__wrong_words=["falsch"],
        input__missing=[-9],
        input__duration_unit="minutes",
        input__tag_separator=";",
        input__leave_out="test *",
        input__file_is_quiz=True,
    )
    assert events[["learner_id", "item_id", "score", "duration", "skills"]].fillna(-1).to_numpy().tolist() == [
        ["A B", "log / q", 1, 120, "x|y"],
        ["A C", "log / q", 0, -1, "x"],
        ["A C", "log / r", -1, 60, -1],
    ]
    assert (len(rejects), outcomes.skipped.total(), outcomes.durations_cleared) == (0, 1, 0)


def test_each_row_can_be_a_learner_and_numbers_can_be_chosen_answers(tmp_path):
    key = write(tmp_path / "key.csv", "item_id,correct_answer", "Q1,3", "Q2,1")
    with pytest.raises(InputError, match=r"'Q1', 'Q2'.*--set input.learner_from_row=true"):
        read(tmp_path, "Q1,Q2", "3,2", "3,2", "4,1")
    settings = {"input__learner_from_row": True, "input__cells": "responses", "input__catalog": str(key)}
    events = read(tmp_path, "Q1,Q2", "3,2", "3,2", "4,1", **settings).events
    assert (list(events.learner_id[::2]), list(events.correct)) == (["log #1", "log #2", "log #3"], [1, 0, 1, 0, 0, 1])


def test_true_and_false_are_marks_unless_the_key_is_true_or_false(tmp_path):
    key = write(tmp_path / "key.csv", "item_id,correct_answer", "Q1,FALSE", "Q2,B")
    assert list(read(tmp_path, "student,Q1,Q2", "a,T,T", "b,F,F", input__catalog=str(key)).events.correct) == [
        0,
        1,
        1,
        0,
    ]


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (["student,Q1,Q2", "a,1,9", "b,0,1", "c,9,0"], 'input.missing=["9"]'),
        (["student,Q1,Q2", "a,3,1", "b,0,5", "c,2,0"], 'input.max_scores={"Q1": 3.0, "Q2": 5.0}'),
        (["student,Q1,RT1,Q2,RT2", "a,1,31,0,12", "b,0,8,1,40"], 'input.ignore=["RT*"]'),
        (["student,qid,Q1,Q2,Q3", "a,f,1,0,1", "b,f,0,1,1"], "input.format=matrix"),
    ],
)
def test_a_refusal_ends_in_the_setting_that_gets_the_file_in(learntrace, tmp_path, lines, advice):
    file = write(tmp_path / "quiz.csv", *lines)
    refusal = learntrace("inspect", file, "--write-config", tmp_path / "guess.yaml", status=2).err
    assert shlex.split(refusal[refusal.index("--set") :]) == ["--set", advice]
    assert (
        learntrace("inspect", file, "--set", advice).out
        == learntrace("inspect", file, "--config", tmp_path / "guess.yaml").out
    )


def test_written_settings_cover_several_quizzes_and_replace_no_file(learntrace, tmp_path):
    write(tmp_path / "logs" / "a.csv", "student,Q1,Q2,room", "a,1,0,x", "b,0,1,y")
    write(tmp_path / "logs" / "b.csv", "student,Q2,Q3", "a,1,0", "b,0,1")
    command = ["inspect", tmp_path / "logs", "--set=spark.settings.token=secret", "--write-config"]
    learntrace(*command, written := tmp_path / "reading.yaml")
    expected = {"format": "matrix", "columns": {"learner_id": "student"}, "questions": ["Q1", "Q2", "Q3"]}
    assert yaml.safe_load(written.read_text()) == {"input": expected | {"ignore": ["room"]}}
    assert "is there already" in learntrace(*command, written, status=2).err
    write(tmp_path / "logs" / "c.csv", LOG, "a,q,1,2025-01-01")
    assert "no one file of settings fits both" in learntrace(*command, tmp_path / "other.yaml", status=2).err


def test_a_new_column_of_marks_is_named_though_the_questions_are_listed(tmp_path):
    file = write(tmp_path / "quiz.csv", "student,Q1,Q2,Q3", "a,1,0,1", "b,0,1,1")
    assert "'Q3' may be questions" in warnings(file, input__questions=["Q1", "Q2"])
    assert "'Q3'" not in warnings(file, input__questions=["Q1", "Q2"], input__ignore="Q3")


def test_tags_that_seem_to_be_several_and_large_durations_are_warned_of(tmp_path):
    found = warnings(write(tmp_path / "log.csv", f"{LOG},tags,duration", "a,q,1,2025-01-01,add;carry,4000"))
    assert "'add;carry' is read as one skill" in found and "input.duration_unit" in found
    assert list(
        read(
            tmp_path, f"{LOG},latency_ms", "a,q,1,2025-01-01,4000", input__columns__duration="latency_ms"
        ).events.duration
    ) == [4]


def test_a_sheet_is_chosen_and_remembered_and_a_zip_of_one_file_is_read(quickly, tmp_path):
    book = openpyxl.Workbook()
    for name in ("Notes", "Log"):
        sheet = book.create_sheet(name)
        sheet.append(LOG.split(","))
        sheet.append([name, "q", 1, "2025-01-01"])
    book.save(file := tmp_path / "book.xlsx")
    assert "'Notes', 'Log'" in quickly("ingest", file, status=2).err
    quickly("ingest", file, "--set=input.sheet=Log")
    sheet.append(["later", "q", 1, "2025-01-02"])
    book.save(file)
    with zipfile.ZipFile(packed := tmp_path / "log.csv.zip", "w") as archive:
        archive.writestr("log.csv", f"{LOG}\nzipped,q,1,2025-01-01\n")
    quickly("ingest", file, packed)
    assert set(read_table(tmp_path / "w", "events").learner_id) == {"Log", "later", "zipped"}


def test_two_keys_for_one_question_stop_a_run_that_needs_them(tmp_path):
    write(tmp_path / "keys" / "1.csv", "item_id,correct_answer", "q,C", "r,a")
    write(tmp_path / "keys" / "2.csv", "item_id,correct_answer", "q,A", "r,A")
    with pytest.raises(InputError, match=r"several keys for 'q', such as 'C' in .*1.csv and 'A' in .*2.csv"):
        read(tmp_path, "learner_id,item_id,response", "a,q,A", input__catalog=str(tmp_path / "keys"))
    marked = write(tmp_path / "log.csv", LOG, "a,q,1,2025-01-01")
    assert "several keys" in warnings(marked, input__catalog=str(tmp_path / "keys"))


def test_files_whose_names_differ_after_a_dot_are_different_learners(tmp_path):
    for name in ("pupil.red.csv", "pupil.blue (1).csv"):
        write(tmp_path / name, "item_id,correct", "q,1")
    assert set(ingest(None, tmp_path, input__learner_from_file=True).events.learner_id) == {"pupil.red", "pupil.blue"}


def test_an_attempts_number_tells_rows_apart_and_orders_them(tmp_path):
    rows = [f"a,q,{int(attempt == 10)},2025-01-01 09:00,{attempt}" for attempt in (10, 2, 1, 2)]
    events, _, outcomes = read(tmp_path, f"{LOG},attempt", *rows)
    assert (list(events.order), list(events.correct), outcomes.duplicates) == ([1, 2, 10], [0, 0, 1], 1)


def test_moodles_attempts_of_one_minute_go_by_their_starts(tmp_path):
    header = "Last name,First name,Username,State,Started on,Completed,Time taken,Grade/2.00,Q. 1 /1.00,Q. 2 /1.00"
    rows = [f"A,B,ab,Finished,4 May 2025 9:0{5 - 4 * n},4 May 2025 9:05,x,1,{1 - n},1" for n in (0, 1, 1)]
    events, _, outcomes = read(tmp_path, header, *rows)
    assert (list(events.correct), outcomes.duplicates) == ([0, 1, 1, 1], 2)


def test_an_edited_table_of_marks_does_not_double(quickly, tmp_path):
    file = tmp_path / "quiz.csv"
    quickly("ingest", write(file, "Pupil,Q1,Q2,Q3", "Ann,,1,0", "Bo,1,0,1"))
    assert "changed content" in quickly("ingest", write(file, "Pupil,Q3,Q1,Q2,Q4", "Ann,0,1,1,1", "Bo,1,1,1,0")).err
    assert len(read_table(tmp_path / "w", "events")) == 8
    # Now its values show that the learner is two columns.
    quickly("ingest", write(file, "Pupil,Kin,Q1,Q2", "Ann,Ash,1,1", "Bo,Ash,1,0", "Cy,Ash,1,0"))
    quickly("ingest", write(file, "Pupil,Kin,Q1,Q2", "Ann,Ash,1,1", "Bo,Ash,1,0", "Cy,Ash,1,0", "Cy,Elm,0,0"))
    assert "Cy" not in set(read_table(tmp_path / "w", "events").learner_id)


def test_an_average_beyond_the_sample_is_no_learner(tmp_path):
    rows = [f"{'s' * 200}{n},{n % 2},{n % 3 % 2},1" for n in range(samples.SAMPLE_BYTES // 190)]
    assert read(tmp_path, "student,Q1,Q2,Q3", *rows, "Schnitt,0.5,0.33,0.99").events.learner_id.nunique() == len(rows)


def statements(tmp_path, *some, **settings):
    return ingest(None, write(tmp_path / "log.jsonl", *map(json.dumps, some)), **settings)


def test_statements_of_one_instant_differ_by_their_ids_and_responses(tmp_path):
    some = [statement(id=f"s{n}", result={"success": False, "response": typed}) for n, typed in enumerate("aab")]
    assert list(statements(tmp_path, *some).events.event_id) == ["s0", "s2"]


def test_a_launch_that_succeeded_is_no_answer_and_an_unknown_verb_is_named(tmp_path):
    verbs = ["launched", "commented", "answered", "cracked"]
    some = [statement(verb, n, id=verb, object={"id": verb}, result={"success": True}) for n, verb in enumerate(verbs)]
    assert list(statements(tmp_path, *some).events.item_id) == ["answered", "cracked"]
    assert "'cracked' are read as answers" in warnings(tmp_path / "log.jsonl")
    assert list(statements(tmp_path, *some, input__ignore="cracked").events.item_id) == ["answered"]


def test_a_left_out_account_is_named_as_its_log_has_it(tmp_path):
    some = [statement(id=name, actor={"mbox": f"mailto:{name}@x.example"}) for name in ("staff", "pupil")]
    assert list(statements(tmp_path, *some, input__leave_out="staff@x.example").events.event_id) == ["pupil"]


@pytest.mark.parametrize("broken", range(5))
@pytest.mark.parametrize("shape", ["[\n{}\n]", '{{"statements": [\n{}\n]}}', "a page a line"])
def test_every_record_of_broken_json_is_counted_or_the_file_is_refused(tmp_path, shape, broken):
    texts = [json.dumps(statement(minute=n, id=f"s{n}")) for n in range(5)]
    texts[broken] = texts[broken].replace('"id": "s', '"id": ""s')
    pages = "\n".join(f'{{"statements": [{",".join(some)}]}}' for some in (texts[:3], texts[3:]))
    file = write(tmp_path / "log.json", pages if "{}" not in shape else shape.format(",\n".join(texts)))
    try:
        assert ingest(None, file).outcomes.read == 5
    except InputError as error:
        assert f"log.json is not valid JSON at line {broken + 2}," in str(error)


def test_two_stray_quotes_swallow_no_rows(tmp_path):
    rows = ['a,q,1,"open', "b,q,1,x", 'c,q,1,5"']
    assert results(read(tmp_path, "learner_id,item_id,correct,note", *rows).events) == [[n, "q", 1] for n in "abc"]


@pytest.mark.parametrize(
    ("name", "packed"), [("log.csv.gz", gzip.compress), ("log", gzip.compress), ("log.bz2", bz2.compress)]
)
def test_a_files_size_is_what_it_unpacks_to(tmp_path, name, packed):
    text = f"{LOG}\n".encode() + b"a,q,1,2025-01-01\n" * 100_000
    (tmp_path / name).write_bytes(packed(text))
    files = Access().find([str(tmp_path)])
    assert list(unpacked_sizes(files).values()) == [len(text)]
    assert estimated_rows(files, Config()) == pytest.approx(100_000, rel=0.01)


def test_a_quoted_success_is_an_outcome(tmp_path):
    some = [statement(minute=n, result={"success": word}) for n, word in enumerate(["true", "False"])]
    assert list(statements(tmp_path, *some).events.correct) == [1, 0]


@pytest.mark.parametrize(("ours", "other"), [("correct", "is_correct"), ("skills", "topic")])
def test_a_key_that_changes_its_name_within_a_file_is_warned_of(tmp_path, ours, other):
    rows = [{"user": "a", "item": "q", "correct": 1, "skills": "sums", "time": f"2025-01-0{day}"} for day in (1, 2)]
    rows[1][other] = rows[1][ours]
    assert "in the place of" not in warnings(write(tmp_path / "log.jsonl", *map(json.dumps, rows)))
    del rows[1][ours]
    assert f"'{other}' in the place of {ours}" in warnings(write(tmp_path / "log.jsonl", *map(json.dumps, rows)))


@pytest.mark.parametrize(
    ("time", "zone", "is_doubted"),
    [
        ("10:00", "UTC", True),
        ("10:00", "Asia/Tokyo", False),
        ("10:00:00+09:00", "UTC", False),
        ("10:00Z", "UTC", False),
    ],
)
def test_a_column_of_zones_is_warned_of_where_it_would_move_a_time(tmp_path, time, zone, is_doubted):
    file = write(tmp_path / "log.csv", f"{LOG},timezone", f"a,q,1,2025-01-01 {time},Asia/Tokyo")
    assert ("'timezone' is not used" in warnings(file, input__time_zone=zone)) == is_doubted


@pytest.mark.parametrize(
    ("lines", "warning", "mend", "scores"),
    [
        (
            ["user,item,answer,key,points", "a,q,A,A,1", "a,r,C,B,1"],
            "'points' is read as",
            {"ignore": "points"},
            [1, 0],
        ),
        (
            ["user,item,answer,correct", "a,q,F,F", "a,r,F,T"],
            "key to",
            {"columns": {"correct_answer": "correct"}},
            [1, 0],
        ),
        (["user,item,correct,max_points", "a,q,1,5", "a,r,0,5"], "higher maxima", {"ignore": "max_points"}, [1, 0]),
        (
            ["user,item,kind,answer,key", "a,q,answer,A,A"],
            "To mark 'answer'",
            {"columns": {"response": "answer", "correct_answer": "key"}},
            [1],
        ),
        (
            ["user,item,correct,date,began", "a,q,1,2025-01-01,14:00", "a,r,0,2025-01-01,10:00"],
            "'began' may hold times",
            {"columns": {"timestamp": "began"}},
            [0, 1],
        ),
        (
            ["user,item,part,correct", "a,1,x,1", "a,1,y,0", "b,1,x,0", "b,1,y,0"],
            "no use is made of 'part'",
            {"columns": {"quiz": "part"}},
            [1, 0, 0, 0],
        ),
        (
            ["user,exercise,Q1,Q2,Q3,score", "a,sums,1,0,1,67%", "b,sums,0,0,1,33%"],
            "no use is made of 'Q1', 'Q2', 'Q3'",
            {"format": "matrix"},
            [1, 0, 1, 0, 0, 1],
        ),
    ],
)
def test_a_column_that_should_be_read_is_named_with_a_setting_that_reads_it(tmp_path, lines, warning, mend, scores):
    file, settings = write(tmp_path / "log.csv", *lines), {f"input__{name}": value for name, value in mend.items()}
    assert warning in warnings(file) and warning not in warnings(file, **settings)
    assert list(read(tmp_path, *lines, **settings).events.score) == scores


def test_a_maximum_does_not_divide_a_verdict(tmp_path):
    events = read(tmp_path, "user,item,is_correct,points,max_points", "a,q,1,5,5", "a,r,0,1,5").events
    assert list(events.score) == [1, 0]
    row = {"user": "a", "item": "q", "isCorrect": 1, "maxScore": 10, "Duration": 5}
    events = statements(tmp_path, row, input__ignore="Duration").events
    assert list(events.score) == [1] and events.duration.isna().all()


def test_a_comma_between_thousands_is_no_part_of_an_answer(tmp_path):
    events = read(tmp_path, "user;item;answer;key", "a;q;1,000;1", "a;r;2,000;2000", "a;s;5;5,000", "a;t;5.0;5").events
    assert list(events.score) == [0, 1, 0, 1]


def test_a_wide_table_may_have_its_date_and_its_time_apart(tmp_path):
    events = read(tmp_path, "Name,Date,Time,Q1,Q2", "A B,2025-03-01,10:00,1,0", "C D,2025-03-02,10:05,0,1").events
    assert sorted(set(events.timestamp.dt.strftime("%d %H:%M"))) == ["01 10:00", "02 10:05"]


def test_a_setting_that_names_no_column_and_an_object_for_an_id_are_warned_of(tmp_path):
    file = write(tmp_path / "log.jsonl", json.dumps({"user": {"id": "a"}, "item": "q", "correct": 1}))
    found = warnings(file, input__columns={"learner_id": "user.id"})
    assert "no column 'user.id', so learner_id is 'user'" in found and "'user' holds objects" in found


def test_joined_tables_with_their_columns_in_two_orders_are_refused(tmp_path):
    with pytest.raises(InputError, match="header again, in another order"):
        read(tmp_path, "user,item,correct", "a,q,1", "item,user,correct", "q,b,1")


def test_rows_that_stand_for_learners_are_warned_of_in_two_files_of_one_name(tmp_path):
    for folder in "ab":
        write(tmp_path / folder / "quiz.csv", "Q1,Q2,Q3", "1,0,1", "0,0,1")
    assert "the same quiz and learners as" in warnings(tmp_path, input__learner_from_row=True)


def test_a_logs_unused_columns_are_named_once_unless_it_has_our_own_names(quickly, learntrace, tmp_path):
    def warned(name, header, *flags):
        return quickly("ingest", write(tmp_path / name, header, f"a,{name},1,Lee,2025-01-01"), *flags).err

    named = "the learner is 'student', the question is 'item', the result is 'points', and no use is made of 'Surname'"
    assert [named in warned(name, "student,item,points,Surname,time") for name in ("a.csv", "b.csv")] == [True, False]
    assert "no use" not in warned("c.csv", "learner_id,item_id,correct,Surname,time")
    learntrace("inspect", tmp_path / "a.csv", "--write-config", written := tmp_path / "a.yaml")
    assert "no use" not in "".join(learntrace("inspect", tmp_path / "a.csv", "--config", written))
    flags = ["--config", written, "--set=input.columns.learner_id=[student, Surname]"]
    assert "student and Surname" in learntrace("inspect", tmp_path / "a.csv", *flags).out


def test_the_hint_for_a_log_has_both_halves_of_a_name(tmp_path):
    with pytest.raises(InputError, match=r'learner_id=\["First Name", "Last Name"\]'):
        read(tmp_path, "First Name,Last Name,Question,Correct", "Sam,Lee,q,1", "Sam,Ng,q,0")


def test_a_manual_score_with_three_decimals_and_a_question_called_like_a_twin_are_kept(tmp_path):
    header = ";".join(f"Question {n};Possible Points {n};Auto Score {n};Manual Score {n}" for n in (1, 2, 3))
    events = read(tmp_path, f"Username;{header}", "a;Why?;2,5;0;1,875;Why?;2,5;0,5;;Why? (2);2,5;2,5;").events
    assert list(events.score) == [0.75, 0.2, 1]


def test_pupils_who_share_an_address_in_a_form_are_warned_of(tmp_path):
    header = "Timestamp,Username,Total score," + ",".join(f"{q},{q} [Score],{q} [Feedback]" for q in ("Name", "Why?"))
    rows = [
        f"2025/03/14 9:0{n}:01 AM GMT,{address}@x.test,1.00 / 1,{name},-- / 0,,so,1.00 / 1,"
        for n, (address, name) in enumerate([("lee", "Amy Lee"), ("lee", "Ben Lee"), ("ng", "Cy Ng")])
    ]
    assert "different names share 'lee@x.test'" in warnings(write(tmp_path / "quiz.csv", header, *rows))


@pytest.mark.parametrize(
    ("lines", "settings", "warning"),
    [
        (["user,item,score,max_score", "a,q,5,5", "b,q,1,"], {}, "some rows of 'q' have no maximum"),
        (["user,item,score,max_score", "a,q,1,3 marks"], {}, "some rows of 'q' have no maximum"),
        (["user,item,correct,time", "a,q,1,202503041200"], {}, "are read as milliseconds"),
        (
            ["Name,Q1 (4),Q2 (5),Total (9)", "A B,3,4,7", "C D,1,5,6", "E F,0,2,2"],
            {"input__questions": "{question} ({max})"},
            "'Total (9)' may be a total",
        ),
        (["Name,Q1 /9,Q2 /9", "A B,9,1", "C D,2,9", "E F,5,3", "Class mean,5,4"], {}, "'Class mean' may be an average"),
    ],
)
def test_what_the_values_leave_in_doubt_is_named(tmp_path, lines, settings, warning):
    assert warning in warnings(write(tmp_path / "log.csv", *lines), **settings)


def test_several_choices_are_compared_however_they_are_joined(tmp_path):
    given = [["A", "C"], "a; c", "C,A", "A"]
    rows = [{"user": "a", "item": f"q{n}", "answer": one, "key": "A,C"} for n, one in enumerate(given)]
    assert list(statements(tmp_path, *rows).events.score) == [1, 1, 0, 0]


def test_answers_with_no_result_are_counted(quickly, tmp_path):
    log = write(tmp_path / "a.csv", "user,item,kind,correct", "a,q,answer,", "a,r,answer,1", "a,v,resource,")
    assert "1 answers have no result" in quickly("ingest", log).out
