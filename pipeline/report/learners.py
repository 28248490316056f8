"""One learner at a time. The page holds every learner as compact numbers, and learners.js draws the chosen one."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from pipeline.models.outputs import trace_rows
from pipeline.models.vocabulary import natural_order
from pipeline.report.charts import label, shown_of
from pipeline.report.class_tables import FEWEST_ANSWERS, ClassTables
from pipeline.report.needs import in_need
from pipeline.report.page import Learners, Note, Part

MOST_LEARNERS, MOST_STEPS = 3_000, 15
# Long curves are thinned to the first of these lengths that keeps the page within `MOST_POINTS`.
CURVE_LENGTHS, MOST_POINTS = (200, 100, 50, 20, 10, 4), 400_000
EVENTS_AT_ONCE = 200_000


def picker(tables: ClassTables, chosen: Sequence[str]) -> list[Part]:
    if tables.concepts.empty:
        return [Note("", "Unknown so far: no graded answer has been traced.")]
    neediest = list(in_need(tables, MOST_LEARNERS).learner_id)
    others = tables.query(f"SELECT learner_id FROM people ORDER BY 1 LIMIT {MOST_LEARNERS}").learner_id
    ids = list(chosen) or list(dict.fromkeys([*neediest, *others]))[:MOST_LEARNERS]
    tables.query("CREATE TABLE shown AS FROM people WHERE learner_id IN (SELECT unnest(?::TEXT[]))", ids)
    names = dict(tables.query("SELECT learner_id, name FROM shown").to_numpy())
    in_order = list(chosen) or sorted(ids, key=lambda one: natural_order(names[one].casefold()))

    note = "Each curve is the expected score after each answer on the skill, and ends in a dot for now, "
    note += "with its 90% interval. Marks at the top are right answers, and those at the bottom wrong ones. "
    note += "The dashed line is the course's median."
    if not chosen:
        everyone = tables.one("SELECT count(*) FROM people")[0]
        note += shown_of(len(ids), everyone, "learners, those most in need. Reach the others with --group or --learner")
    return [Learners("Learner", note, {one: names[one] for one in in_order}, ids[0], _data(tables, in_order))]


def _data(tables: ClassTables, ids: list[str]) -> dict[str, Any]:
    """The numbers that learners.js draws, which names their fields. Scores are in percent; days count from 1970."""
    skills = tables.concepts
    states = tables.query(
        """SELECT learner_id, concept, round(100 * score)::INT AS score,
            round(100 * low)::INT AS low, round(100 * high)::INT AS high, answers, correct_answers,
            last_day - DATE '1970-01-01' AS day, is_weakness::INT AS is_weakness
        FROM standing SEMI JOIN shown USING (learner_id)
        ORDER BY is_weakness DESC, CASE WHEN is_weakness THEN own_lead END, standing.score, concept"""
    )
    longest = next((one for one in CURVE_LENGTHS if states.answers.clip(upper=one).sum() <= MOST_POINTS), 2)
    items: dict[str, int] = {}
    curves = {key: curve for rows in _replayed(tables) for key, curve in _curves(rows, longest, items)}
    learners: dict[str, dict[str, list[Any]]] = {one: {"skills": [], "steps": []} for one in ids}
    place = dict(zip(skills.concept, skills.index, strict=True))
    for learner, concept, *figures in _plain(states):
        learners[learner]["skills"].append([place[concept], *figures, curves.get((learner, concept), [])])

    texts: dict[str, int] = {}
    for learner, *cells in _steps(tables).to_numpy():
        learners[learner]["steps"].append([texts.setdefault(cell, len(texts)) for cell in cells])
    titles = dict(tables.query("FROM question_names").to_numpy())
    starts = tables.starting_scores.reindex(skills.concept).to_numpy()
    figures_by_skill = {"typical": (100 * skills.typical).round(), "start": (100 * starts).round()}
    return {
        "skills": _plain(skills[["name"]].assign(**figures_by_skill)),
        "items": [label(titles.get(item, item)) for item in items],
        "texts": list(texts),
        "learners": list(learners.values()),
        "fewestAnswers": FEWEST_ANSWERS,
    }


def _replayed(tables: ClassTables) -> Iterator[pd.DataFrame]:
    """The shown learners' graded answers, a row for each concept, with the expected score just after.

    `trajectories` holds that figure only at the end of each session. Here each event is a session of its own.
    """
    assert tables.model
    tables.query(
        f"""CREATE TABLE replay AS SELECT * EXCLUDE (timestamp), epoch(timestamp) AS time,
            timestamp::DATE - DATE '1970-01-01' AS day
        FROM events JOIN (
            SELECT learner_id, max(position) AS traced,
                sum(traced) OVER (ORDER BY learner_id) // {EVENTS_AT_ONCE} AS part
            FROM predictions SEMI JOIN shown USING (learner_id) GROUP BY 1
        ) USING (learner_id) WHERE position <= traced"""
    )
    measures = tables.query("FROM measures")
    for part in tables.query("SELECT DISTINCT part FROM replay ORDER BY 1").part:
        events = tables.query("FROM replay WHERE part = ?", part)
        scores = trace_rows(tables.model, events.assign(session_id=events.index))["trajectories"]
        graded = events.loc[events.correct.notna(), ["learner_id", "position", "item_id", "correct", "day"]]
        rows = graded.merge(measures).merge(scores[["learner_id", "position", "concept", "expected_score"]])
        yield rows.sort_values(["learner_id", "concept", "position"], ignore_index=True)


def _curves(rows: pd.DataFrame, longest: int, items: dict[str, int]) -> Iterator[tuple[Any, list[list[Any]]]]:
    """For each learner and concept, evenly spaced answers up to the last. New items are added to `items`."""
    each = rows.groupby(["learner_id", "concept"])
    number, length = each.cumcount() + 1, each.position.transform("size")
    rows = rows.assign(number=number)[(length - number) % -(-length // longest) == 0]
    rows["score"] = (100 * rows.expected_score).round().astype(int)
    rows["item"] = [items.setdefault(item, len(items)) for item in rows.item_id]
    points = _plain(rows[["number", "score", "correct", "day", "item"]])
    for key, places in rows.groupby(["learner_id", "concept"]).indices.items():
        yield key, points[places[0] : places[-1] + 1]


def _steps(tables: ClassTables) -> pd.DataFrame:
    return tables.query(
        f"""SELECT learner_id, kind, coalesce(name, item_id, '') AS item, reason
        FROM recommendations SEMI JOIN (SELECT learner_id FROM shown) USING (learner_id)
        LEFT JOIN names USING (item_id, kind)
        QUALIFY row_number() OVER (PARTITION BY learner_id ORDER BY rank, kind) <= {MOST_STEPS}
        ORDER BY kind DESC, rank"""
    )


def _plain(rows: pd.DataFrame) -> list[list[Any]]:
    """Rows as lists that JSON takes, with None for what is missing."""
    return list(rows.astype(object).where(rows.notna(), None).to_numpy().tolist())
