"""Tables in other shapes than a row an answer, and what their whole columns decide."""

import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.reading.files import decoding, samples, streams
from tests.helpers import ingest, write

HEADER = "learner_id;item_id;correct;timestamp;duration"


def read(tmp_path, *lines, **settings):
    return ingest(None, write(tmp_path / "log.csv", *lines), **settings)


def results(events):
    return events[["learner_id", "item_id", "correct"]].to_numpy().tolist()


def test_a_matrix_leaves_out_blanks_totals_and_other_columns(tmp_path):
    events, _, outcomes = read(
        tmp_path, "Results,,,,", ",age,A1 (2),A2,Total", "x,14,2,NA,2", "y,15,0.5,1,1.5", "Mean,14.5,1.25,1,1.75"
    )
    assert results(events) == [["x", "A1", 1], ["y", "A1", 0], ["y", "A2", 1]]
    assert outcomes.skipped == {"not answered": 1, "an average or a total": 1, "above the header": 1}


def test_moodle_in_another_language_with_a_penalty_and_an_unfinished_attempt(tmp_path):
    file = write(
        tmp_path / "Bruch-grades (1).csv",
        "Nachname;Vorname;E-Mail;Status;Begonnen;Beendet;Zeit;Bewertung/3,00;F. 1 /1,00;F. 2 /2,00",
        "A;B;a@x.example;Beendet;14.03.2025 09:00;14.03.2025 09:10;10 Min;1,00;-0,50;1,50",
        "C;D;c@x.example;In Bearbeitung;14.03.2025 09:00;-;-;-;-;Bewertung notwendig",
        "Gesamtdurchschnitt;;;;;;;1,00;-0,50;1,50",
    )
    events, rejects, outcomes = ingest(None, file)
    assert results(events) == [["a@x.example", "Bruch / Q1", 0], ["a@x.example", "Bruch / Q2", 1]]
    assert (set(events.timestamp.astype(str)), len(rejects), outcomes.skipped.total()) == (
        {"2025-03-14 09:10:00+00:00"},
        0,
        3,
    )


def test_chosen_answers_in_a_file_for_each_learner_are_marked_by_the_catalog(tmp_path):
    rows = [
        "timestamp,solving_id,question_id,user_answer,elapsed_time",
        "1600000000000,1,q1,a,2500",
        "1600000009000,2,q2,a,900",
    ]
    write(tmp_path / "logs" / "u5.csv", *rows, "1600000019000,3,q9,a,900")
    with pytest.raises(InputError, match=r"u5.csv has chosen answers.*input.catalog"):
        ingest(None, tmp_path / "logs")
    write(
        tmp_path / "questions.csv",
        "question_id,bundle_id,explanation_id,correct_answer,tags",
        "q1,b,e,A,3;4",
        "q2,b,e,c,-1",
    )
    events, rejects, _ = ingest(None, tmp_path)
    assert results(events) == [["u5", "q1", 1], ["u5", "q2", 0]]
    assert (list(events.skills), list(events.duration)) == (["3|4", None], [2.5, 0.9])
    assert list(rejects.reason) == ["the catalog has no correct_answer for item_id"]


def test_a_matrix_of_letters_and_a_learner_named_by_any_file(tmp_path):
    key = write(tmp_path / "key.csv", "item_id,correct_answer", "Q1,a", "Q2,c")
    events = read(tmp_path, "student,Q1,Q2", "x,A,B", "y,D,C", input__catalog=str(key)).events
    assert list(events.correct) == [1, 0, 0, 1]
    assert results(read(tmp_path, "item_id,correct", "q,1", input__learner_from_file=True).events) == [["log", "q", 1]]


def test_a_log_that_was_joined_to_its_catalog_is_a_log(tmp_path):
    assert len(read(tmp_path, "user_id,question_id,bundle_id,tags,correct", "a,q,b,7,1").events) == 1


def test_a_catalog_lists_subjects_or_is_refused_for_giving_nothing(tmp_path):
    log, catalog = ["user_id,item_id,correct", "a,q,1"], tmp_path / "items.csv"
    write(catalog, "QuestionId,SubjectId", 'q,"[3, 12]"')
    assert read(tmp_path, *log, input__catalog=str(catalog)).events.skills[0] == "12|3"
    write(catalog, "QuestionId,Strand", "q,3")
    with pytest.raises(InputError, match=r"items.csv gives nothing as a catalog.*strand"):
        read(tmp_path, *log, input__catalog=str(catalog))


@pytest.mark.parametrize(
    ("lines", "shape"),
    [
        (["2", "7,8", "1,0", "1", "7", "1"], "three lines a learner"),
        (["uid,questions,responses", '1,"7,8","1,0"'], "in one row"),
        (
            ["Student,ID,Quiz 1 (71),Quiz 2 (72)", "  Points Possible,,10,5", "A,1,9,4"],
            "gradebook of whole assignments",
        ),
        (["Surname,Grade/2.00,Response 1,Response 2", "A,2,Paris,four"], "Responses report"),
        (["5,17,1", "6,17,0"], "no header"),
        (["item_id,title", "q,Fractions"], "catalog of questions"),
        (["<html>", "<body>Log in</body>"], "HTML"),
    ],
)
def test_a_refusal_says_what_the_file_seems_to_be(tmp_path, lines, shape):
    with pytest.raises(InputError, match=f"log.csv.*{shape}"):
        read(tmp_path, *lines)


def test_a_long_table_with_an_unknown_item_column_is_not_taken_for_a_matrix(tmp_path):
    with pytest.raises(InputError, match=r"input.columns.item_id"):
        read(tmp_path, "user,task,correct,hint1,hint2", "a,t,1,0,0", "b,t,0,1,0")


@pytest.mark.parametrize(
    ("durations", "settings", "expected"),
    [
        (["1,250", "9,5"], {}, [1.25, 9.5]),
        (["1,250", "9.5"], {}, [1250, 9.5]),
        (["1.250", "9,5", "1,250"], {}, [1250, 9.5, 1.25]),
        (["1,250", "9"], {}, [-1, 9]),
        (["1,250", "9"], {"input__decimal_mark": "comma"}, [1.25, 9]),
    ],
)
def test_a_column_settles_its_decimal_mark(tmp_path, durations, settings, expected):
    rows = [f"a;q{n};1;2025-01-01;{duration}" for n, duration in enumerate(durations)]
    assert list(read(tmp_path, HEADER, *rows, **settings).events.duration.fillna(-1)) == expected


def test_what_settles_a_column_may_lie_beyond_the_sample(tmp_path):
    rows = [f"a;q{n}{'x' * 900};1;03/04/2025;1,250" for n in range(samples.SAMPLE_BYTES // 900)]
    first = read(tmp_path, HEADER, *rows, "b;q;1;23/04/2025;9,5").events.iloc[0]
    assert (first.duration, first.timestamp.month) == (1.25, 4)


def test_an_ambiguous_zone_is_read_only_in_a_region_that_uses_it(tmp_path):
    rows = [HEADER, "a;q;1;2025-07-01 12:00:00 BST;1", "a;r;1;Tue Jul 01 12:30:00 BST 2025;1"]
    assert read(tmp_path, *rows).rejects.reason.str.contains("ambiguous zone; set input.time_zone").sum() == 2
    assert list(read(tmp_path, *rows, input__time_zone="Europe/London").events.timestamp.dt.hour) == [11, 11]


def test_times_that_are_all_zero_are_no_times(tmp_path):
    assert list(read(tmp_path, HEADER, "a;r;0;0;", "a;r;0;0;", "a;q;1;0;").events.item_id) == ["r", "r", "q"]


def test_a_start_time_is_used_if_it_is_one(tmp_path):
    header = "user_id,problem_id,correct,start_time,ms_first_response"
    events = read(tmp_path, header, "a,q,1,2013-01-15 10:02:00,1500", "a,r,1,2013-01-15 10:01:00,20").events
    assert (list(events.item_id), list(events.duration)) == (["r", "q"], [0.02, 1.5])
    assert read(tmp_path, "A title", header, "a,q,1,45730.5,9", "Total,,1,,9").events.timestamp[0].hour == 12
    assert read(tmp_path, header, "a,q,1,morning,1500").events.timestamp.isna().all()


def test_datashop_keeps_the_order_of_its_rows_and_passes_over_a_model_of_one_skill(tmp_path):
    header = "Row\tAnon Student Id\tTime\tTime Zone\tProblem Name\tStep Name\tOutcome\tKC (All)\tKC (Some)"
    rows = [
        f"{n}\ts\t6/20/2024 10:00\tEurope/Paris\tP\t{step}\tCORRECT\tall\t{step}" for n, step in enumerate("zam", 9)
    ]
    events = read(tmp_path, header, *rows).events
    assert (list(events.skills), set(events.timestamp.dt.hour)) == (list("zam"), {8})


def test_folders_give_the_columns_that_a_file_lacks(tmp_path):
    rows = pd.DataFrame({"item_id": ["q"], "correct": [1]})
    for course in ("a%2Fb", "__HIVE_DEFAULT_PARTITION__"):
        (folder := tmp_path / f"course_id={course}" / "date=2025-01-01" / "user_id=007").mkdir(parents=True)
        rows.to_parquet(folder / "part.parquet")
    events = ingest(None, tmp_path).events
    assert (list(events.course_id), set(events.learner_id), events.timestamp.count()) == (
        ["a/b", "default"],
        {"007"},
        0,
    )


@pytest.mark.parametrize("block", [1, 2, 3, 7])
def test_lines_do_not_depend_on_where_blocks_end(block):
    text = b"a\r\nbb\r\r\n" + b"c" * 30 + b"\nd"
    found = list(streams.lines((text[at : at + block] for at in range(0, len(text), block)), 5))
    assert found == [b"a", b"bb", b"", b"c" * 9, b"d"]


def test_a_catalog_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.reading.catalog.MOST_BYTES", 10_000)
    (tmp_path / "items.gz").write_bytes(gzip.compress(b"item_id,skills\n" + b"q,s\n" * 10_000))
    with pytest.raises(InputError, match=r"items.gz: a catalog is"):
        read(tmp_path, HEADER, input__catalog=str(tmp_path / "items.gz"))


def test_a_small_workbook_that_stands_for_a_huge_one_is_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A5000"] = "item_id"
    book.save(file := tmp_path / "sparse.xlsx")
    with pytest.raises(InputError, match="too large a workbook"):
        decoding.decode(file.read_bytes(), None)
    monkeypatch.setattr(decoding, "MOST_SHEET_BYTES", 100_000)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("xl/sharedStrings.xml", " " * 200_000)
    with pytest.raises(InputError, match="too large a workbook"):
        decoding.decode(file.read_bytes(), None)
