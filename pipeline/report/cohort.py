"""The class: its knowledge over time, and who needs help with what."""

import pandas as pd

from pipeline.models.vocabulary import concept_name
from pipeline.report.charts import COLOURS, axes, concept_label, label, line, shown_of, values
from pipeline.report.page import Chart, Listing, Note, Part
from pipeline.report.source import FEWEST_ANSWERS, FEWEST_LEARNERS, MOST_CONCEPTS, Source

PERIODS, MOST_IN_NEED = 40, 20
NEEDS_HELP_BELOW = 0.5
NOT_YET = f"Unknown so far: no learner has {FEWEST_ANSWERS} traced answers on one concept."


def over_time(source: Source) -> list[Part]:
    if source.concepts.empty:
        return [Note("", NOT_YET)]
    concepts = list(source.concepts.concept[: len(COLOURS)])
    clock = "epoch(timestamp)" if source.is_timed else "position"
    # Without a clock, a few very long logs would squeeze everyone else against the axis.
    end = "max(x)" if source.is_timed else "(SELECT quantile_cont(position, 0.75) FROM track_ends)"
    # Each learner counts with their latest estimate so far, so sums of changes give the mean.
    rows = source.query(
        f"""
        WITH path AS (
            SELECT learner_id, concept, p_correct, position, {clock} AS x FROM trajectories
            SEMI JOIN known USING (learner_id, concept)
            UNION ALL SELECT learner_id, concept, p_correct, position, {clock} FROM known
            JOIN (SELECT learner_id, max(position) AS smoothed FROM trajectories GROUP BY 1) USING (learner_id)
            WHERE position > smoothed
        ), span AS (SELECT min(x) AS start, greatest({end} - min(x), 1) / {PERIODS} AS width FROM path),
        periods AS (
            SELECT learner_id, concept, ceil((x - start) / width - 1e-9) AS period, arg_max(p_correct, position) AS p
            FROM path, span WHERE list_contains(?, concept) AND period <= {PERIODS} GROUP BY ALL
        ), changes AS (
            SELECT *, lag(p) OVER (PARTITION BY learner_id, concept ORDER BY period) AS before FROM periods
        )
        SELECT concept, start + period * width AS x, sum(p - coalesce(before, 0)) AS rise,
            count_if(before IS NULL) AS joined
        FROM changes, span GROUP BY ALL ORDER BY x""",
        concepts,
    )
    totals = rows.groupby("concept")[["rise", "joined"]].cumsum()
    # The first few to start a concept are no sample of the class.
    enough = (totals.joined.groupby(rows.concept).transform("max") / 3).clip(lower=FEWEST_LEARNERS)
    rows = rows.assign(mean=totals.rise / totals.joined, learners=totals.joined)[totals.joined >= enough]
    if rows.empty:
        return [Note("", f"Unknown so far: a class's mean needs {FEWEST_LEARNERS} learners on one concept.")]
    rows["x"] = pd.to_datetime(rows.x.round(), unit="s") if source.is_timed else rows.x.round()
    traces = [
        line(path.x, path["mean"], COLOURS[n], name=f"{concept_label(concept)} ({path.learners.max():,.0f})")
        for n, concept in enumerate(concepts)
        if len(path := rows[rows.concept == concept])
    ]
    note = "The mean over learners who have started the concept, each at their latest estimate."
    note += " Their number is in brackets."
    x = "" if source.is_timed else "events into the course (the log has no times)"
    upward = {"tickformat": ".0%", "range": [max(rows["mean"].min() - 0.08, 0), min(rows["mean"].max() + 0.08, 1)]}
    layout = axes(x, "chance on a typical question", showlegend=True, yaxis=upward)
    return [
        Chart("", note + shown_of(len(concepts), len(source.concepts), "concepts, the most practised"), traces, layout)
    ]


def in_need(source: Source, most: int) -> pd.DataFrame:
    """Learners by their mean chance at best: a low estimate counts only as far as it is sure."""
    return source.query(
        f"""SELECT learner_id, arg_min(concept, p_correct) AS concept, min(p_correct) AS lowest
        FROM known GROUP BY 1 ORDER BY avg(p_correct) + 0.5 / sqrt(sum(answers)), 1 LIMIT {most}"""
    )


def needs(source: Source) -> list[Part]:
    if source.concepts.empty:
        return [Note("", NOT_YET)]
    counts = source.query(
        f"""SELECT concept, count(*) AS learners, count_if(p_correct < {NEEDS_HELP_BELOW})::INT AS "below 50%",
            round(100 * median(p_correct))::INT AS "median chance, %"
        FROM known GROUP BY 1 ORDER BY 3 DESC, 1 LIMIT {2 * MOST_CONCEPTS}"""
    )
    note = "Learners who have practised each, and how many would more likely than not miss a typical question."
    note += shown_of(len(counts), len(source.concepts), "concepts")
    by_concept = Listing("By concept", note, counts.assign(concept=counts.concept.map(concept_name)))

    learners, concepts = in_need(source, MOST_IN_NEED), list(counts.concept[:MOST_CONCEPTS])
    ids = list(learners.learner_id)
    steps = source.query(
        """SELECT learner_id, concept, coalesce(title, item_id) AS step FROM recommendations
        LEFT JOIN (SELECT item_id, title, 'resource' AS kind FROM resources
            UNION ALL SELECT item_id, title, 'question' FROM questions) USING (item_id, kind)
        WHERE kind != 'skill' AND list_contains(?, learner_id) ORDER BY kind DESC, rank""",
        ids,
    )
    listed = learners.merge(steps.drop_duplicates(["learner_id", "concept"]), how="left")
    listed = listed.assign(concept=listed.concept.map(concept_name), lowest=listed.lowest.map("{:.0%}".format))
    listed.columns = ["learner", "weakest", "chance", "next step"]
    note = "The lowest chances overall come first. Only learners who are still active get a next step."
    by_learner = Listing("Learners most in need", note, listed, wide=len(concepts) == 1)
    return [by_learner, *([_grid(source, ids, concepts)] if len(concepts) > 1 else []), by_concept]


def _grid(source: Source, learners: list[str], concepts: list[str]) -> Chart:
    rows = source.query("SELECT learner_id, concept, p_correct FROM known WHERE list_contains(?, learner_id)", learners)
    grid = rows.pivot(index="learner_id", columns="concept", values="p_correct").reindex(
        index=learners, columns=concepts
    )
    heat = {
        "type": "heatmap",
        "z": [values(row) for row in grid.to_numpy(float)],
        "text": [[f"{p:.0%}" if p == p else "" for p in row] for row in grid.to_numpy(float)],
        "texttemplate": "%{text}",
        "colorscale": [[0, "#d55e00"], [0.5, "#f6f1e7"], [1, "#3d9ad1"]],
        "zmin": 0,
        "zmax": 1,
        "xgap": 2,
        "ygap": 2,
        "showscale": False,
        "hoverinfo": "skip",
    }

    def ticks(names: list[str]) -> dict[str, object]:
        return {"tickvals": list(range(len(names))), "ticktext": names, "showgrid": False, "zeroline": False}

    rows_axis = ticks([label(one, 20) for one in learners]) | {"autorange": "reversed"}
    layout = axes("", "", height=440, xaxis=ticks([concept_label(one, 16) for one in concepts]), yaxis=rows_axis)
    note = f"The chance on a typical question. A blank is unknown: fewer than {FEWEST_ANSWERS} answers."
    return Chart("The same learners, concept by concept", note, [heat], layout, wide=False)
