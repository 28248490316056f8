"""Questions and resources: what they measure, what they teach, and which need attention."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pipeline.analytics.content import concept_effects
from pipeline.models.vocabulary import concept_name
from pipeline.report.charts import (
    BLUE,
    GREEN,
    GREY,
    NINETY,
    PERCENT,
    RED,
    axes,
    label,
    points,
    shortened,
    shown_of,
    values,
)
from pipeline.report.class_tables import ClassTables
from pipeline.report.page import Chart, Dots, Figure, Listing, Note, Part, Picker

FEWEST_ANSWERS, MOST_QUESTIONS, MOST_EFFECTS, MOST_DIAGRAMS, MOST_FLAGS = 20, 1_500, 24, 20, 50
# The chance that any of many effects stands out from zero when none is real.
FALSE_ALARM = 0.05
OF_QUESTIONS = "flag NOT IN ('harmful', 'no effect', 'prerequisite')"


def questions(tables: ClassTables) -> list[Part]:
    flags = _flags(tables, "question_names", OF_QUESTIONS)
    return [_difficulty_map(tables), flags, _figures(tables)]


def resources(tables: ClassTables) -> list[Part]:
    listed = tables.query("FROM resource_names")
    if listed.empty or not tables.model:
        return [Note("", "The log has no resources for this course, or no model has been fitted.")]
    rows = concept_effects(tables.model)
    rows = rows[(rows.course_id == tables.course) & rows.identified].merge(listed)
    shown_as = tables.query("FROM synonyms").set_index("concept").shown_as
    rows = rows.assign(concept=rows.concept.map(shown_as).fillna(rows.concept)).drop_duplicates(["item_id", "concept"])
    if rows.empty:
        why = "too few learners used them, everyone used them at the same point, or the model leaves them out"
        return [
            Note(
                "",
                f"Unknown: the effect of none of the {len(listed):,} resources can be told from the log. Either {why}.",
            )
        ]
    flags = _flags(tables, "resource_names", "flag IN ('harmful', 'no effect')")
    return [_effects(rows, len(listed)), flags, _prerequisites(tables, rows)]


def _difficulty_map(tables: ClassTables) -> Part:
    rows = tables.query(
        f"""SELECT item_id, name, graded_answers, correct_answers,
            unnest(concepts) AS concept, unnest(loadings) AS loading,
            item_id IN (SELECT item_id FROM content_flags) AS flagged
        FROM (FROM questions JOIN question_names USING (item_id)
            WHERE graded_answers >= {FEWEST_ANSWERS} AND NOT new_item
            ORDER BY graded_answers DESC, item_id LIMIT {MOST_QUESTIONS})"""
    ).merge(tables.query("FROM measures"))
    if rows.empty:
        return Note("How hard each is", f"Unknown so far: no question has {FEWEST_ANSWERS} answers in a fitted model.")
    rows["place"] = rows.item_id.map(_newcomers_chances(tables))
    rows["text"] = [
        f"{shortened(row.name)}: {row.place:.0%} for a newcomer; "
        f"{row.correct_answers:,} of {row.graded_answers:,} right"
        for row in rows.itertuples()
    ]
    everything = tables.one("SELECT count(*) FROM questions")[0]
    note = "Each dot is a question, placed by a newcomer's chance on it. Orange ones are flagged."
    shown = shown_of(rows.item_id.nunique(), everything, f"questions, each with {FEWEST_ANSWERS} answers or more")
    if rows.concept.nunique() == 1:
        marker = {"size": 7, "color": list(np.where(rows.flagged, RED, BLUE)), "opacity": 0.6}
        dots = points(rows.place, rows.loading, marker, text=list(map(label, rows.text)), hoverinfo="text")
        layout = axes("a newcomer's chance", "how well it tells learners apart", xaxis=PERCENT)
        return Chart("How hard each is", note + shown, [dots], layout)
    rows["size"] = 5 + 7 * rows.loading / rows.loading.max()
    skills = sorted(rows.groupby("concept"), key=lambda skill: skill[1].place.median())
    table = [[concept_name(concept), Dots(list(dots.itertuples()))] for concept, dots in skills]
    note += " The lines are 25 points apart, from 0% on the left to 100%. A larger dot says more about the skill."
    return Listing("How hard each is", note + shown, pd.DataFrame(table, columns=["skill", "hard (0%) to easy (100%)"]))


def _newcomers_chances(tables: ClassTables) -> dict[str, float]:
    questions = tables.newcomer.fitted.model.vocabulary.questions
    own = np.flatnonzero(questions.column("course_id") == tables.course)
    return dict(zip(questions.column("item_id")[own], tables.newcomer.chances(0 * own, own), strict=True))


def _flags(tables: ClassTables, names: str, which: str) -> Part:
    rows = tables.query(
        f"""SELECT coalesce(name, item_id) AS item, flag, reason, evidence, count(*) OVER () AS found
        FROM (SELECT DISTINCT ON (item_id, flag, coalesce(shown_as, concept)) *
            FROM content_flags LEFT JOIN synonyms USING (concept) WHERE {which} ORDER BY shown_as NULLS FIRST, concept
        ) LEFT JOIN {names} USING (item_id)
        ORDER BY list_position(['mis-keyed', 'harmful', 'check key', 'changed'], flag), evidence DESC, item_id
        LIMIT {MOST_FLAGS}"""
    )
    unjudged = "Flags need much evidence, and are as of the last fit, so little-used and newer items are not judged."
    if rows.empty:
        return Note("Worth a look", f"Nothing is flagged. {unjudged}")
    note = f"{unjudged} Evidence is first tries, or uses." + shown_of(len(rows), rows.found[0], "flags")
    return Listing(
        "Worth a look", note, rows.drop(columns="found").assign(item=[shortened(one) for one in rows["item"]])
    )


def _figures(tables: ClassTables) -> Part:
    rows = tables.query(
        f"""SELECT name, first_tries, first_try_share, item_rest_correlation, flags
        FROM questions JOIN question_names USING (item_id) LEFT JOIN (
            SELECT item_id, string_agg(flag, ', ' ORDER BY flag) AS flags FROM content_flags
            WHERE {OF_QUESTIONS} GROUP BY 1
        ) USING (item_id)
        WHERE first_tries > 0 ORDER BY flags IS NULL, first_tries DESC, item_id LIMIT {MOST_QUESTIONS}"""
    )
    if rows.empty:
        return Note("Question by question", "Unknown so far: this is measured at the next fit.")

    def figures(column: pd.Series, form: str) -> pd.Series:
        return column.astype(object).map(lambda value: Figure(value, format(value, form)), na_action="ignore")

    columns = {
        "question": rows.name.map(shortened),
        "first tries": figures(rows.first_tries, ","),
        "right": figures(rows.first_try_share, ".0%"),
        "item-rest correlation": figures(rows.item_rest_correlation, "z.2f"),
        "flags": rows["flags"],
    }
    note = "Each learner's first try, as of the last fit. The correlation is high where those who do well on other "
    note += "questions get this one right; with few tries it is rough. Choose a heading to sort by it."
    note += shown_of(len(rows), tables.one("SELECT count(*) FROM questions")[0], "questions")
    return Listing("Question by question", note, pd.DataFrame(columns), style="sortable")


def _effects(rows: pd.DataFrame, everything: int) -> Part:
    known = rows.item_id.nunique()
    if len(rows) > MOST_EFFECTS and (rows.effect.abs() < ndtri(1 - FALSE_ALARM / len(rows)) * rows.effect_se).all():
        note = f"Of {everything:,} resources, {known:,} can be measured, and no effect of one use stands out from zero."
        return Note("What each teaches", note)
    note = "About how many points one use adds to an even chance, with a 90% interval; grey may be nothing."
    note += " Learners chose what to open, so these are associations. Among many, a few stand out by chance."
    if known < everything:
        note += f" The effect of {everything - known:,} of the {everything:,} resources is unknown."
    note += shown_of(min(len(rows), MOST_EFFECTS), len(rows), "effects, the clearest")
    rows = rows.loc[(rows.effect.abs() / rows.effect_se).nlargest(MOST_EFFECTS).index].sort_values("effect")
    low, middle, high = (_points(rows.effect + sds * rows.effect_se) for sds in (-NINETY, 0, NINETY))
    colours = np.select([low > 0, high < 0], [GREEN, RED], GREY)
    errors = {"array": values(high - middle), "arrayminus": values(middle - low), "color": GREY, "width": 0}
    dots = points(middle, np.arange(len(rows)), {"color": list(colours), "size": 10}, error_x=errors, hoverinfo="x")
    names = [label(f"{row.name} → {concept_name(row.concept)}", 26) for row in rows.itertuples()]
    upward = {"tickvals": list(range(len(rows))), "ticktext": names, "zeroline": False}
    row_height = 24 + 17 * max(name.count("<br>") for name in names)
    across = {"rangemode": "tozero", "hoverformat": "+.1f"}
    layout = axes("points", "", height=90 + row_height * len(rows), xaxis=across, yaxis=upward)
    return Chart("What each teaches", note, [dots], layout)


def _points(effect: pd.Series) -> pd.Series:
    """From the models' probit scale to percentage points, at an even chance."""
    return 100 * (ndtr(effect) - 0.5)


def _prerequisites(tables: ClassTables, effects: pd.DataFrame) -> Part:
    if effects.carry_over.isna().all():
        return Note("Prerequisites", "Unknown: only the sparfa model estimates how one concept builds on another.")
    links = tables.query("SELECT item_id, concept, prerequisite, value FROM content_flags WHERE flag = 'prerequisite'")
    ranked = effects.assign(is_linked=effects.item_id.isin(links.item_id)).sort_values(
        ["is_linked", "evidence"], ascending=False
    )
    concepts = tables.query("SELECT concepts FROM resources LIMIT 1").concepts[0]
    options = {
        shortened(name): [_diagram(list(concepts), effects[effects.item_id == item], links[links.item_id == item])]
        for item, name in ranked.drop_duplicates("item_id")[["item_id", "name"]][:MOST_DIAGRAMS].to_numpy()
    }
    note = "A blue arrow says that knowing one concept before the resource helps with another after it."
    note += " Numbers are points added to an even chance."
    return Picker("Prerequisites of", note + shown_of(len(options), effects.item_id.nunique(), "resources"), options)


def _diagram(concepts: list[str], effects: pd.DataFrame, links: pd.DataFrame) -> Chart:
    def arrow(start: int, end: int, colour: str, width: float) -> dict[str, object]:
        ends = {"ax": 0, "ay": start, "x": 1, "y": end, "axref": "x", "ayref": "y", "standoff": 9, "startstandoff": 9}
        return ends | {"text": "", "arrowcolor": colour, "arrowwidth": width, "arrowhead": 2, "arrowsize": 0.8}

    clear = effects[effects.effect.abs() > NINETY * effects.effect_se].set_index("concept").effect
    gains, places = clear.reindex(concepts).fillna(0), list(range(len(concepts)))
    arrows = [
        arrow(n, n, GREEN if gain > 0 else RED if gain else "#d5dae2", 1.5 + 5 * min(abs(gain), 1))
        for n, gain in enumerate(gains)
    ]
    arrows += [
        arrow(concepts.index(row.prerequisite), concepts.index(row.concept), BLUE, 1 + 6 * min(row.value, 1))
        for row in links.itertuples()
    ]
    after = [
        label(concept_name(name), 16, 2) + (f" {gain:+.0f}" if gain else "") for name, gain in _points(gains).items()
    ]
    nodes = [
        points(
            [x] * len(places),
            places,
            {"color": GREY, "size": 14},
            mode="markers+text",
            text=text,
            textposition=side,
            hoverinfo="skip",
        )
        for x, text, side in [
            (0, [label(concept_name(name), 16, 2) for name in concepts], "middle left"),
            (1, after, "middle right"),
        ]
    ]
    across = {
        "range": [-0.9, 2.1],
        "tickvals": [0, 1],
        "ticktext": ["before", "after"],
        "showgrid": False,
        "zeroline": False,
    }
    upward = {"visible": False, "autorange": "reversed"}
    note = "" if len(links) else "No prerequisite is clear."
    return Chart(
        "", note, nodes, axes("", "", height=70 + 40 * len(places), xaxis=across, yaxis=upward, annotations=arrows)
    )
