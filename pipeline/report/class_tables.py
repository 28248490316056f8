"""One class of a warehouse, to be queried with DuckDB. Files are streamed, and only small results are kept."""

import json
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from pipeline.analytics import synonyms
from pipeline.analytics.forecasts import Forecast
from pipeline.config import Recommendations
from pipeline.errors import InputError
from pipeline.models.fitted import Fitted
from pipeline.models.vocabulary import concept_name, natural_order
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.store import Run, Warehouse
from pipeline.warehouse.tables import TABLES

# Fewer answers than this on a skill say too little about a learner, and fewer learners about a class.
FEWEST_ANSWERS, FEWEST_LEARNERS = 3, 5
# An own weakness is this far below what learners of the same overall level score, as a chance and in log-odds.
WEAK_GAP, WEAK_LOG_ODDS = 0.05, 0.3


@dataclass(frozen=True)
class ClassTables:
    """One class's tables in DuckDB. Each public table is a view of the course's rows, and the group's if any.

    `measures` links questions to concepts, less the `synonyms`, which are `shown_as` another. `standing` has a row
    for each learner and concept that they have answered. `levels` has each learner's knowledge of the whole course,
    and `people` what to call them. `names` has what to call each question and resource.
    """

    warehouse: Warehouse
    database: duckdb.DuckDBPyConnection
    run: Run
    course: str
    courses: list[str]  # the largest first
    model: Fitted | None  # covering every item of the warehouse
    is_group: bool

    def query(self, sql: str, *parameters: Any) -> pd.DataFrame:
        return self.database.execute(sql, parameters).df()

    def one(self, sql: str, *parameters: Any) -> tuple[Any, ...]:
        return self.database.execute(sql, parameters).fetchall()[0]

    @cached_property
    def is_timed(self) -> bool:
        return bool(self.one("SELECT count(started_at) > count(*) / 2 FROM sessions")[0])

    @cached_property
    def active_days(self) -> float:
        """How long a learner may be away and still count as active, by the last run's settings."""
        stored = json.loads(self.run["config"]).get("recommendations", {})
        return float(stored.get("active_days", Recommendations().active_days))

    @cached_property
    def concepts(self) -> pd.DataFrame:
        """The concepts that the class has answered, in the order of their names."""
        rows = self.query(
            """SELECT concept, count(*) AS learners, any_value(typical) AS typical, bool_or(told_apart) AS told_apart
            FROM standing GROUP BY 1"""
        )
        rows["name"] = rows.concept.map(concept_name)
        order = sorted(rows.index, key=lambda row: natural_order(rows.name[row]))
        return rows.take(order).reset_index(drop=True)

    @cached_property
    def newcomer(self) -> Forecast:
        """What the model expects of a learner with no events."""
        assert self.model
        return Forecast(self.model, math.nan, self.model.model.vocabulary.course_index([self.course]), [None])

    @cached_property
    def starting_scores(self) -> pd.Series:
        """A newcomer's expected score, by concept."""
        assert self.model
        found = self.newcomer.knowledge()
        names = np.array(self.model.model.concepts(self.model.parameters), dtype=object)
        return pd.Series(found.expected_score, names[found.concept])


@contextmanager
def opened(
    warehouse: Warehouse, course: str | None, learner: str | None, roster: pd.DataFrame, *, is_group: bool
) -> Iterator[ClassTables]:
    """Open a class's tables as of the last published run.

    With no `course`, it takes one that `learner` is in, then the one with most of the roster, then the largest.
    """
    found = published(warehouse)
    runs = found.runs
    if not runs:
        raise InputError(f"{warehouse.name} has no published run. Run `learntrace run` first.")
    model = warehouse.model(runs[-1]["model_id"]) if runs[-1]["model_id"] else None
    with tempfile.TemporaryDirectory() as spill, duckdb.connect(config={"temp_directory": spill}) as database:
        database.execute("SET memory_limit = '2GB'; SET autoinstall_known_extensions = false")
        database.execute("SET enable_progress_bar = false")
        database.execute("SET TimeZone = ?", [json.loads(runs[-1]["config"])["input"]["time_zone"]])
        snapshot = found.files
        for name, files in snapshot.items():
            database.register(f"all_{name}", warehouse.dataset(name, files))
        _add_table(database, "roster", roster[["learner_id", "name"]])
        sizes = """SELECT course_id FROM all_track_ends LEFT JOIN roster USING (learner_id) GROUP BY 1
            ORDER BY bool_or(learner_id = ?) DESC, count(name) DESC, count(*) DESC, 1"""
        courses = [row[0] for row in database.execute(sizes, [learner]).fetchall()]
        if course is not None and course not in courses:
            raise InputError(f"{warehouse.name} has no course '{course}'. Its largest are: {', '.join(courses[:10])}.")
        course = course or (courses[0] if courses else "no course")
        database.execute("SET VARIABLE course = ?", [course])
        in_class = " SEMI JOIN roster USING (learner_id)" if is_group else ""
        for name in snapshot:
            within = " WHERE course_id = getvariable('course')" if "course_id" in TABLES[name].columns else ""
            database.execute(f"CREATE VIEW course_{name} AS FROM all_{name}{within}")
            is_by_learner = bool(within) and "learner_id" in TABLES[name].columns
            database.execute(f"CREATE VIEW {name} AS FROM course_{name}{in_class if is_by_learner else ''}")
        counts = database.execute("FROM all_item_counts").df()
        model = model and model.covering(counts)
        links = synonyms.measured(model, counts) if model else pd.DataFrame(columns=synonyms.COLUMNS)
        _add_measures(database, links[links.course_id == course])
        _add_standing(database, in_class)
        _add_levels(database, model)
        _add_people(database)
        _add_names(database)
        yield ClassTables(warehouse, database, runs[-1], course, courses, model, is_group)


def _add_table(database: duckdb.DuckDBPyConnection, name: str, rows: pd.DataFrame) -> None:
    """Create a table of text columns, even when there is no row to tell that from."""
    database.register("given", rows)
    database.execute(f"CREATE TABLE {name} AS SELECT DISTINCT COLUMNS(*)::TEXT FROM given")
    database.unregister("given")


def _add_measures(database: duckdb.DuckDBPyConnection, links: pd.DataFrame) -> None:
    _add_table(database, "measures", links[["item_id"]].assign(concept=links.shown_as))
    _add_table(database, "synonyms", links.loc[links.concept != links.shown_as, ["concept", "shown_as"]])


def _add_standing(database: duckdb.DuckDBPyConnection, in_class: str) -> None:
    """Create `standing`. Learners are compared with the whole course, since a group can be too small for that."""
    database.execute(f"""
        CREATE MACRO log_odds(p) AS ln((p + 0.01) / (1.01 - p));
        CREATE TABLE course_standing AS
        WITH evidence AS (
            SELECT learner_id, concept, count(*) AS answers, sum(correct)::BIGINT AS correct_answers,
                max(timestamp)::DATE AS last_day
            FROM course_predictions JOIN measures USING (item_id) WHERE correct IS NOT NULL GROUP BY ALL
        )
        -- Rows that an earlier release traced have no expected score.
        SELECT evidence.*, coalesce(expected_score, p_correct) AS score, expected_score IS NULL AS is_outdated,
            expected_low AS low, expected_high AS high
        FROM course_learner_state JOIN evidence USING (learner_id, concept);

        CREATE TABLE standing AS
        WITH compared AS (
            SELECT *, log_odds(score) - log_odds(typical) AS lead FROM course_standing
            JOIN (SELECT concept, median(score) AS typical FROM course_standing GROUP BY 1) USING (concept)
        ), levelled AS (
            FROM compared JOIN (SELECT learner_id, avg(lead) AS level FROM compared GROUP BY 1) USING (learner_id)
        ), lines AS (
            -- Every weak learner falls far behind on a skill that tells learners well apart, so each has its own line.
            SELECT concept, regr_intercept(lead, level) AS at_zero, regr_slope(lead, level) AS slope
            FROM levelled GROUP BY 1 HAVING count(*) >= {FEWEST_LEARNERS} AND isfinite(slope)
        )
        SELECT levelled.*, lead - at_zero - slope * level AS own_lead, coalesce(told_apart, false) AS told_apart,
            coalesce(told_apart AND levelled.answers >= {FEWEST_ANSWERS} AND score < typical - {WEAK_GAP}
                AND own_lead < -{WEAK_LOG_ODDS} AND log_odds(least(score + {WEAK_GAP}, 1)) < log_odds(score) - own_lead,
                false) AS is_weakness
        FROM levelled{in_class} LEFT JOIN lines USING (concept) LEFT JOIN skill_separation USING (concept)""")


def _add_levels(database: duckdb.DuckDBPyConnection, model: Fitted | None) -> None:
    """Create `levels`: each learner's mean lead over the course.

    Each concept is centred, since a learner may lack a row for some. Rounding keeps the last bit out of ties.
    """
    leads = "SELECT learner_id, score - typical AS lead FROM standing"
    if model and model.model.has_common_scale:
        leads = """SELECT learner_id, mean - usual AS lead FROM learner_state SEMI JOIN measures USING (concept)
            JOIN (SELECT concept, avg(mean) AS usual FROM course_learner_state GROUP BY 1) USING (concept)"""
    database.execute(
        f"CREATE TABLE levels AS SELECT learner_id, round(avg(lead), 9) AS knowledge FROM ({leads}) GROUP BY 1"
    )


def _add_people(database: duckdb.DuckDBPyConnection) -> None:
    """Create `people`, with what to call each learner. Two of one name are told apart by their ids."""
    database.execute("""
        CREATE TABLE people AS SELECT learner_id, name IS NOT NULL AS is_listed, CASE
            WHEN coalesce(name, '') = '' THEN learner_id
            WHEN count(*) OVER (PARTITION BY name) > 1 THEN name || ' (' || learner_id || ')'
            ELSE name END AS name
        FROM track_ends LEFT JOIN roster USING (learner_id)""")


def _add_names(database: duckdb.DuckDBPyConnection) -> None:
    """Create `names`, with what to call each item. Two whose titles or texts begin alike are told apart by id."""
    database.execute("""
        CREATE TABLE names AS SELECT item_id, kind, CASE
            WHEN count(*) OVER (PARTITION BY kind, start) > 1 THEN start || ' (' || item_id || ')'
            ELSE coalesce(title, text, item_id) END AS name
        FROM (SELECT *, left(coalesce(title, text, item_id), 120) AS start FROM (
            SELECT item_id, title, text, 'resource' AS kind FROM resources
            UNION ALL SELECT item_id, title, text, 'question' FROM questions));
        CREATE VIEW question_names AS SELECT item_id, name FROM names WHERE kind = 'question';
        CREATE VIEW resource_names AS SELECT item_id, name FROM names WHERE kind = 'resource'""")
