"""For the engineer: calibration, convergence, rejects and suites."""

import numpy as np
import pandas as pd

from pipeline.core.progress import ending
from pipeline.report.charts import GREY, axes, line, shown_of
from pipeline.report.class_tables import ClassTables
from pipeline.report.page import Chart, Listing, Note, Part

FEWEST_IN_A_BIN, MOST_REASONS = 30, 20


def health(tables: ClassTables) -> list[Part]:
    return [_calibration(tables), _convergence(tables), _rejects(tables), _suites(tables)]


def _calibration(tables: ClassTables) -> Part:
    bins = tables.query(
        f"""SELECT avg(p_correct) AS predicted, avg(correct) AS observed FROM predictions WHERE correct IS NOT NULL
        GROUP BY floor(10 * p_correct) HAVING count(*) >= {FEWEST_IN_A_BIN} ORDER BY 1"""
    )
    if bins.empty:
        return Note("Calibration", "Unknown: there are too few predictions.", wide=False)
    note = "Most of these answers were in the fit. For held-out figures, use learntrace evaluate."
    traces = [line([0, 1], [0, 1], GREY, dash="dash"), line(bins.predicted, bins.observed)]
    share = {"tickformat": ".0%"}
    return Chart("Calibration", note, traces, axes("predicted", "right", xaxis=share, yaxis=share), wide=False)


def _convergence(tables: ClassTables) -> Part:
    if not (model := tables.model):
        return Note("EM convergence", "No model has been fitted.", wide=False)
    note = f"{model.id} {ending(model.converged, len(model.history))}."
    curve = line(np.arange(len(model.history)) + 1, model.history)
    return Chart("EM convergence", note, [curve], axes("iteration", "mean log-likelihood"), wide=False)


def _rejects(tables: ClassTables) -> Part:
    rows = tables.query(
        f"SELECT reason, count(*) AS rows, count(*) OVER () AS reasons FROM rejects "
        f"GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {MOST_REASONS}"
    )
    if rows.empty:
        return Note("Rejected rows", "None.", wide=False)
    note = "In all courses and runs." + shown_of(len(rows), rows.reasons[0], "reasons")
    return Listing("Rejected rows", note, rows.drop(columns="reasons"), wide=False)


def _suites(tables: ClassTables) -> Part:
    if not (last := tables.warehouse.last_validation()):
        return Note("Suites", "No result is stored.", wide=False)
    rows = pd.DataFrame(last["expectations"].items(), columns=["table", "expectations"])
    failures = [" ".join(one for one in last["failures"] if one.startswith(f"{table}:")) for table in rows.table]
    outcome = "passed" if last["passed"] else "FAILED, and was not published"
    note = f"Run {last['run']} {outcome}, at {last['at']}. These are the tables that it changed."
    return Listing("Suites", note, rows.assign(result=[failure or "passed" for failure in failures]), wide=False)
