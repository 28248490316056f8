import pandas as pd
import pytest

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.frames import as_events
from tests.helpers import ingest, write

HEADER = "learner_id,item_id,kind,correct,timestamp,duration"
GOOD = "a,q,answer,1,2025-01-01T10:00:00Z,5"
BAD = {
    ",q,answer,1,2025-01-01T10:00:00Z,5": "learner_id is missing",
    "a, ,answer,1,2025-01-01T10:00:00Z,5": "item_id is missing",
    "a,q,quiz,1,2025-01-01T10:00:00Z,5": "kind is not one of answer, resource, recommendation",
    "a,q,answer,NaN,2025-01-01T10:00:00Z,5": "correct is not a score or true/false",
    "a,q,answer,-1,2025-01-01T10:00:00Z,5": "correct is outside 0 to 1, or to input.max_score",
    "a,q,answer,1,2025-02-30T10:00:00Z,5": "timestamp is not a time",
    "a,q,answer,1,10:00,5": "timestamp is not a time",
    "a,q,answer,1,0,5": "timestamp is before clean.earliest",
    "a,q,answer,1,2999-01-01T10:00:00Z,5": "timestamp is in the future",
    "a,q,answer,1,,5": "timestamp is missing",
    "a,q,answer,1,2025-01-01T10:00:00Z,5,6": "the row and the header differ in length",
}


def test_each_refused_row_keeps_its_source_text_and_reason(engine, tmp_path):
    file = write(tmp_path / "day=1 [a+b] 100%" / "log.csv", HEADER, GOOD, *BAD, GOOD, "")
    events, rejects, outcomes = ingest(engine, file)
    assert dict(zip(rejects.raw, rejects.reason, strict=True)) == BAD
    assert set(rejects.source) == {str(file)}
    assert (outcomes.read, len(events), outcomes.duplicates) == (len(BAD) + 2, 1, 1)


def test_too_many_rejects_stop_the_run(tmp_path):
    file = write(tmp_path / "log.csv", HEADER, GOOD, "a,q,answer,maybe,2025-01-01,5")
    with pytest.raises(InputError, match=r"1 of 2 rows.*clean.max_reject_share.*log.csv.*maybe"):
        ingest(None, file, clean__max_reject_share=0.4)


def test_values_are_typed(tmp_path):
    file = write(
        tmp_path / "log.csv",
        "who,item_id,correct,timestamp,duration,skills",
        "007,q1,TRUE,2025-07-01 12:00:00,1.5,b | a|b",
        "007,q2,0.49,2025-07-01T12:01:00+02:00,-1,",
        "007,q3,,1751364120,1e9,",
        '7,"q,""4""",0.5,1751364180000,soon,',
    )
    events, _, outcomes = ingest(None, file, input__columns__learner_id="who", input__time_zone="Europe/Paris")
    assert list(events.learner_id) == ["007", "007", "007", "7"]
    assert list(events.item_id) == ["q1", "q2", "q3", 'q,"4"']
    assert list(events.correct.fillna(-1)) == [1, 0, -1, 1]
    assert list(events.timestamp) == list(pd.date_range("2025-07-01 10:00Z", periods=4, freq="min"))
    assert (events.skills[0], events.duration[0], events.duration.count()) == ("a|b", 1.5, 1)
    assert outcomes.durations_cleared == 3


def test_an_impossible_duration_can_reject_its_row(tmp_path):
    file = write(tmp_path / "log.csv", HEADER, GOOD, "a,q,answer,1,2025-01-02,-3")
    assert list(ingest(None, file, clean__bad_duration="reject").rejects.reason) == ["duration is impossible"]


def test_a_given_id_counts_once_and_cannot_swallow_another_event(engine, tmp_path):
    rows = ["e1,a,q,1,2025-01-01", "e1,a,q,1,2025-01-02", "e1,b,q,1,2025-01-03", "e2,a,q,1,2025-01-01"]
    events, rejects, outcomes = ingest(
        engine, write(tmp_path / "l.csv", "event_id,learner_id,item_id,correct,timestamp", *rows)
    )
    assert (list(events.event_id), outcomes.duplicates) == (["e1", "e2"], 1)
    assert list(rejects.learner_id) == ["b"]


def test_without_times_or_order_file_order_holds_and_repeats_are_attempts(tmp_path):
    write(tmp_path / "part10.csv", "learner_id,item_id,correct", "a,q1,0")
    write(tmp_path / "part2.csv", "learner_id,item_id,correct", "a,q9,1", "a,q1,0", "a,q1,0")
    events = ingest(None, tmp_path, sessions__untimed_events=3).events
    assert list(events.item_id) == ["q9", "q1", "q1", "q1"]
    assert list(pd.factorize(events.session_id)[0]) == [0, 0, 0, 1]


def test_a_session_ends_after_the_idle_gap(tmp_path):
    rows = [f"a,q,answer,1,2025-01-01T{time}Z,5" for time in ["11:00:01", "10:00:00", "10:30:00"]]
    events = ingest(None, write(tmp_path / "log.csv", HEADER, *rows, GOOD.replace("a,q", "b,q"))).events
    assert list(pd.factorize(events.session_id)[0]) == [0, 0, 1, 2]


def test_every_format_and_the_python_interface_give_the_same_events(engine, tmp_path, course_log):
    course_log.to_csv(tmp_path / "log.csv", index=False)
    course_log.to_parquet(tmp_path / "log.parquet")
    course_log.assign(skills=course_log.skills.str.split("|")).to_json(
        tmp_path / "log.jsonl", orient="records", lines=True, date_format="iso"
    )
    events, _, outcomes = ingest(engine, tmp_path)
    assert (outcomes.kept, outcomes.duplicates) == (len(course_log), 2 * len(course_log))

    in_process = as_events(course_log, Config())
    for column in ["learner_id", "item_id", "position", "timestamp", "skills"]:
        assert list(events[column]) == list(in_process[column])
    assert list(pd.factorize(events.session_id)[0]) == list(in_process.session_id - 1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("log.csv", b"who,item_id,correct\n1,2,1\n", "log.csv has no column 'learner_id'.*input.columns.learner_id"),
        ("log.parquet", b"PAR1 cut short", "log.parquet is not a whole Parquet file"),
        ("log.csv.gz", b"not gzip", "log.csv.gz cannot be read"),
        ("log.png", b"\x89PNG\0\0\0\x0dIHDR", "log.png is in none of the formats"),
    ],
)
def test_an_unreadable_file_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        ingest(None, tmp_path)


def test_a_row_far_longer_than_the_header_is_refused_alone(tmp_path):
    rows = [
        "learner_id,item_id,correct",
        "a,q,1",
        "a,q,1,x",
        "a,q,1,x,y",
        "a,q,1" + ",z" * 30_000,
        "," * 509 + "z",
        f'b,"{"q," * 900}",0',
    ]
    events, rejects, _ = ingest(None, write(tmp_path / "log.csv", *rows))
    assert list(events.learner_id) == ["a", "b"]
    assert list(rejects.reason) == ["the row and the header differ in length"] * 4
