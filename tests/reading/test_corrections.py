"""Rows that meet what earlier nights have stored."""

import hashlib
import itertools
import json

import pandas as pd
import pyarrow as pa
import pytest

from pipeline.buckets import row_filters
from pipeline.cleaning.batch import History, Load, clean_batch
from pipeline.cleaning.ordering import Ordering
from pipeline.config import Config
from pipeline.core.events import EVENT_WITH_ORIGIN
from pipeline.engines.local import LocalEngine
from pipeline.reading.logs import read_files
from pipeline.reading.memory import Memory
from pipeline.workflows.steps.partitioning import parsed_rows
from pipeline.workflows.steps.sources import files_of
from tests.helpers import ingest, read_table, write
from tests.reading.test_emitters import activity, graded_by_edx, part_of
from tests.reading.test_formats import ATTEMPT, at_minute, check, grade, statement


class Nights:
    """The events of a warehouse, without tables. Those that it starts with are as an earlier release stored them."""

    def __init__(self, stored=(), **settings):
        blank = {field.name: False for field in EVENT_WITH_ORIGIN if field.type == pa.bool_()} | {"arrival": 0}
        self.history = History(pa.Table.from_pylist([blank | event for event in stored], EVENT_WITH_ORIGIN))
        self.config, self.catalog = Config().changed(settings), None
        self.memory, self.runs = Memory(), itertools.count(1)

    def read(self, path):
        engine = LocalEngine()
        reading = read_files(engine, engine.find([str(path)]), self.config, self.catalog, self.memory)
        parsed = pa.concat_tables(parsed_rows(engine, reading).collect())
        files = files_of(reading, self.memory, Ordering.of(parsed), next(self.runs))
        wholes = list(reading.catalog.item_id[reading.catalog.is_whole])
        batch = clean_batch(parsed, Load(files, self.config, wholes=wholes), self.history)
        staying = self.history.events.filter(~row_filters.like(batch.differences.to_remove, ["event_id"]))
        self.history = History(pa.concat_tables([staying, batch.differences.to_write]), batch.aside)
        self.memory, self.catalog = self.memory.with_sources(reading.entries.values()), reading.catalog
        return batch.outcomes

    @property
    def events(self):
        return self.history.events.sort_by([("timestamp", "ascending"), ("item_id", "ascending")])

    def __getitem__(self, name):
        return self.events[name].to_pylist()


def documents(path, *some):
    return write(path, *map(json.dumps, some))


def test_the_latest_grade_stands_in_any_order_of_lines_or_nights(tmp_path):
    grades = [
        grade(ATTEMPT, scoreGiven=score) | {"eventTime": at_minute(50 + n)} for n, score in enumerate([1, 5, 1, 2])
    ]
    for order in itertools.permutations(grades):
        nights = Nights()
        for one in order:
            nights.read(documents(tmp_path / "log.jsonl", one))
        assert nights["score"] == list(ingest(None, documents(tmp_path / "log.jsonl", *order)).events.score) == [0.4]


def test_an_open_edx_rescore_changes_the_last_answer_before_it(tmp_path):
    answers = [check(grade=0) | {"time": at_minute(minute)} for minute in (0, 5, 60)]
    rescores = [
        graded_by_edx("rescored", 30, problem_id=problem, new_weighted_earned=3, new_weighted_possible=3)
        | {"context": {"user_id": 1, "course_id": "c"}}
        for problem in ("p", "never answered")
    ]
    nights = Nights()
    nights.read(documents(tmp_path / "1.log", *answers))
    outcomes = nights.read(documents(tmp_path / "2.log", *rescores))
    assert (outcomes.corrected, outcomes.skipped.total()) == (1, 1)
    assert nights.read(both := documents(tmp_path / "3.log", *answers, *rescores)).kept == 0
    assert nights["correct"] == list(ingest(None, both).events.correct) == [0, 1, 0]


@pytest.mark.parametrize(("setting", "correct", "counts"), [("report", 0, (1, 0)), ("apply", 1, (0, 1))])
def test_a_changed_row_is_reported_or_applied(tmp_path, setting, correct, counts):
    header, nights = "event_id,learner_id,item_id,correct,timestamp", Nights(**{"clean.changed_rows": setting})
    nights.read(write(tmp_path / "1.csv", header, "e1,a,q,0,2025-01-01", "e2,a,r,1,2025-01-02"))
    outcomes = nights.read(write(tmp_path / "2.csv", header, "e1,a,q,1,2025-01-01", "e2,a,r,1,2025-01-02"))
    assert (nights["correct"], (outcomes.changed, outcomes.corrected)) == ([correct, 1], counts)
    assert list(ingest(None, tmp_path, clean__changed_rows=setting).events.correct) == [correct, 1]


def test_a_quiz_report_that_is_exported_again_after_a_regrade_corrects_its_answers(tmp_path):
    header, nights = "name,id,submitted,5: Why?,2.0,6: How?,1.0", Nights()
    nights.read(write(tmp_path / "1.csv", header, "A,1,2025-01-01 10:00:00 UTC,x,0,y,1"))
    outcomes = nights.read(write(tmp_path / "2.csv", header, "A,1,2025-01-01 10:00:00 UTC,x,2,y,1"))
    assert (nights["correct"], outcomes.corrected, outcomes.duplicates) == ([1, 1], 1, 1)


def test_an_echo_and_a_total_are_known_on_a_later_night(tmp_path):
    nights = Nights()
    nights.read(documents(tmp_path / "1.jsonl", statement(id="a", context=part_of({"id": "set"}))))
    nights.read(
        documents(tmp_path / "2.jsonl", statement("passed", 0.02, id="b"), statement(minute=1, object=activity("set")))
    )
    assert nights["event_id"] == ["a"]


def first_id(*content):
    return hashlib.md5("\x1f".join(content).encode()).hexdigest()


NOON = "1735732800000000"
SCALED = statement(
    timestamp="2025-01-01T12:00:00Z",
    actor={"openid": "a"},
    result={"score": {"raw": 3, "min": 0, "max": 4, "scaled": 0.5}},
)
# A file, its lines, and the score, order, duration and time from which the first release derived the first row's id.
MISREAD = [
    (
        "commas.csv",
        ["user;item;correct;time;seconds", "a;q;1;2025-01-01 12:00;12,002", "b;q;1;2025-01-01 12:00;9,5"],
        ["1.0", "", "", NOON],
    ),
    (
        "times.csv",
        ["user,item,correct,start_time,ms_first_response", "a,q,1,2025-01-01 12:00:00,4000"],
        ["1.0", "0", "", ""],
    ),
    ("course_id=algebra/log.csv", ["user,item,correct,time", "a,q,1,2025-01-01 12:00"], ["1.0", "", "", NOON]),
    ("zone.csv", ["user,item,correct,time", "a,q,1,2025-07-01 18:00:00 BST"], ["1.0", "", "", "1751371200000000"]),
    ("offset.csv", ["user,item,correct,time", "a,q,1,2025-01-01 12:00:00 UTC +08:00"], ["1.0", "", "", NOON]),
    ("scaled.jsonl", [json.dumps(SCALED)], ["0.5", "", "", NOON]),
    ("verdict.csv", ["user,item,is_correct,max_points,time", "a,q,1,5,2025-01-01 12:00"], ["0.2", "", "", NOON]),
]


@pytest.mark.parametrize(("name", "lines", "content"), MISREAD)
def test_a_file_that_the_first_release_misread_does_not_double(tmp_path, name, lines, content):
    stored = {"learner_id": "a", "course_id": "default", "item_id": "q", "kind": "answer", "correct": 1}
    stored["event_id"] = first_id("a", "default", "q", "answer", *content)
    file, zone = write(tmp_path / name, *lines), {"input.time_zone": "Europe/London"}
    read_now = ingest(None, file, **zone).events
    assert stored["event_id"] not in set(read_now.event_id)

    nights = Nights([stored], **zone)
    assert (nights.read(file).changed, nights["learner_id"].count("a")) == (1, 1)
    nights = Nights([stored], **zone, **{"clean.changed_rows": "apply"})
    assert [nights.read(file).corrected for _ in range(2)] == [1, 0]
    mended = nights.events.to_pandas().query("learner_id == 'a'").reset_index()
    pd.testing.assert_frame_equal(
        *(one[["course_id", "timestamp", "duration", "score"]][:1] for one in (mended, read_now))
    )


def test_a_regrade_reaches_the_warehouse_and_a_run_prints_its_warnings(learntrace, tmp_path):
    rows = ["event_id,learner_id,item_id,correct,timestamp,time_spent", "e1,a,q,0,2025-01-01,5"]
    documents(tmp_path / "1" / "grades.jsonl", grade(ATTEMPT, scoreGiven=0))
    documents(tmp_path / "2" / "grades.jsonl", grade(ATTEMPT) | {"eventTime": at_minute(99)})
    write(tmp_path / "1" / "log.csv", *rows)
    write(tmp_path / "2" / "log.csv", rows[0], rows[1].replace(",0,", ",1,"))
    *_, shown = (learntrace("ingest", tmp_path / night, "--warehouse", tmp_path / "w") for night in "12")

    events = read_table(tmp_path / "w", "events")
    assert dict(zip(events.event_id, events.correct, strict=True)) == {"e1": 0, "try1": 1}
    assert read_table(tmp_path / "w", "sessions").correct_answers.sum() == 1
    assert "1 kept rows correct an event" in shown.out
    assert "'time_spent' may hold durations" in shown.err and "clean.changed_rows=apply" in shown.err
