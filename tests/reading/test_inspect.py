"""What a person is shown, and warned of."""

import json
import re
from pathlib import Path

import pytest

from pipeline.cli import summaries
from pipeline.config import Config
from pipeline.workflows.inspect import inspect
from tests.helpers import write
from tests.reading.test_formats import ATTEMPT, grade

LOG = [
    "user,course,item,correct,time,seconds,skills,room",
    "a,x,q,1,2025-01-01 10:00,4,s|t,1",
    "a,x,r,1,2025-01-02 10:00,30,s,1",
    "b,x,q,0,2025-01-03 10:00,6,s|t,1",
    "c,y,q,1,2025-01-04 10:00,2,s,1",
]
QUIZ = json.dumps(grade(ATTEMPT | {"assignable": {"id": "quiz", "type": "Assessment"}}))


def found_in(folder, files, **settings):
    for name, lines in files.items():
        write(folder / name, *lines)
    return inspect([str(folder)], Config().changed(settings))


def test_the_figures_are_the_same_with_spark_and_without(spark, tmp_path):
    found = found_in(tmp_path, {"log.csv": LOG})
    shown = summaries.inspection(found)
    for phrase in ["3 learners, 3 questions, 3 skills, 2 courses", "(75%)", "took 5 seconds", "unused: room"]:
        assert phrase in shown
    assert "2025-01-01 10:00:00 to 2025-01-04 10:00:00" in shown
    [warning] = found["warnings"]
    assert "no use is made of 'room'" in warning
    assert found_in(tmp_path, {}, engine="spark", **{"fit.block_events": 1}) == found


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        (
            {"log.csv": ["user,item,correct,answer_date", "a,q,1,x"]},
            "'answer_date' may hold times.*input.columns.timestamp",
        ),
        ({"log.csv": ["user,item,correct,Zeit", "a,q,1,2025-01-01 10:00"]}, "'Zeit' may hold times"),
        ({"log.csv": ["user,item,correct,response_time", "a,q,1,4"]}, "'response_time' may hold durations"),
        ({"log.csv": ["user,item,correct,objective", "a,q,1,4"]}, "'objective' may hold skills"),
        ({"log.csv": ["user,item,correct,duration", "a,q,1,400000", "a,r,1,4"]}, "1 of 2 durations were cleared"),
        ({"log.csv": ["user,item,correct,duration", 'a,q,1,"1,250"']}, "input.decimal_mark"),
        ({"log.csv": ["user,item,correct,time", "a,q,1,1.7E+12"]}, "rounded its times"),
        ({"log.csv": ["user,item,correct,time", "a,q,1,45730.5"]}, "serial dates"),
        ({"log.csv": ["user,item,correct", "a,q,maybe"]}, "no answers.*correct is not a score"),
        ({"log.csv": ["id,submitted,5: a,1,6: b,?", "7,2025-01-01,x,1,y,0"]}, "questions 6, so they are not read"),
        ({"log.jsonl": [QUIZ]}, "no answers.*grades no single questions"),
        ({"log.csv": LOG, "other.jsonl": [QUIZ]}, "other.jsonl: no row became an event"),
        ({"log.csv": LOG, "empty.csv": []}, "empty.csv: it is empty"),
        (
            {"log.csv": LOG, "questions.csv": ["question_id,bundle_id,tags", "1,1,5"]},
            "questions.csv: it is read as a catalog",
        ),
        (
            {"log.txt": ["Anon Student Id\tProblem Name\tStep Name\tOutcome\tKC (A)\tKC (B)", "s\tp\tq\tHINT\ta\tb"]},
            r"skills come from KC \(A\), and not from KC \(B\)",
        ),
    ],
)
def test_warnings(tmp_path, files, warning):
    assert any(re.search(warning, one) for one in found_in(tmp_path, files)["warnings"])


@pytest.mark.parametrize(("item", "warnings"), [("Q", 1), ("q", 0)])
def test_a_catalog_that_tags_nothing_is_a_warning(tmp_path, item, warnings):
    files = {"log.csv": LOG, "items.csv": ["item_id,skills", f"{item},s"]}
    found = found_in(tmp_path, files, **{"input.catalog": str(tmp_path / "items.csv")})
    assert sum("tags nothing" in warning for warning in found["warnings"]) == warnings


def test_the_worked_example_shows_what_inspect_prints():
    docs = Path(__file__).parents[2] / "docs"
    shown = summaries.inspection(inspect([str(docs / "example" / "quizzes")], Config()))
    assert shown.replace(f"{docs}/example/", "").partition("\n\n")[0] in (docs / "example.md").read_text()
