"""format-3-tables.zip holds quiz exports and logs, and the warehouse that format 3 made of them.

It misread names.csv and typed.csv, lost attempts in attempts.csv, dated.csv and algebra-grades.csv, and named the
questions of exam.csv and maths.week1.csv otherwise. It read canvas.csv and marks.csv right.
"""

import shutil
from pathlib import Path

import pytest

from pipeline.warehouse.maintenance import erasure
from tests.helpers import ingest, read_table, write

CONTENT = ["learner_id", "item_id", "timestamp", "score"]


@pytest.fixture
def logs(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-3-tables.zip"), tmp_path)
    (tmp_path / "warehouse").rename(tmp_path / "w")
    monkeypatch.setattr(
        erasure, "stored_names", lambda names, *_: {one: one.replace(str(tmp_path), "/srv/school") for one in names}
    )
    return tmp_path / "logs"


def events(logs):
    return read_table(logs.parent / "w", "events")


def content(rows):
    return sorted(map(str, rows[CONTENT].to_numpy().tolist()))


@pytest.mark.parametrize("command", [["ingest"], ["backfill", "--course=default"]])
def test_no_file_doubles_and_what_was_read_right_keeps_its_ids(quickly, logs, command):
    right = events(logs).query("learner_id.str.match('[cudt][0-9]')")
    for _ in range(2):
        for file in logs.iterdir():
            file.touch()
        assert "changed content" not in quickly(*command, logs).err
        assert content(events(logs)) == content(ingest(None, logs).events)
        assert len(right) == 29 and set(right.event_id) <= set(events(logs).event_id)
        quickly("check", "--logs", logs)


def test_a_new_export_meets_the_stored_answers_though_a_question_has_gone(quickly, logs):
    before = events(logs)
    header = "name,id,submitted,attempt,12: Two,2.0,13: Three,1.0"
    quickly("ingest", write(logs / "later.csv", header, "Q,c2,2025-02-03 09:00:00 UTC,1,b,2,c,1"))
    quickly("ingest", shutil.copy(logs / "maths.week1.csv", logs / "maths.week1 (1).csv"))
    after = events(logs)
    assert len(after) == len(before)
    assert after.query("learner_id == 'c2'").sort_values("item_id").score.tolist() == [0, 1, 1]
