"""A quiz's report, downloaded again after a regrade."""

import pytest

from tests.helpers import read_table, write


def report(path, mark, *others):
    header = "Surname,First name,Email address,Completed,Grade/1.00,Q. 1 /1.00"
    return write(path, header, f"Lee,Ann,a@x.test,2025-03-14 09:00,{mark},{mark}", *others)


def marks(tmp_path):
    return read_table(tmp_path / "w", "events").query("learner_id == 'a@x.test'").correct.tolist()


@pytest.mark.parametrize(("setting", "left"), [("time_zone=Asia/Dubai", [1]), ("leave_out=a@x.test", [])])
def test_another_setting_takes_back_the_mark_that_was_regraded_too(quickly, tmp_path, setting, left):
    for mark in (0, 1):
        quickly("ingest", report(tmp_path / "quiz.csv", mark))
    quickly("ingest", report(tmp_path / "quiz.csv", 1, ""), f"--set=input.{setting}")
    assert marks(tmp_path) == left


def test_the_latest_download_stands_whatever_a_browser_calls_it(quickly, tmp_path):
    logs = report(tmp_path / "logs" / "quiz.csv", 0).parent
    report(logs / "quiz (1).csv", 1)
    quickly("ingest", logs)
    assert marks(tmp_path) == [1]
    report(logs / "quiz.csv", 0, "Do,Cy,c@x.test,2025-03-15 09:00,1,1")
    quickly("ingest", logs)
    assert marks(tmp_path) == [0]
