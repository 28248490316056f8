"""Who has stopped coming, and who of a group has not started."""

import pandas as pd

from pipeline.report.charts import shown_of, written_day
from pipeline.report.class_tables import ClassTables
from pipeline.report.page import LearnerLink, Listing, Note, Part

MOST_NAMED = 200
# A gradebook has blank answers for those who were absent, and being sent a recommendation is not coming.
WORK = "FROM course_events WHERE kind = 'resource' OR correct IS NOT NULL"


def stopped(tables: ClassTables) -> list[Part]:
    """The learners who have stopped coming, however few their answers, so that one who failed at once is seen."""
    if not tables.is_timed:
        return [Note("Stopped coming", "Unknown: the log has no times for this course.")]
    rows = tables.query(
        f"""SELECT learner_id, name, last_day, answers, correct_answers, count(*) OVER () AS found
        FROM {_gone(tables)} JOIN people USING (learner_id) LEFT JOIN levels USING (learner_id)
        ORDER BY knowledge NULLS LAST, 1 LIMIT {MOST_NAMED}"""
    )
    period = f"the {tables.active_days:g} days up to the course's latest work"
    if rows.empty:
        return [Note("Stopped coming", f"Nobody: everyone who started has worked in {period}.")]
    columns = {
        "learner": list(map(LearnerLink, rows.learner_id, rows.name)),
        "last seen": rows.last_day.map(_written),
        "right": [f"{row.correct_answers:,} of {row.answers:,}" for row in rows.itertuples()],
    }
    note = f"They have no marked answer and opened nothing in {period}; some may have finished."
    note += " Those who know least come first."
    return [Listing("Stopped coming", note + shown_of(len(rows), rows.found[0], "learners"), pd.DataFrame(columns))]


def last_seen(tables: ClassTables, ids: list[str]) -> dict[str, str]:
    """The last day of work, in words, of each of these learners who has stopped coming."""
    if not tables.is_timed:
        return {}
    rows = tables.query(f"SELECT learner_id, last_day FROM {_gone(tables)} WHERE list_contains(?, learner_id)", ids)
    return dict(zip(rows.learner_id, map(_written, rows.last_day), strict=True))


def not_started(tables: ClassTables) -> list[Part]:
    if not tables.is_group:
        return []
    names = tables.query(
        f"""SELECT coalesce(nullif(name, ''), learner_id) AS name
        FROM roster ANTI JOIN ({WORK}) USING (learner_id) ORDER BY 1"""
    ).name
    if names.empty:
        return []
    note = (
        f"In the group, but with no marked answer and nothing opened in this course: {'; '.join(names[:MOST_NAMED])}."
    )
    return [Note("Not started", note + shown_of(min(len(names), MOST_NAMED), len(names), "learners"))]


def _written(day: pd.Timestamp) -> str:
    return "unknown: their work has no times" if pd.isna(day) else written_day(day)


def _gone(tables: ClassTables) -> str:
    """The name of a table of the course's learners who have stopped."""
    tables.query(
        f"""CREATE TABLE IF NOT EXISTS gone AS SELECT learner_id, max(timestamp)::DATE AS last_day,
            count(correct) AS answers, coalesce(sum(correct), 0)::BIGINT AS correct_answers
        {WORK} GROUP BY 1
        QUALIFY coalesce(epoch(max(max(timestamp)) OVER ()) - epoch(max(timestamp)) > ? * 86400, true)""",
        tables.active_days,
    )
    return "gone"
