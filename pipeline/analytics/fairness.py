"""What `evaluate` and `report` show of groups: how well each is predicted, and the questions that differ.

Sizes and shares are rounded, and no count of answers is given. Exact ones could be subtracted from the course's to
give those of a group that is left out, or be matched to the named learners who add up to them.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pipeline.analytics.dif import differences
from pipeline.analytics.groups import NO_GROUP, SMALLEST_GROUP, SumOverParts, Sums, group_of, large_enough
from pipeline.evaluation import metrics
from pipeline.models.protocol import Statistics

# Beyond this, a ratio rests on a handful of answers, and may be infinite.
MOST_ODDS_RATIO = 100.0


def compare(tries: SumOverParts, predictions: SumOverParts, groups: pd.Series, learners: int) -> dict[str, Any]:
    """Each group's calibration, and the questions on which groups differ. The result names no learner.

    `learners` counts those with a graded answer, and `groups` has those of them who are in a group.
    """
    shown, notes = large_enough(groups), []
    if len(groups) < learners:
        notes.append("Learners whom the roster gives no group are left out.")
    if len(shown) < groups.nunique():
        notes.append(f"Groups of fewer than {SMALLEST_GROUP} learners are left out, to keep them anonymous.")
    if len(shown) < 2:
        notes.append(f"Nothing is compared: that takes two groups of {SMALLEST_GROUP} or more learners.")
        return {"reference": None, "groups": [], "tested": 0, "questions": [], "notes": notes}

    groups = groups[groups.isin(shown)]
    calibration, rows = _calibration(predictions, groups), differences(tries, groups, shown[0])
    if len(calibration) < len(shown):
        notes.append(f"A group with predictions for fewer than {SMALLEST_GROUP} learners has no calibration.")
    tested = int(rows.p_value.count())
    notes.append(f"Of {len(rows):,} comparisons of a group with '{shown[0]}' on a question, {tested:,} could be made.")
    if tested < len(rows):
        notes.append(f"Each needs {SMALLEST_GROUP} learners of like strength from both, and right and wrong answers.")
    flagged = rows[rows.flagged].drop(columns="flagged").sort_values("p_value", kind="stable")
    for name in ("odds_ratio", "p_value"):
        flagged[name] = [float(f"{value:.3g}") for value in flagged[name]]
    flagged["odds_ratio"] = flagged.odds_ratio.clip(1 / MOST_ODDS_RATIO, MOST_ODDS_RATIO)
    questions = flagged.to_dict("records")
    return {"reference": shown[0], "groups": calibration, "tested": tested, "questions": questions, "notes": notes}


def in_words(group: dict[str, Any]) -> dict[str, str]:
    """A group's calibration, as the cells of a table."""
    low, high = (f"{100 * end:+.0f}" if end else "0" for end in group["gap_interval"])
    return {
        "group": group["group"],
        "learners": f"{group['learners_at_least']:,}+",
        "predicted": f"{group['predicted']:.0%}",
        "right": f"{group['right']:.0%}",
        "gap in points": f"{low} to {high}",
        "calibration error": f"{group['calibration_error']:.3f}",
        "AUC": "-" if group["auc"] is None else f"{group['auc']:.3f}",
    }


def harder_for(question: dict[str, Any], reference: str) -> tuple[str, str, float]:
    """The group that does worse on a flagged question, the one that does better, and by what ratio of odds."""
    ratio = question["odds_ratio"]
    return (question["group"], reference, ratio) if ratio > 1 else (reference, question["group"], 1 / ratio)


def _calibration(predictions: SumOverParts, groups: pd.Series) -> list[dict[str, Any]]:
    def add_up(rows: pd.DataFrame) -> Statistics:
        """Sums by group and by learner, since a learner's predictions may be in several parts.

        The sums by learner are no more rows than the roster has.
        """
        rows = rows.assign(group=group_of(rows.learner_id, groups))
        rows = rows[rows.group != NO_GROUP]
        tallies = [metrics.tally(own).assign(group=name) for name, own in rows.groupby("group", observed=True)]
        learners = rows[["learner_id"]].assign(answers=1, excess=rows.p_correct - rows.correct)
        return {
            "levels": Sums.of(pd.concat(tallies or [metrics.tally(rows)]), metrics.TALLY_KEY),
            "learners": Sums.of(learners, ["learner_id"]),
        }

    sums, found = predictions(add_up), []
    learners = sums["learners"].rows
    group = groups.reindex(learners.index)
    for name in large_enough(group):
        own, tally = learners[group == name], sums["levels"].rows.loc[name].reset_index()
        scores, answers = metrics.score(tally), tally.answers.sum()
        found.append(
            {
                "group": name,
                "learners_at_least": len(own) // SMALLEST_GROUP * SMALLEST_GROUP,
                "predicted": _rounded(tally.predicted.sum() / answers),
                "right": _rounded(tally.right.sum() / answers),
                "gap_interval": list(map(_rounded, _gap_interval(own))),
                "calibration_error": _rounded(scores["calibration_error"], 3),
                "auc": _rounded(scores["auc"], 3),
            }
        )
    return found


def _gap_interval(learners: pd.DataFrame) -> tuple[float, float]:
    """A 95% interval for the predicted share right less the real one.

    The error is clustered by learner, since one learner's answers are not independent.
    """
    count, answers = len(learners), learners.answers.sum()
    gap = learners.excess.sum() / answers
    error = math.sqrt(np.square(learners.excess - gap * learners.answers).sum() * count / (count - 1)) / answers
    margin = stdtrit(count - 1, 0.975) * error
    return gap - margin, gap + margin


def _rounded(share: float | None, places: int = 2) -> float | None:
    return None if share is None else round(10**places * share) / 10**places
