"""One learner at a time: trajectories with their bands and answers, and what to do next."""

from collections.abc import Sequence

import pandas as pd

from pipeline.models.vocabulary import concept_name
from pipeline.report.charts import GREEN, NINETY, RED, axes, band, label, line, points, shortened, shown_of
from pipeline.report.cohort import MOST_IN_NEED, in_need
from pipeline.report.page import Chart, Listing, Note, Part, Picker
from pipeline.report.source import FEWEST_ANSWERS, Source

USUAL_LEARNERS, CONCEPTS_EACH, MOST_POINTS, MOST_ANSWERS, MOST_STEPS = 40, 6, 60, 120, 15


def picker(source: Source, chosen: Sequence[str]) -> list[Part]:
    if source.concepts.empty:
        return [Note("", "Unknown so far: no learner has enough traced answers.")]
    others = source.query(f"SELECT DISTINCT learner_id FROM known ORDER BY hash(learner_id) LIMIT {USUAL_LEARNERS}")
    usual = dict.fromkeys([*in_need(source, MOST_IN_NEED).learner_id, *sorted(others.learner_id)])
    ids = list(chosen) or list(usual)[:USUAL_LEARNERS]
    source.query(
        f"""CREATE TABLE shown AS FROM known WHERE list_contains(?, learner_id)
        QUALIFY row_number() OVER (PARTITION BY learner_id ORDER BY p_correct, concept) <= {CONCEPTS_EACH}""",
        ids,
    )
    each = "PARTITION BY learner_id, concept ORDER BY position"
    paths = source.query(
        f"""SELECT learner_id, concept, position, mean, sd FROM (
            SELECT *, ntile({MOST_POINTS}) OVER ({each}) AS part
            FROM trajectories SEMI JOIN shown USING (learner_id, concept)
        ) QUALIFY row_number() OVER (PARTITION BY learner_id, concept, part ORDER BY position DESC) = 1
        UNION ALL SELECT learner_id, concept, position, mean, sd FROM shown ORDER BY position"""
    ).drop_duplicates(["learner_id", "concept", "position"])
    answers = source.query(
        f"""SELECT learner_id, concept, position, item_id, correct, strftime(timestamp, ', %Y-%m-%d') AS day
        FROM predictions JOIN measures USING (item_id) SEMI JOIN shown USING (learner_id, concept)
        WHERE correct IS NOT NULL
        QUALIFY row_number() OVER (PARTITION BY learner_id, concept ORDER BY hash(position)) <= {MOST_ANSWERS}"""
    )
    states = source.query("FROM shown ORDER BY p_correct")
    steps = source.query(
        f"""SELECT learner_id, kind, coalesce(item_id, '') AS item, reason FROM recommendations
        WHERE list_contains(?, learner_id)
        QUALIFY row_number() OVER (PARTITION BY learner_id ORDER BY rank, kind) <= {MOST_STEPS}
        ORDER BY kind DESC, rank""",
        ids,
    )
    options = {one: _panel(*(rows[rows.learner_id == one] for rows in (states, paths, answers, steps))) for one in ids}
    note = (
        f"Up to {CONCEPTS_EACH} concepts, the weakest first, each with its estimate and a 90% band. Green marks "
        f"above are right answers and orange ones below are wrong; past {MOST_ANSWERS}, a sample."
    )
    if not chosen:
        everyone = source.one("SELECT count(*) FROM track_ends")[0]
        note += shown_of(len(ids), everyone, "learners: those most in need, and a sample. Name others with --learner")
    return [Picker("Learner", note, options)]


def _panel(states: pd.DataFrame, paths: pd.DataFrame, answers: pd.DataFrame, steps: pd.DataFrame) -> list[Part]:
    if states.empty:
        return [Note("", f"Unknown so far: this learner has fewer than {FEWEST_ANSWERS} answers on every concept.")]
    paths = paths.assign(low=paths["mean"] - NINETY * paths.sd, high=paths["mean"] + NINETY * paths.sd)
    margin = 0.12 * (paths.high.max() - paths.low.min())
    heights = {1: paths.high.max() + margin, 0: paths.low.min() - margin}
    first = min(paths.position.min(), answers.position.min())
    across = [first - 1 - 0.02 * (paths.position.max() - first), 1 + 1.02 * paths.position.max() - 0.02 * first]
    parts: list[Part] = []
    for state in states.itertuples():
        path, tried = (rows[rows.concept == state.concept] for rows in (paths, answers))
        traces = [band(path.position, path.low, path.high), line(path.position, path["mean"], hoverinfo="y")]
        if len(path) == 1:
            traces[1]["error_y"] = {"array": list(NINETY * path.sd), "color": "#0072b266"}
        for correct, symbol, colour in [(1, "triangle-up", GREEN), (0, "x-thin-open", RED)]:
            rows = tried[tried.correct == correct]
            text = [label(item) + day for item, day in zip(rows.item_id, rows.day.fillna(""), strict=True)]
            marker = {"symbol": symbol, "color": colour, "size": 7}
            traces.append(points(rows.position, [heights[correct]] * len(rows), marker, text=text, hoverinfo="text"))
        upward = {"range": [heights[0] - margin, heights[1] + margin]}
        layout = axes("the learner's events, in order", "knowledge", height=210, xaxis={"range": across}, yaxis=upward)
        note = f"Now a {state.p_correct:.0%} chance on a typical question, from {state.answers:,} answers."
        parts.append(Chart(shortened(concept_name(state.concept), 80), note, traces, layout, wide=len(states) == 1))
    if steps.empty:
        return [*parts, Note("Next steps", "None: this learner has not answered lately, or recommendations are off.")]
    return [*parts, Listing("Next steps", "", steps.drop(columns="learner_id"))]
