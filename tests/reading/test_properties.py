"""Random logs, written in every format and shape and then saved by a spreadsheet or damaged."""

import csv
import io
import json
import random
import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.files import decoding
from pipeline.reading.formats.registry import READERS
from tests.helpers import ingest, write
from tests.reading.classroom import EXPORTS

QUESTIONS = ["11", "12", "13", "14"]
NOTES = ["", "plain", "No, look again; é", 'said "hm"', "two\nlines"]


class Answer(NamedTuple):
    learner: str
    question: str
    correct: int
    time: datetime
    seconds: float


def random_attempts(rng):
    """Each learner answers every question at one sitting. The first date and duration settle their columns."""
    attempts = []
    for learner in range(rng.randint(3, 9)):
        start = datetime(
            2025, rng.randint(1, 12), rng.randint(1, 28) if learner else 23, rng.randrange(23), rng.randrange(60)
        )
        seconds = [9.5, *(rng.randrange(1000, 90_000) / 1000 for _ in QUESTIONS[1:])]
        attempts.append(
            [
                Answer(str(700 + learner), question, rng.randrange(2), start + timedelta(minutes=n), seconds[n])
                for n, question in enumerate(QUESTIONS)
            ]
        )
    return attempts


def answers_of(attempts):
    return [answer for attempt in attempts for answer in attempt]


def iso(time):
    return f"{time.isoformat()}Z"


# Each table is its rows, and the fields of an answer that it can carry beside the learner, question and result.
def plain(attempts, rng):
    rows = [[*answer, rng.choice(NOTES)] for answer in answers_of(attempts)]
    return [["Student", "Question", "Is Correct", "Time", "Seconds", "Note"], *rows], "time seconds"


def chosen(attempts, rng):
    rows = [
        [one.learner, one.question, "b" if one.correct else rng.choice("acd"), "B", one.time]
        for one in answers_of(attempts)
    ]
    return [["user_id", "item_id", "user_answer", "correct_answer", "timestamp"], *rows], "time"


def datashop(attempts, rng):
    header = ["Anon Student Id", "Problem Name", "Step Name", "Outcome", "Time", "Duration (sec)", "Input", "Time Zone"]
    rows = [
        [
            one.learner,
            "P",
            one.question,
            ["INCORRECT", "CORRECT"][one.correct],
            one.time,
            one.seconds,
            rng.choice(NOTES),
            "UTC",
        ]
        for one in answers_of(attempts)
    ]
    return [header, *rows], "time seconds"


def steps(attempts, rng):
    header = ["Anon Student Id", "Problem Name", "Step Name", "Correct First Attempt", "First Transaction Time"]
    return [header, *([one.learner, "P", *one[1:4]] for one in answers_of(attempts))], "time"


def assistments(attempts, rng):
    rows = [
        [n, *one[:3], 1, round(one.seconds * 1000), rng.choice(NOTES)] for n, one in enumerate(answers_of(attempts))
    ]
    return [
        ["order_id", "user_id", "problem_id", "correct", "original", "ms_first_response", "answer_text"],
        *rows,
    ], "seconds"


def riiid(attempts, rng):
    rows = [[one.learner, one.question, 0, 1000 * n, one.correct] for n, one in enumerate(answers_of(attempts))]
    return [["user_id", "content_id", "content_type_id", "timestamp", "answered_correctly"], *rows], ""


def matrix(attempts, rng):
    rows = [[attempt[0].learner, *(one.correct for one in attempt), 3] for attempt in attempts]
    return [["Name", *(f"Q{question}" for question in QUESTIONS), "Total"], *rows], ""


def moodle(attempts, rng):
    header = ["Last name", "First name", "Username", "Status", "Started", "Completed", "Duration", "Grade/10.00"]
    rows = [
        [
            "O'Neil, Jr",
            "A",
            first.learner,
            "Finished",
            first.time,
            first.time,
            "3 mins",
            5.0,
            *(2.5 * one.correct for one in [first, *rest]),
        ]
        for first, *rest in attempts
    ]
    average = ["Overall average", *[""] * 6, 5.0, *[1.25] * len(QUESTIONS)]
    return [header + [f"Q. {question} /2.50" for question in QUESTIONS], *rows, average], "start"


def canvas(attempts, rng):
    header = [cell for question in QUESTIONS for cell in (f"{question}: Why,\nthen?", 1.5)]
    rows = [
        [
            "A",
            attempt[0].learner,
            attempt[0].time,
            *(cell for one in attempt for cell in (rng.choice(NOTES), 1.5 * one.correct)),
        ]
        for attempt in attempts
    ]
    return [["name", "id", "submitted", *header], *rows], "start"


def flat(one):
    return {
        "user_id": one.learner,
        "item_id": one.question,
        "correct": bool(one.correct),
        "time": iso(one.time),
        "seconds": one.seconds,
    }


def xapi(one):
    return {
        "actor": {"account": {"homePage": "h", "name": one.learner}},
        "verb": {"id": "http://adlnet.gov/expapi/verbs/answered"},
        "object": {"id": one.question},
        "result": {"score": {"raw": 1 + 4 * one.correct, "min": 1, "max": 5}, "duration": f"PT{one.seconds}S"},
        "timestamp": iso(one.time),
    }


def caliper(one):
    attempt = {"id": f"{one.learner}/{one.question}", "assignee": one.learner, "endedAtTime": iso(one.time)}
    attempt |= {"assignable": {"id": one.question, "type": "AssessmentItem"}, "duration": f"PT{one.seconds}S"}
    event = {"@context": "http://purl.imsglobal.org/ctx/caliper/v1p1", "type": "GradeEvent", "action": "Graded"}
    return event | {
        "object": attempt,
        "generated": {"scoreGiven": one.correct, "maxScore": 1},
        "eventTime": iso(one.time),
    }


def openedx(one):
    event = {"problem_id": one.question, "grade": one.correct, "max_grade": 1}
    return {
        "event_type": "problem_check",
        "event_source": "server",
        "username": one.learner,
        "time": iso(one.time),
        "event": event,
    }


TABLES = [plain, chosen, datashop, steps, assistments, riiid, matrix, moodle, canvas]
DOCUMENTS = [flat, xapi, caliper, openedx]
DATES = [
    datetime.isoformat,
    lambda time: f"{time:%d/%m/%Y %H:%M}",
    lambda time: f"{time:%d.%m.%y %H:%M:%S}",
    lambda time: f"{time.month}/{time.day}/{time:%Y %I:%M %p}",
    lambda time: f"{time:%d %B %Y  %H:%M}",
    lambda time: round((time - datetime(1899, 12, 30)) / timedelta(days=1), 6),
]


def saved(rows, rng):
    """As a spreadsheet in some country might."""
    rows = [["Results, week 3"]] * rng.randrange(2) + rows
    if rng.random() < 0.15:
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(file)
        return file.getvalue()
    delimiter, date, mark = rng.choice(",;\t"), rng.choice(DATES), rng.choice(".,")

    def spelled(cell):
        cell = date(cell) if isinstance(cell, datetime) else cell
        return repr(cell).removesuffix(".0").replace(".", mark) if isinstance(cell, float) else cell

    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"]))
    writer.writerows([*map(spelled, row)] for row in [*rows, [""] * len(rows[-1])])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def assert_read_back(file, attempts, carried):
    events, rejects, outcomes = ingest(None, file)
    assert rejects.empty and not outcomes.duplicates
    expected = answers_of(attempts)
    assert list(events.learner_id.str[-3:]) == [one.learner for one in expected]
    assert list(events.item_id.str[-2:]) == [one.question for one in expected]
    assert list(events.correct) == [one.correct for one in expected]
    if "time" in carried or "start" in carried:
        times = [attempt[0 if "start" in carried else n].time for attempt in attempts for n in range(len(QUESTIONS))]
        assert list(events.timestamp) == [time.replace(tzinfo=UTC) for time in times]
    if "seconds" in carried:
        assert list(events.duration) == [one.seconds for one in expected]


@pytest.mark.parametrize("shape", TABLES)
def test_a_table_reads_back_however_it_was_saved(shape, tmp_path):
    for seed in range(25):
        rng = random.Random(f"{shape.__name__} {seed}")
        rows, carried = shape(attempts := random_attempts(rng), rng)
        (file := tmp_path / f"seed {seed}").write_bytes(saved(rows, rng))
        assert_read_back(file, attempts, carried)


@pytest.mark.parametrize("shape", [plain, chosen, matrix])
def test_parquet_reads_back(shape, tmp_path):
    for seed in range(5):
        rng = random.Random(seed)
        (header, *rows), carried = shape(attempts := random_attempts(rng), rng)
        pq.write_table(
            pa.table(list(zip(*rows, strict=True)), header), tmp_path / "log", row_group_size=rng.randint(2, 9)
        )
        assert_read_back(tmp_path / "log", attempts, carried)


@pytest.mark.parametrize("shape", DOCUMENTS)
def test_documents_read_back_as_lines_or_as_an_array(shape, tmp_path):
    for seed in range(8):
        rng = random.Random(seed)
        attempts = random_attempts(rng)
        documents = [shape(one) for one in answers_of(attempts)]
        rng.shuffle(documents)
        text = rng.choice(
            ["\r\n".join(map(json.dumps, documents)), json.dumps(documents, indent=rng.choice([None, 2]))]
        )
        (tmp_path / "log").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        assert_read_back(tmp_path / "log", attempts, "time" if shape is openedx else "time seconds")


def test_every_format_is_among_these():
    assert set(READERS) - {shape.__name__ for shape in TABLES + DOCUMENTS + EXPORTS} == {"csv", "jsonl", "parquet"}


JUNK = ["", '"', "{", "]", ",", "\t", "\\", "\0", "null", "9" * 40, "-1e999", "\\ud800", "é"]


def damaged(line, rng):
    place = rng.randrange(len(line))
    return line[:place] + rng.choice(JUNK) + rng.choice([line[place:], line[place + rng.randrange(9) :], ""])


def assert_accounted_for(file, rows, **settings):
    """`ingest` checks that the outcomes add up to the rows that were read."""
    events, rejects, outcomes = ingest(None, file, input__date_order="dmy", **settings)
    assert outcomes.read == rows
    assert len(events) and len(rejects) and rejects[["reason", "raw"]].notna().all(axis=None)
    assert events[["learner_id", "item_id"]].notna().all(axis=None)


@pytest.mark.parametrize("shape", TABLES)
def test_every_damaged_row_of_a_table_is_accounted_for(shape, tmp_path):
    rng = random.Random(0)
    rows, _ = shape(random_attempts(rng), rng)
    header, *lines = (",".join(re.sub('[,"\n]', "", str(cell)) for cell in row) for row in rows)
    lines = [line for line in lines if "average" not in line]
    spoilt = [damaged(rng.choice(lines), rng) for _ in range(300)]
    # A quote can join lines or fields, and this counts them.
    lines += [line for line in spoilt if line.strip(" \t,") and '"' not in line]
    is_wide = shape in (matrix, moodle, canvas)
    cells = sum(len(QUESTIONS) if is_wide and line.count(",") == header.count(",") else 1 for line in lines)
    settings = {"input__format": "matrix", "input__max_score": 1} if shape is matrix else {}
    assert_accounted_for(write(tmp_path / "log", header, *lines), cells, **settings)


def test_quotes_in_the_wrong_places_lose_no_line(tmp_path):
    rng = random.Random(0)
    lines = [damaged('a,"q, ""1""",1,"x"', rng) for _ in range(400)]
    lines = [line for line in lines if line.strip(' \t,"') and not re.search(decoding.unclosed_quote(","), line)]
    assert_accounted_for(write(tmp_path / "log", "learner_id,item_id,correct,note", *lines), len(lines))


@pytest.mark.parametrize("shape", DOCUMENTS)
def test_every_damaged_document_is_accounted_for(shape, tmp_path):
    rng = random.Random(0)
    lines = [json.dumps(shape(one)) for one in answers_of(random_attempts(rng))]
    lines += filter(str.strip, [damaged(rng.choice(lines), rng) for _ in range(400)])
    assert_accounted_for(write(tmp_path / "log", *lines), len(lines))


@pytest.mark.parametrize("seed", range(6))
def test_every_damaged_row_of_parquet_is_accounted_for(seed, tmp_path):
    rng = random.Random(seed)
    odd_numbers = [None, float("nan"), float("inf"), -1.0, 1e300, 0.5, 1.0, 0.0]
    choices = {
        "learner_id": rng.choice([[b"a", b"\xff", b"", None], [1.0, 2.5, None, float("nan")], ["a", " ", None]]),
        "item_id": rng.choice([["q", "r", None, "\0"], [1, -(2**63), None], [{"id": 1}, None]]),
        "correct": rng.choice([odd_numbers, [True, False, None], ["1", "0", *JUNK]]),
        "timestamp": rng.choice(
            [
                [datetime(2025, 1, 1), datetime.min, datetime.max, None],
                [1_736_762_400, 2**63 - 1, -5],
                ["2025-01-01", *JUNK],
            ]
        ),
        "duration": odd_numbers,
        "skills": [["a", None], [], None],
    }
    pq.write_table(pa.table({name: rng.choices(some, k=600) for name, some in choices.items()}), tmp_path / "log")
    assert_accounted_for(tmp_path / "log", 600)


def test_parquet_with_damaged_bytes_is_read_in_full_or_refused_by_name(tmp_path):
    rng = random.Random(0)
    (header, *rows), _ = plain(random_attempts(rng), rng)
    pq.write_table(pa.table(list(zip(*rows, strict=True)), header), file := tmp_path / "log.parquet", row_group_size=8)
    whole, refused = file.read_bytes(), 0
    for _ in range(60):
        place = rng.randrange(4, len(whole) - 8)
        file.write_bytes(whole[:place] + rng.randbytes(6) + whole[place + 6 :])
        try:
            assert ingest(None, file).outcomes.read == len(rows)
        except InputError as error:
            assert "log.parquet" in str(error)
            refused += 1
    assert refused
