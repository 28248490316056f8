"""Whether the predictions and the questions treat the groups of a roster's column alike."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import pandas as pd

from pipeline.analytics.fairness import compare, harder_for, in_words
from pipeline.analytics.groups import SumOverParts
from pipeline.analytics.matching import as_tries
from pipeline.models.protocol import add
from pipeline.report.charts import shortened, shown_of
from pipeline.report.class_tables import ClassTables
from pipeline.report.page import Listing, Note, Part
from pipeline.report.roster import Grouping

ROWS_A_PART, MOST_QUESTIONS = 1_000_000, 50
FIRST_TRIES = """SELECT learner_id, course_id, item_id, arg_min(correct, position) AS correct FROM course_events
    WHERE kind = 'answer' AND correct IS NOT NULL GROUP BY ALL"""
PREDICTIONS = "SELECT learner_id, correct, p_correct FROM course_predictions WHERE correct IS NOT NULL"


def fairness(tables: ClassTables, grouping: Grouping) -> list[Part]:
    """The section that compares groups, always on the whole course.

    Were it on one class, its named learners could be told from the difference of two reports.
    """
    tries = _in_parts(tables, "first_tries", FIRST_TRIES, as_tries)
    predictions = _in_parts(tables, "graded_predictions", PREDICTIONS, lambda rows: rows)
    learners = tables.query("SELECT DISTINCT learner_id FROM first_tries").learner_id
    found = compare(tries, predictions, grouping.among(learners, f"'{tables.course}'"), len(learners))
    about = Note(f"The whole course, by {grouping.column}", " ".join(found["notes"]))
    return [about, _calibration(found), _questions(tables, found)] if found["reference"] else [about]


def _in_parts(
    tables: ClassTables, table: str, query: str, prepare: Callable[[pd.DataFrame], pd.DataFrame]
) -> SumOverParts:
    """A way to sum over a query's rows. DuckDB keeps them, with no group, and hands over whole learners in parts."""
    tables.database.execute(f"CREATE TEMP TABLE {table} AS {query}")
    parts = 1 + tables.one(f"SELECT count(*) FROM {table}")[0] // ROWS_A_PART

    def part(number: int) -> pd.DataFrame:
        return prepare(tables.query(f"FROM {table} WHERE hash(learner_id) % {parts} = {number}"))

    return lambda function: reduce(add, (function(part(number)) for number in range(parts)))


def _calibration(found: dict[str, Any]) -> Part:
    title = "How well each group is predicted"
    if not found["groups"]:
        return Note(title, "Unknown: there are too few predictions.")
    note = "The gap is predicted less right, as a 95% interval. Where it is all above zero, the model expects too much"
    note += " of the group; below zero, too little. A small group's calibration error is larger by chance alone."
    note += " Most of these answers were in the fit. For held-out figures, use learntrace evaluate."
    return Listing(title, note, pd.DataFrame(map(in_words, found["groups"])))


def _questions(tables: ClassTables, found: dict[str, Any]) -> Part:
    title, flagged = "Questions that differ", found["questions"]
    if not found["tested"]:
        return Note(title, "Unknown: no question could be tested.")
    if not flagged:
        return Note(title, "None is flagged. That does not show them fair: it takes hundreds of learners to find most.")
    names = dict(tables.query("FROM question_names").to_numpy())
    rows = []
    for question in flagged[:MOST_QUESTIONS]:
        worse, better, ratio = harder_for(question, found["reference"])
        name = names.get(question["item_id"], question["item_id"])
        rows.append([*map(shortened, [name, worse, better]), f"{ratio:.1f}"])
    note = "Equally strong learners of two groups did unequally well at their first try. An odds ratio of 1.5 is about"
    note += " 10 points on an even chance, and 2 is 17. Read each question for a cause: a difference alone is not bias."
    note += shown_of(len(rows), len(flagged), "differences, the surest")
    return Listing(title, note, pd.DataFrame(rows, columns=["question", "harder for", "than for", "odds ratio"]))
