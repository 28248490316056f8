"""Scores of predictions, from a tally whose size does not grow with the number of answers."""

import numpy as np
import pandas as pd
from scipy import sparse

from pipeline.kalman.jit import Array

# Predictions closer than 1 / LEVELS count as tied, for AUC and for the calibration bins.
LEVELS = 10_000
CALIBRATION_BINS = 10
# Learners are resampled in this many groups, which is one at a time until there are about as many of them.
GROUPS = 256
RESAMPLES = 200
TALLY_KEY = ["group", "level"]
TALLY_SUMS = ["answers", "right", "predicted", "hits", "likelihood", "loss"]


def tally(predictions: pd.DataFrame) -> pd.DataFrame:
    """Sums over graded rows of `learner_id`, `correct` and `p_correct`. Tallies of a log's parts may be stacked."""
    graded = predictions[predictions.correct.notna()]
    right, predicted = graded.correct.to_numpy(dtype=float), graded.p_correct.to_numpy(dtype=float)
    likelihood = np.where(right == 1, predicted, 1 - predicted)
    rows = pd.DataFrame(
        {
            "group": (pd.util.hash_array(graded.learner_id.to_numpy(dtype=object)) % GROUPS).astype(np.int64),
            "level": (predicted * LEVELS).astype(np.int64),
            "answers": 1.0,
            "right": right,
            "predicted": predicted,
            "hits": ((predicted >= 0.5) == right).astype(float),
            "likelihood": likelihood,
            "loss": -np.log(likelihood),
        }
    )
    return rows.groupby(TALLY_KEY, as_index=False).sum()


def score(tallied: pd.DataFrame) -> dict[str, float | None]:
    return _scores({name: np.bincount(tallied.level, tallied[name], LEVELS) for name in TALLY_SUMS})


def intervals(tallied: pd.DataFrame, seed: int) -> dict[str, list[float] | None]:
    """A 95% interval for each score, from resampling learners: one learner's answers are not independent."""
    group, groups = pd.factorize(tallied.group, sort=True)
    weights = np.random.default_rng(seed).multinomial(len(groups), np.full(len(groups), 1 / len(groups)), RESAMPLES)
    shape = len(groups), LEVELS
    sums = {name: weights @ sparse.csr_array((tallied[name], (group, tallied.level)), shape) for name in TALLY_SUMS}
    scores = pd.DataFrame([_scores({name: sums[name][n] for name in sums}) for n in range(RESAMPLES)], dtype=float)
    # Resampling adds noise, which can only widen a gap. So this interval is moved back onto the estimate.
    added = scores.calibration_error.median() - score(tallied)["calibration_error"]
    scores["calibration_error"] = (scores.calibration_error - added).clip(lower=0)
    return {name: list(values.quantile([0.025, 0.975])) if values.count() else None for name, values in scores.items()}


def _scores(sums: dict[str, Array]) -> dict[str, float | None]:
    answers = sums["answers"].sum()
    return {
        "accuracy": sums["hits"].sum() / answers,
        "likelihood": sums["likelihood"].sum() / answers,
        "auc": _auc(sums["right"], sums["answers"] - sums["right"]),
        "log_loss": sums["loss"].sum() / answers,
        "calibration_error": _calibration_error(sums["answers"], sums["predicted"] - sums["right"]),
    }


def _auc(right: Array, wrong: Array) -> float | None:
    pairs = right.sum() * wrong.sum()
    return float(right @ (np.cumsum(wrong) - wrong / 2) / pairs) if pairs else None


def _calibration_error(answers: Array, excess: Array) -> float:
    """The mean gap between predicted and observed, over bins of equal count. A level may span two bins."""
    used = answers > 0
    so_far, excess_so_far = (np.append(0, np.cumsum(values[used])) for values in (answers, excess))
    edges = np.linspace(0, so_far[-1], CALIBRATION_BINS + 1)
    return float(np.abs(np.diff(np.interp(edges, so_far, excess_so_far))).sum() / so_far[-1])
