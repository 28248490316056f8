"""The class's progress: its expected score through the course, and its answers as practice adds up."""

from typing import Any

import pandas as pd

from pipeline.report.charts import FEW_POINTS, GREY, PERCENT, axes, label, line, shown_of
from pipeline.report.class_tables import FEWEST_LEARNERS, ClassTables
from pipeline.report.page import Chart, Note, Part, Picker

PERIODS, MOST_SKILLS, MOST_BEHIND, MOST_PRACTICE = 60, 300, 12, 50
NOT_YET = "Unknown so far: no graded answer has been traced."
# Those who practise longest are no sample of the class, so a curve ends when fewer than this share are left.
LEAST_SHARE_LEFT = 0.1
ALL = "|all|"


def progress(tables: ClassTables) -> list[Part]:
    if tables.concepts.empty:
        return [Note("", NOT_YET)]
    enough = tables.concepts[tables.concepts.learners >= FEWEST_LEARNERS]
    if enough.empty:
        return [Note("", f"Unknown so far: a class's mean needs {FEWEST_LEARNERS} learners on one skill.")]
    skills = enough.nlargest(MOST_SKILLS, "learners").sort_index()
    paths, curves = (dict(list(rows.groupby("concept"))) for rows in (_paths(tables), _practice(tables)))
    names = dict(zip(skills.concept, skills.name, strict=True))

    def charts(concept: str, behind: list[dict[str, Any]]) -> list[Part]:
        return [_path_chart(tables, paths[concept], behind), _practice_chart(curves[concept])]

    if len(tables.concepts) == 1:
        return charts(ALL, [])
    thin = {"mode": "lines", "line": {"color": GREY, "width": 1}, "hovertemplate": "%{meta}<extra></extra>"}
    behind = [line(paths[one].x, paths[one].score, meta=label(name)) | thin for one, name in names.items()]
    everything = charts(ALL, behind if len(behind) <= MOST_BEHIND else [])
    options = {f"All {len(tables.concepts):,} skills": everything}
    options |= {name: charts(concept, []) for concept, name in names.items()}
    note = shown_of(len(skills), len(tables.concepts), f"skills, each with {FEWEST_LEARNERS} learners or more")
    return [Picker("Skill", note, options)]


def _paths(tables: ClassTables) -> pd.DataFrame:
    """The class's mean expected score through the course, for each concept and for `ALL`.

    The same learners count in every period, so a curve moves only when their scores do.
    """
    clock = "epoch(timestamp)" if tables.is_timed else "position"
    # Without a clock, a few very long logs would squeeze everyone else against the axis.
    last = "max(x)" if tables.is_timed else "(SELECT quantile_cont(position, 0.75) FROM track_ends)"
    first = "(SELECT epoch(min(started_at)) FROM sessions)" if tables.is_timed else "0"
    tables.query(
        f"""CREATE TEMP VIEW path AS SELECT learner_id, concept, position, {clock} AS x,
            coalesce(expected_score, p_correct) AS score
        FROM trajectories SEMI JOIN standing USING (learner_id, concept) WHERE x IS NOT NULL"""
    )
    start, end = tables.one(f"SELECT {first}, {last} FROM path")
    width = max((end or start) - start, 1) / PERIODS
    changes = tables.query(
        f"""WITH periods AS (
            SELECT learner_id, concept, greatest(ceil((x - ?) / ? - 1e-9), 1)::BIGINT AS period,
                arg_max(score, position) AS score
            FROM path WHERE period <= {PERIODS} GROUP BY ALL
        ), steps AS (
            SELECT *, lag(score) OVER (PARTITION BY learner_id, concept ORDER BY period) AS before FROM periods
        )
        SELECT concept, period, sum(score - coalesce(before, 0)) AS rise, count_if(before IS NULL) AS joined
        FROM steps GROUP BY ALL""",
        start,
        width,
    )
    learners = tables.concepts.set_index("concept").learners
    rise, joined = (
        changes.pivot(index="period", columns="concept", values=name)
        .reindex(index=range(PERIODS + 1), columns=learners.index)
        .fillna(0)
        .cumsum()
        for name in ("rise", "joined")
    )
    # A skill that came after the fit has no starting score of its own.
    starting = tables.starting_scores.reindex(learners.index, fill_value=tables.starting_scores.mean())
    totals = rise + (learners - joined) * starting
    means = (totals / learners).assign(**{ALL: totals.sum(axis=1) / learners.sum()})
    x = pd.Series(start + width * means.index).round()
    if tables.is_timed:
        x = pd.to_datetime(x, unit="s", utc=True).dt.tz_convert(tables.one("SELECT current_setting('TimeZone')")[0])
        x = x.dt.tz_localize(None)
    return means.assign(**{"|x|": x}).melt("|x|", value_name="|score|").set_axis(["x", "concept", "score"], axis=1)


def _practice(tables: ClassTables) -> pd.DataFrame:
    rows = tables.query(
        f"""SELECT coalesce(concept, '{ALL}') AS concept, number, count(*) AS answers, avg(correct) AS share FROM (
            SELECT concept, correct, row_number() OVER (PARTITION BY learner_id, concept ORDER BY position) AS number
            FROM predictions JOIN measures USING (item_id) WHERE correct IS NOT NULL QUALIFY number <= {MOST_PRACTICE}
        ) AS numbered GROUP BY GROUPING SETS ((numbered.concept, number), (number)) ORDER BY number"""
    )
    at_first = rows.groupby("concept").answers.transform("max")
    return rows[rows.answers >= (LEAST_SHARE_LEFT * at_first).clip(lower=FEWEST_LEARNERS)]


def _path_chart(tables: ClassTables, path: pd.DataFrame, behind: list[dict[str, Any]]) -> Chart:
    note = "The class's mean on the skills that each learner has taken up. Until then, they count as a newcomer would."
    if behind:
        note += " Grey lines are single skills."
    across = "" if tables.is_timed else "events into the course"
    mean = line(path.x, path.score, hovertemplate="%{x}: %{y:.0%}<extra></extra>")
    mean["line"]["width"] = 3
    layout = axes(across, "expected score", height=280, yaxis=PERCENT)
    return Chart("Through the course", note, [*behind, mean], layout, wide=False)


def _practice_chart(curve: pd.DataFrame) -> Chart:
    note = "The share right at the first answer on a skill, the second, and so on. Fewer learners reach the later ones."
    hover: dict[str, Any] = {
        "customdata": list(curve.answers),
        "hovertemplate": "%{y:.0%} of %{customdata:,}<extra></extra>",
    }
    across = {"dtick": 1} if len(curve) <= FEW_POINTS else {}
    layout = axes("answer on the skill", "right", height=280, xaxis=across, yaxis=PERCENT)
    return Chart("With practice", note, [line(curve.number, curve.share, **hover)], layout, wide=False)
