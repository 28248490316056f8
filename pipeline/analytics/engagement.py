"""Episodes of work, what became of recommendations, and their sums by day and week. docs/engagement.md defines each."""

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array

EVENT_COLUMNS = [
    *TRACK,
    "event_id",
    "session_id",
    "position",
    "kind",
    "item_id",
    "skills",
    "correct",
    "duration",
    "time",
]
WORK_SUMS = ["active_seconds", "answers", "correct_answers", "resources"]
FOLLOWED, PASSED_OVER, LEFT, UNSEEN = "followed", "passed over", "left", "unseen"


def engagement_rows(config: Config, events: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """`episodes`, `engagement` and `weekly_engagement`, from all of some learners' timed events.

    With a column `since`, a Monday, only rows from then on are made, and only the hours before it are needed.
    """
    events = events.sort_values(["learner_id", "time", "course_id", "position"], ignore_index=True)
    stamp = pd.to_datetime((events.time * 1e6).round().astype("int64"), unit="us", utc=True)
    events = events.assign(
        stamp=stamp, day=stamp.dt.tz_convert(config.input.time_zone).dt.tz_localize(None).dt.floor("D")
    )
    events["is_wanted"] = events.day >= pd.to_datetime(events.since) if "since" in events else True
    is_work = events.kind != "recommendation"
    work = _with_active_time(events[is_work].reset_index(drop=True), config)
    parts = [_work_episodes(work, config), _recommendations(events[~is_work], work, config)]
    episodes = pd.concat([part for part in parts if len(part)], ignore_index=True).reindex(columns=parts[1].columns)
    episodes = episodes[episodes.is_wanted].astype({"outcome": object}).rename(columns={"event_id": "episode_id"})
    week = episodes.day - pd.to_timedelta(episodes.day.dt.weekday, unit="D")
    return {
        "episodes": episodes,
        "engagement": _sums(episodes, "day"),
        "weekly_engagement": _sums(episodes.assign(week=week), "week"),
    }


def _starts_run(rows: pd.DataFrame, *columns: str) -> Array:
    """For each row, whether it is the first or differs from the row before in any of these columns."""
    changed = np.arange(len(rows)) == 0
    for values in (rows[name].to_numpy() for name in columns):
        changed[1:] |= values[1:] != values[:-1]
    return changed


def _with_active_time(work: pd.DataFrame, config: Config) -> pd.DataFrame:
    idle, cap = config.sessions.idle_minutes * 60, config.engagement.idle_cap_minutes * 60
    gap = work.time.diff().mask(_starts_run(work, "learner_id"))
    stated = np.minimum(work.duration.astype(float), np.where(work.kind == "resource", max(idle, cap), cap))
    return work.assign(
        continues=gap <= idle,
        active_seconds=stated.fillna(np.minimum(gap, cap).where(gap <= idle, 0)),
        answers=(work.kind == "answer") * 1,
        correct_answers=(work.correct == 1).fillna(False).astype(int),
        resources=(work.kind == "resource") * 1,
    )


def _work_episodes(work: pd.DataFrame, config: Config) -> pd.DataFrame:
    is_by_skills = work.skills.notna() & (config.engagement.task == "skills")
    work = work.assign(task=np.where(is_by_skills, work.skills, work.item_id))
    starts = _starts_run(work, *TRACK, "session_id", "task", "day") | ~work.continues.to_numpy()
    groups = work.groupby(np.cumsum(starts))
    first = work[starts].reset_index(drop=True)[["event_id", *TRACK, "session_id", "day", "task", "is_wanted"]]
    sums = groups[WORK_SUMS].sum().assign(started_at=groups.stamp.first(), ended_at=groups.stamp.last())
    return first.join(sums.reset_index(drop=True)).assign(kind="work", followed_seconds=0.0)


def _recommendations(recommended: pd.DataFrame, work: pd.DataFrame, config: Config) -> pd.DataFrame:
    window = config.engagement.follow_hours * 3_600
    recommended = recommended.sort_values("time", kind="stable", ignore_index=True)
    rows = work[[*TRACK, "item_id", "time"]].assign(row=work.index) if len(recommended) else work[:0].assign(row=0)
    rows = rows.sort_values("time", kind="stable")

    def nearest(by: list[str], direction: str, within: float, delay: float = 0) -> pd.Series:
        """For each recommendation, the nearest row of `work` in that direction and `within` seconds, or NaN."""
        found = pd.merge_asof(
            recommended[by].assign(time=recommended.time + delay),
            rows[[*by, "time", "row"]],
            on="time",
            by=by,
            direction=direction,
            tolerance=within,
            allow_exact_matches=direction == "backward",
        )
        return found.row.astype(float)

    opening = nearest([*TRACK, "item_id"], "forward", window)
    following = nearest(["learner_id"], "forward", window)
    # One opening answers the latest recommendation of its item.
    is_followed = opening.notna() & ~opening.duplicated(keep="last")
    after, before = (
        work[["course_id", "skills"]].reindex(row).reset_index(drop=True)
        for row in (following, nearest(["learner_id"], "backward", config.sessions.idle_minutes * 60))
    )
    is_judged = after.skills.notna() & (recommended.skills.notna() | before.skills.notna())
    has_left = (after.course_id != recommended.course_id) | is_judged & (after.skills != recommended.skills) & (
        after.skills != before.skills
    )
    is_unseen = following.isna() | (following == opening)
    outcome = np.select([is_followed, is_unseen, has_left], [FOLLOWED, UNSEEN, LEFT], PASSED_OVER)

    # Time on it lasts until another item, a break, the window's end, or the next recommendation that is followed.
    first, last = (
        row[is_followed].astype(int) for row in (opening, nearest(["learner_id"], "backward", window, window))
    )
    is_break = np.append(_starts_run(work, *TRACK, "item_id") | ~work.continues.to_numpy(), True)
    is_break[first] = True
    breaks = np.flatnonzero(is_break)
    stop = np.minimum(breaks[np.searchsorted(breaks, first, side="right")], last + 1)
    active = work.active_seconds.to_numpy()
    seconds = pd.Series([active[a:b].sum() for a, b in zip(first, stop, strict=True)], first.index, dtype=float)
    return recommended[["event_id", *TRACK, "session_id", "day", "kind", "is_wanted"]].assign(
        task=recommended.item_id,
        started_at=recommended.stamp,
        ended_at=recommended.stamp,
        outcome=outcome,
        followed_seconds=seconds.reindex(recommended.index, fill_value=0),
        **dict.fromkeys(WORK_SUMS, 0),
    )


def _sums(episodes: pd.DataFrame, period: str) -> pd.DataFrame:
    key, is_work = [*TRACK, period], episodes.kind == "work"
    counted = episodes[[*key, *WORK_SUMS, "followed_seconds"]].assign(
        sessions=is_work & ~episodes.duplicated([*key, "kind", "session_id"]),
        active_days=is_work & ~episodes.duplicated([*TRACK, "kind", "day"]),
        episodes=is_work,
        recommendations=~is_work,
        followed=episodes.outcome == FOLLOWED,
        passed_over=episodes.outcome == PASSED_OVER,
    )
    return counted.groupby(key, as_index=False, observed=True).sum()
