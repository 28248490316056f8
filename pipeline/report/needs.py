"""Who needs help, and with what. A skill is called a learner's own weakness only where the log tells it apart."""

import pandas as pd

from pipeline.models.vocabulary import concept_name
from pipeline.report.attendance import last_seen, not_started, stopped
from pipeline.report.charts import shown_of
from pipeline.report.class_tables import FEWEST_ANSWERS, ClassTables
from pipeline.report.page import Heat, LearnerLink, Listing, Note, Part, Share

MOST_IN_NEED, MOST_SKILLS, MOST_COLUMNS = 20, 300, 12
NEEDS_HELP_BELOW = 0.5
LONGEST_HEADING = 12
FAR_AHEAD = 0.3  # of the share right, for the low end of a score's range


def needs(tables: ClassTables) -> list[Part]:
    learners, away = in_need(tables, MOST_IN_NEED), [*stopped(tables), *not_started(tables)]
    if learners.empty:
        unknown = f"Unknown so far: no learner has {FEWEST_ANSWERS} traced answers."
        return [Note("", unknown), *away]
    skills = tables.query(
        f"""SELECT concept, count(*) AS learners, count_if(score < {NEEDS_HELP_BELOW})::INT AS low,
            median(score) AS median, any_value(typical) AS typical, bool_or(told_apart) AS told_apart
        FROM standing GROUP BY 1 ORDER BY low DESC, median, concept LIMIT {MOST_SKILLS}"""
    )
    parts = [_by_learner(tables, learners), *away, *_ahead_of_answers(tables), _by_skill(tables, skills)]
    if len(tables.concepts) == 1:
        return [*parts, *_synonyms(tables)]
    grid = _grid(tables, learners, skills[:MOST_COLUMNS])
    return [_verdict(tables), *parts, grid, *_synonyms(tables)]


def in_need(tables: ClassTables, most: int) -> pd.DataFrame:
    """Learners by their estimated knowledge of the whole course, the lowest first.

    The estimate is already drawn toward the usual where answers are few, so those who left early get no further
    allowance. docs/recommendations.md says how well this order foretells later results.
    """
    return tables.query(
        f"""SELECT learner_id, name, avg(score) AS score, avg(typical) AS typical,
            arg_min(concept, own_lead) FILTER (is_weakness) AS weakness
        FROM standing JOIN people USING (learner_id) JOIN levels USING (learner_id)
        WHERE learner_id IN (SELECT learner_id FROM predictions GROUP BY 1 HAVING count(correct) >= {FEWEST_ANSWERS})
        GROUP BY learner_id, name, knowledge ORDER BY knowledge, 1 LIMIT {most}"""
    )


def _verdict(tables: ClassTables) -> Note:
    apart, skills = int(tables.concepts.told_apart.sum()), len(tables.concepts)
    if not tables.one("SELECT count(*) FROM skill_separation")[0]:
        note = "This is measured at the next fit. Until then, no skill is named as a learner's own weakness."
        return Note("Whether the skills can be told apart is not known yet", note)
    if not apart:
        note = (
            "No skill's own estimate foretells a learner's next visit clearly better than their overall ability "
            "does. A learner's lowest scores mostly show which skills are hard for everyone, so none is named as "
            "their own weakness."
        )
        return Note("The log does not tell these skills apart", note)
    note = "Their own estimates foretell a learner's next visit better than overall ability does."
    if apart < skills:
        note += " Only they are named as a learner's own weakness."
    return Note(f"The log tells {apart:,} of the {skills:,} skills apart", note)


def _by_learner(tables: ClassTables, learners: pd.DataFrame) -> Listing:
    steps = tables.query(
        """SELECT learner_id, concept, coalesce(name, item_id) AS step
        FROM recommendations LEFT JOIN names USING (item_id, kind)
        WHERE kind != 'skill' AND list_contains(?, learner_id) ORDER BY kind DESC, rank""",
        list(learners.learner_id),
    )
    # A step for the weakness that is named comes before the others.
    steps["is_other"] = steps.concept != steps.learner_id.map(learners.set_index("learner_id").weakness)
    first = steps.sort_values("is_other", kind="stable").drop_duplicates("learner_id").set_index("learner_id").step
    columns = {
        "learner": list(map(LearnerLink, learners.learner_id, learners.name)),
        "expected score": list(map(Share, learners.score, learners.typical)),
        "stopped coming": learners.learner_id.map(last_seen(tables, list(learners.learner_id))),
        "own weakness": learners.weakness.map(concept_name, na_action="ignore"),
        "next step": learners.learner_id.map(first),
    }
    rows = pd.DataFrame(columns).dropna(axis="columns", how="all")
    note = "Those who know least of the whole course come first. The score is their mean on the skills that they "
    note += "have answered, and the tick is the course's median on those. There is no next step for one who has "
    note += "stopped, or for whom no question or resource suits, or in a course that is over."
    return Listing("Learners most in need", note, rows)


def _ahead_of_answers(tables: ClassTables) -> list[Part]:
    """Scores that rest on how others went on, as when a pupil has sat a pre-test and missed what followed."""
    rows = tables.query(
        f"""SELECT learner_id, name, concept, score, answers, correct_answers, count(*) OVER () AS found
        FROM standing JOIN people USING (learner_id)
        WHERE answers >= {FEWEST_ANSWERS} AND low - correct_answers / answers > {FAR_AHEAD}
        ORDER BY correct_answers / answers - low, 1, concept LIMIT {MOST_IN_NEED}"""
    )
    if rows.empty:
        return []
    columns = {
        "learner": list(map(LearnerLink, rows.learner_id, rows.name)),
        "skill": rows.concept.map(concept_name),
        "expected score": [Share(score, None) for score in rows.score],
        "right": [f"{row.correct_answers:,} of {row.answers:,}" for row in rows.itertuples()],
    }
    note = "These learners have not shown all that their score says. It expects them to gain as others did, or allows "
    note += "for hard questions. If the others were taught after a pre-test, check that these learners were too."
    note += shown_of(len(rows), rows.found[0], "scores")
    return [Listing("Scores far above the answers", note, pd.DataFrame(columns))]


def _synonyms(tables: ClassTables) -> list[Part]:
    rows = tables.query(
        f"SELECT shown_as, concept, count(*) OVER () AS found FROM synonyms ORDER BY 1, 2 LIMIT {MOST_SKILLS}"
    )
    if rows.empty:
        return []
    columns = {"skill": rows.shown_as.map(concept_name), "also tagged": rows.concept.map(concept_name)}
    note = "These tags name the same questions, but perhaps for a few that are hardly used."
    note += shown_of(len(rows), rows.found[0], "tags")
    return [Listing("Skills that are shown once", note, pd.DataFrame(columns))]


def _by_skill(tables: ClassTables, skills: pd.DataFrame) -> Listing:
    ticks = skills.typical if tables.is_group else [None] * len(skills)
    columns = {
        "skill": _letters(skills) + skills.concept.map(concept_name),
        "median expected score": list(map(Share, skills["median"], ticks)),
        "learners": skills.learners,
        f"below {NEEDS_HELP_BELOW:.0%}": skills.low,
    }
    if 0 < skills.told_apart.sum() < len(skills):
        columns["told apart"] = skills.told_apart.map({True: "yes", False: "no"})
    note = "Among the learners who have answered each. The skills where most are below half come first."
    if tables.is_group:
        note += " The tick is the whole course's median."
    note += shown_of(len(skills), len(tables.concepts), "skills")
    return Listing("Skills to teach again", note, pd.DataFrame(columns))


def _letters(skills: pd.DataFrame) -> pd.Series:
    """A letter before each skill that heads a column of the grid, if any name is too long to; otherwise blanks.

    They are letters because names often begin with numbers.
    """
    is_long = any(len(concept_name(one)) > LONGEST_HEADING for one in skills.concept[:MOST_COLUMNS])
    return pd.Series(
        [f"({chr(ord('A') + row)}) " if is_long and row < MOST_COLUMNS else "" for row in range(len(skills))]
    )


def _grid(tables: ClassTables, learners: pd.DataFrame, skills: pd.DataFrame) -> Listing:
    ids, letters = list(learners.learner_id), _letters(skills).str.strip()
    rows = tables.query(
        "SELECT learner_id, concept, score, answers FROM standing WHERE list_contains(?, learner_id)", ids
    )
    rows["cell"] = list(map(Heat, rows.score, rows.answers < FEWEST_ANSWERS))
    cells = rows.pivot(index="learner_id", columns="concept", values="cell").reindex(ids, columns=skills.concept)
    cells = cells.astype(object).where(cells.notna(), "")
    cells.columns = letters.where(letters != "", skills.concept.map(concept_name))
    cells.insert(0, "learner", list(map(LearnerLink, ids, learners.name)), allow_duplicates=True)
    note = f"Expected scores, in percent, on the first {len(skills)} skills above. "
    note += f"A pale one in italics rests on fewer than {FEWEST_ANSWERS} answers, and a blank on none."
    return Listing("The learners most in need, skill by skill", note, cells, style="grid")
