"""One course of a warehouse, to be queried with DuckDB. Files are streamed, and only small results are kept."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import duckdb
import pandas as pd

from pipeline.analytics.content import main_concepts
from pipeline.errors import InputError
from pipeline.models.fitted import Fitted
from pipeline.warehouse.store import Run, Warehouse
from pipeline.warehouse.survey import published
from pipeline.warehouse.tables import TABLES

# Fewer answers than this on a concept say too little about a learner, and fewer learners about a class.
FEWEST_ANSWERS, FEWEST_LEARNERS = 3, 5
MOST_CONCEPTS = 12


@dataclass(frozen=True)
class Source:
    """Each public table is a view of the course's rows."""

    warehouse: Warehouse
    database: duckdb.DuckDBPyConnection
    run: Run
    course: str
    courses: list[str]  # the largest first
    model: Fitted | None

    def query(self, sql: str, *parameters: Any) -> pd.DataFrame:
        return self.database.execute(sql, parameters).df()

    def one(self, sql: str, *parameters: Any) -> tuple[Any, ...]:
        return self.database.execute(sql, parameters).fetchall()[0]

    @cached_property
    def is_timed(self) -> bool:
        return bool(self.one("SELECT count(started_at) > count(*) / 2 FROM sessions")[0])

    @cached_property
    def concepts(self) -> pd.DataFrame:
        """The practised ones, with the most learners first."""
        return self.query(
            "SELECT concept, count(*) AS learners, median(p_correct) AS median FROM known "
            "GROUP BY concept ORDER BY learners DESC, sum(answers) DESC, concept"
        )


@contextmanager
def opened(warehouse: Warehouse, course: str | None, learner: str | None) -> Iterator[Source]:
    """Without a course, the largest; or that learner's largest."""
    found = published(warehouse)
    runs = found.runs
    if not runs:
        raise InputError(f"{warehouse.name} has no published run. Run `learntrace run` first.")
    model = warehouse.model(runs[-1]["model_id"]) if runs[-1]["model_id"] else None
    with tempfile.TemporaryDirectory() as spill, duckdb.connect(config={"temp_directory": spill}) as database:
        database.execute("SET memory_limit = '2GB'; SET TimeZone = 'UTC'; SET autoinstall_known_extensions = false")
        database.execute("SET enable_progress_bar = false")
        snapshot = found.files
        for name, files in snapshot.items():
            database.register(f"all_{name}", warehouse.dataset(name, files))
        sizes = (
            "SELECT course_id FROM all_track_ends GROUP BY 1 ORDER BY bool_or(learner_id = ?) DESC, count(*) DESC, 1"
        )
        courses = [row[0] for row in database.execute(sizes, [learner]).fetchall()]
        if course is not None and course not in courses:
            raise InputError(f"{warehouse.name} has no course '{course}'. Its largest are: {', '.join(courses[:10])}.")
        course = course or (courses[0] if courses else "no course")
        database.execute("SET VARIABLE course = ?", [course])
        for name in snapshot:
            within = " WHERE course_id = getvariable('course')" * ("course_id" in TABLES[name].columns)
            database.execute(f"CREATE VIEW {name} AS SELECT * FROM all_{name}{within}")
        _add_known(database, model, course)
        yield Source(warehouse, database, runs[-1], course, courses, model)


def _add_known(database: duckdb.DuckDBPyConnection, model: Fitted | None, course: str) -> None:
    """`measures` links questions to concepts, and `known` is `learner_state` where it rests on answers."""
    database.execute("CREATE TABLE measures (item_id TEXT, concept TEXT)")
    if model:
        covering = model.covering(database.execute("SELECT * FROM all_item_counts").df())
        links = main_concepts(covering).join(covering.model.vocabulary.questions.frame, on="question")
        database.register("links", links.loc[links.course_id == course, ["item_id", "concept"]].astype(str))
        database.execute("INSERT INTO measures SELECT DISTINCT * FROM links")
    database.execute(f"""
        CREATE TABLE known AS SELECT learner_id, concept, mean, sd, p_correct, position, timestamp, graded AS answers
        FROM learner_state JOIN (
            SELECT learner_id, concept, count(correct) AS graded FROM predictions JOIN measures USING (item_id)
            GROUP BY ALL HAVING count(correct) >= {FEWEST_ANSWERS}
        ) USING (learner_id, concept)""")
