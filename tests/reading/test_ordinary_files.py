"""Files as people save them. Each holds the same two events, under a learner named after the file."""

import gzip
import io
from datetime import datetime

import openpyxl
import pytest

from pipeline.config import Limits
from pipeline.errors import InputError
from pipeline.reading.files import decoding, records, samples
from pipeline.reading.formats.registry import READERS
from tests.helpers import ingest, write

CLEAN = (
    "learner_id,item_id,correct,timestamp,duration\n@,é€,1,2025-01-13T10:00:00Z,1.5\n@,q2,0,2025-02-03T15:30:00Z,20\n"
)


def with_times(first, second):
    return CLEAN.replace("2025-01-13T10:00:00Z", first).replace("2025-02-03T15:30:00Z", second)


def workbook(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    name = text.splitlines()[1].partition(",")[0]
    for row in [
        ["Export"],
        [],
        ["Student", "Question", "Correct", "Time", "Seconds"],
        [name, "é€", True, datetime(2025, 1, 13, 10), 1.5],
        [name, "q2", False, datetime(2025, 2, 3, 15, 30), 20],
    ]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


TEXTS = {
    "crlf and blank rows": CLEAN.replace("\n", "\r\n,,,,\r\n\r\n"),
    "semicolons": CLEAN.replace(",", ";").replace("1.5", "1,5"),
    "tabs": CLEAN.replace(",", "\t"),
    "a title": f"Quiz results, week 3\n\n{CLEAN}",
    "other names": "Score, User ID ,Question-ID,note,Date,Time,duration_ms\n"
    '80%,@,é€,"two\n""lines"",\nx",2025-01-13,10:00,1500\nNo,@,q2,,2025-02-03,15:30,20000',
    "words": CLEAN.replace(",1,", ",Correct,").replace(",0,", ",FALSE,"),
    "offsets": with_times("2025-01-13 15:30:00+05:30", "2025-02-03T07:30:00.000-0800"),
    "epochs": with_times("1736762400", "1738596600000"),
    "day first": with_times("13/01/2025 10:00", "03/02/2025 15:30"),
    "month first": with_times("1/13/25 10:00 AM", "2/3/25 3:30 PM"),
    "month names": with_times('"Jan 13, 2025 5:00 EST"', "3 February 2025 17:30 GMT+2"),
}
FILES = {f"{name}.csv": (text, str.encode) for name, text in TEXTS.items()} | {
    **{
        f"{encoding}.txt": (CLEAN, lambda text, name=encoding: text.encode(name))
        for encoding in ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    },
    "packed.csv.gz": (CLEAN, lambda text: gzip.compress(text.encode("utf-16"))),
    "stray byte.csv": (CLEAN.replace("\n", ",note\n"), lambda text: text.encode().replace(b"5,note", b"5,\xff")),
    "packed at 10:00": (CLEAN, lambda text: gzip.compress(text.encode())),
    "sheet.xlsx": (CLEAN, workbook),
}


def test_all_give_the_same_events(engine, tmp_path):
    for name, (text, encode) in FILES.items():
        (tmp_path / name).write_bytes(encode(text.replace("@", name)))
    events, rejects, _ = ingest(engine, tmp_path)
    events["timestamp"] = events.timestamp.dt.strftime("%F %R")
    found = {
        name: rows[["item_id", "correct", "timestamp", "duration"]].to_numpy().tolist()
        for name, rows in events.groupby("learner_id")
    }
    expected = [["é€", 1, "2025-01-13 10:00", 1.5], ["q2", 0, "2025-02-03 15:30", 20]]
    assert [name for name in FILES if found.get(name) != expected] == []
    assert rejects.empty


def test_a_quoted_line_break_is_found_beyond_the_sample(engine, tmp_path):
    rows = [f"a,q{n},1,{'x' * 1000}" for n in range(samples.SAMPLE_BYTES // 1000)]
    events, rejects, _ = ingest(
        engine, write(tmp_path / "log.csv", "learner_id,item_id,correct,note", *rows, 'a,"two\nlines",1,')
    )
    assert events.item_id.iloc[-1] == "two\nlines" and rejects.empty


def test_another_code_page_has_to_be_named(tmp_path):
    (tmp_path / "log.csv").write_bytes(CLEAN.replace("é€", "Дроби").encode("cp1251"))
    with pytest.raises(InputError, match=r"log.csv.*input.encoding"):
        ingest(None, tmp_path)
    assert ingest(None, tmp_path, input__encoding="windows-1251").events.item_id[0] == "Дроби"


def test_a_stray_quote_spoils_only_its_own_line():
    lines = ['a,"open', "b,fine", 'c,"quoted"', 'd,5" disk', 'e,"two\nlines","and\n""more"""']
    assert list(decoding.csv_records("\n".join(lines).split("\n"), ",")) == lines


@pytest.mark.parametrize(
    ("text", "setting", "value", "column", "expected"),
    [
        (with_times("03/04/2026", "05/04/2026"), "input.date_order", "dmy", "timestamp", "2026-04-03 00:00:00+00:00"),
        (CLEAN.replace("correct", "score").replace(",0,", ",7,"), "input.max_score", 10, "correct", "0"),
        (
            CLEAN.replace("learner_id", "user_id,student_id").replace("@", "a,b"),
            "input.columns.learner_id",
            "student_id",
            "learner_id",
            "b",
        ),
    ],
)
def test_what_is_ambiguous_stops_and_names_its_setting(tmp_path, text, setting, value, column, expected):
    file = write(tmp_path / "log.csv", text)
    with pytest.raises(InputError, match=f"log.csv.*{setting}"):
        ingest(None, file)
    assert str(ingest(None, file, **{setting: value}).events[column][0]) == expected


def test_past_a_limit_rows_are_refused_and_the_rest_go_on(tmp_path):
    rows = ["fine,q,1", f"a,q,{'1' * 3000}", f"{'a' * 51},q,1", *["runaway,q,1"] * 40]
    file = write(tmp_path / "log.csv", "learner_id,item_id,correct", *rows)
    limits = {"line_bytes": 2000, "id_length": 50, "learner_events": 39}
    events, rejects, _ = ingest(None, file, limits=limits, clean__max_reject_share=0.7)
    assert list(events.learner_id) == ["fine"]
    assert rejects.reason.str.extract(r"limits\.(\w+)")[0].value_counts().to_dict() == {
        "learner_events": 40,
        "line_bytes": 1,
        "id_length": 1,
    }
    assert rejects.raw.str.len().max() == records.EXCERPT

    (row,) = READERS["xapi"]().rows_of('{"a":' + "[" * 1_000_000, Limits())
    assert "limits.json_depth" in row["problem"]


def test_a_file_that_unpacks_too_large_is_refused(learntrace, tmp_path):
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress((CLEAN * 1000).encode("utf-16")))
    failure = learntrace("inspect", tmp_path, "--set=limits.whole_file_bytes=10000", status=2)
    assert "log.csv.gz" in failure.err and "limits.whole_file_bytes" in failure.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_download_that_was_cut_short_is_named(learntrace, tmp_path, encoding):
    text = CLEAN + "".join(f"a,q{n},1,2025-01-01,{n}\n" for n in range(40_000))
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(text.encode(encoding))[:-5000])
    assert "log.csv.gz cannot be read" in learntrace("inspect", tmp_path, status=2).err


def test_a_file_that_spark_would_pass_over_is_not_lost_silently(tmp_path):
    write(tmp_path / "log.csv", CLEAN)
    hidden = write(tmp_path / "_log.csv", "not a log")
    assert len(ingest(None, tmp_path / "*").events) == 2
    with pytest.raises(InputError, match="Rename it"):
        ingest(None, hidden)
