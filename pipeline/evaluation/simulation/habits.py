"""What makes engagement hard to measure: breaks, tabs left open, and recommendations followed or not."""

import numpy as np
import pandas as pd

BREAK_SHARE, OPEN_TAB_SHARE = 0.015, 0.3
RECOMMENDED_SHARE, FOLLOWED_SHARE = 0.08, 0.6


def with_habits(design: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The timed design with breaks, open tabs and recommendations added, and each learner's true daily engagement."""
    n, sitting = len(design), [design.learner_id, design.timestamp.dt.date]
    away = pd.Series(rng.uniform(300, 1_200, n).round() * (rng.random(n) < BREAK_SHARE), design.index)
    work = design.assign(
        timestamp=design.timestamp + pd.to_timedelta(away.groupby(sitting).cumsum(), unit="s"),
        duration=design.duration + away * (rng.random(n) < OPEN_TAB_SHARE),
        active_seconds=design.duration,
    )
    # Each is given just before some piece of work: for that item, or else for another on the same topic.
    given = work[rng.random(n) < RECOMMENDED_SHARE]
    is_followed = rng.random(len(given)) < FOLLOWED_SHARE
    given = given.assign(
        kind="recommendation",
        timestamp=given.timestamp - pd.to_timedelta(np.ceil(given.active_seconds), unit="s"),
        item_id=given.item_id.where(is_followed, given.skills + "-worksheet"),
        duration=np.nan,
        active_seconds=0.0,
        recommendations=1,
        followed=is_followed * 1,
    )
    log = pd.concat([work, given], ignore_index=True)
    measures = ["active_seconds", "recommendations", "followed"]
    truth = log.groupby(["learner_id", "course_id", log.timestamp.dt.date.rename("day")])[measures].sum()
    return log.drop(columns=measures), truth.reset_index()
