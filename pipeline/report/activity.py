"""Engagement, week by week."""

import pandas as pd

from pipeline.report.charts import BLUE, axes, band, line, values
from pipeline.report.class_tables import ClassTables
from pipeline.report.page import Chart, Note, Part

MOST_WEEKS = 104
# With fewer weeks than this, each has its own tick.
FEW_WEEKS = 8


def engagement(tables: ClassTables) -> list[Part]:
    weeks = tables.query(
        f"""SELECT week, count(*) AS learners, quantile_cont(active_seconds / 60, [0.25, 0.5, 0.75]) AS minutes
        FROM weekly_engagement WHERE active_days > 0 GROUP BY 1 ORDER BY 1 DESC LIMIT {MOST_WEEKS}"""
    )[::-1]
    if weeks.empty:
        return [Note("", "Unknown: engagement needs the times of events, and has none for this course.")]
    low, middle, high = pd.DataFrame(list(weeks.minutes)).T.to_numpy()
    bars = {"type": "bar", "x": values(weeks.week), "y": values(weeks.learners), "marker": {"color": BLUE}}
    across = {"tickformat": "%d %b<br>%Y"} | ({"tickvals": bars["x"]} if len(weeks) < FEW_WEEKS else {})
    from_zero = {"rangemode": "tozero"}
    active_time = Chart(
        "Active time",
        "The median active learner, and the middle half of them.",
        [band(weeks.week, low, high), line(weeks.week, middle)],
        axes("week", "minutes", xaxis=across, yaxis=from_zero),
        wide=False,
    )
    return [
        Chart(
            "Active learners",
            "Those who did any work in the week.",
            [bars],
            axes("week", "learners", xaxis=across),
            wide=False,
        ),
        active_time
        if high.any()
        else Note("Active time", "Unknown: neither durations nor times in the log show how long the work took."),
        Note("Recommendations", _followed(tables)),
    ]


def _followed(tables: ClassTables) -> str:
    given, followed, passed, seconds = tables.one(
        "SELECT sum(recommendations), sum(followed), sum(passed_over), sum(followed_seconds) FROM weekly_engagement"
    )
    if not followed + passed:
        return "Unknown: the log records no recommendation that a learner followed or passed over."
    return (
        f"Of {given:,} in the log, {followed:,} were followed and {passed:,} passed over: "
        f"{followed / (followed + passed):.0%} followed, for {seconds / 3600:,.1f} hours in all. "
        "After the others, the learner left for other work or did none."
    )
