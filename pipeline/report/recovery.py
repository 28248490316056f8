"""The page that `recover` writes."""

import numpy as np
import pandas as pd

from pipeline.core.progress import ending
from pipeline.evaluation.recovery import Comparison, Recovery
from pipeline.models.vocabulary import concept_name
from pipeline.report.charts import GREY, NINETY, RED, axes, band, line, points
from pipeline.report.page import Chart, Listing, render

MOST_POINTS = 1_500
TITLES = {"mse": "MSE", "aligned_mse": "MSE, aligned", "r": "Pearson's r", "normalized_error": "normalized error"}


def recovery_page(found: Recovery) -> str:
    scores = pd.DataFrame([{"parameter": name} | one.scores for name, one in found.comparisons.items()])
    table = Listing("", "Aligned values are in the true concept order and scale.", scores.rename(columns=TITLES))
    iterations = np.arange(1, len(found.kl) + 1)
    truth = line(iterations[[0, -1]], [found.true_log_likelihood] * 2, RED, dash="dash")
    fit = [
        Chart(
            "Log-likelihood",
            "Of one observation. The dashed line is that of the true parameters.",
            [line(iterations, found.log_likelihood), truth],
            axes("iteration", "log-likelihood"),
            wide=False,
        ),
        Chart(
            "KL divergence",
            "From the true parameters' prediction of an observation to the fit's.",
            [line(iterations, found.kl)],
            axes("iteration", "nats", yaxis={"type": "log"}),
            wide=False,
        ),
    ]
    return render(
        f"Parameter recovery: {found.model}",
        f"{found.learners:,} simulated learners. The fit {ending(found.converged, len(iterations))}.",
        {
            "Errors": [table],
            "Recovered against true": [_scatter(name, one) for name, one in found.comparisons.items()],
            "The fit": fit,
            "One learner": [_path(str(concept), rows) for concept, rows in found.path.groupby("concept")],
        },
    )


def _scatter(name: str, found: Comparison) -> Chart:
    shown = np.random.default_rng(0).permutation(len(found.true))[:MOST_POINTS]
    ends = [min(found.true.min(), found.aligned.min()), max(found.true.max(), found.aligned.max())]
    dots = points(found.true[shown], found.aligned[shown], {"color": "#0072b299", "size": 6})
    return Chart(name, "", [line(ends, ends, GREY, dash="dash"), dots], axes("true", "recovered, aligned"), wide=False)


def _path(concept: str, rows: pd.DataFrame) -> Chart:
    traces = [
        band(rows.step, rows["mean"] - NINETY * rows.sd, rows["mean"] + NINETY * rows.sd),
        line(rows.step, rows["mean"]),
        line(rows.step, rows.true, RED, dash="dot"),
    ]
    note = "The smoothed estimate with its 90% band, and the truth, dotted."
    return Chart(concept_name(concept), note, traces, axes("event", "state"), wide=False)
