"""A pandas log in the input columns, made into events in process.

It orders and sessionizes as `pipeline.ingest` does. It has no `rejects`, so a bad value is an error.
"""

import numpy as np
import pandas as pd

from pipeline.config import DEFAULT_COURSE, KINDS, Columns, Config
from pipeline.errors import InputError
from pipeline.events import TRACK, tidy_tags

LAST_SECOND = 9e9  # that pandas can hold


def as_events(log: pd.DataFrame, config: Config) -> pd.DataFrame:
    """The log's rows in order, with the columns that `blocks.pack` and `outputs.trace_rows` read."""
    names = {ours: theirs or ours for ours, theirs in config.input.columns}
    for required in ("learner_id", "item_id", "correct"):
        if names[required] not in log:
            raise InputError(f"The log has no column '{names[required]}'. Rename one, or set input.columns.{required}.")
    given = log.reindex(columns=list(names.values())).set_axis(list(Columns.model_fields), axis="columns")
    given = given.reset_index(drop=True)

    def require(column: str, valid: pd.Series, expected: str) -> None:
        if not valid.all():
            row = int(valid.to_numpy(dtype=bool).argmin())
            raise InputError(
                f"Row {log.index[row]} of the log has {column} '{given[column][row]}'. It must be {expected}."
            )

    def number(column: str) -> pd.Series:
        values = pd.to_numeric(given[column], errors="coerce").astype(float)
        require(column, values.notna() | given[column].isna(), "a number")
        return values

    events = pd.DataFrame({name: _text(given[name]) for name in [*TRACK, "item_id", "kind", "skills", "event_id"]})
    events["course_id"] = events.course_id.where(events.course_id.notna(), DEFAULT_COURSE)
    events["kind"] = events.kind.where(events.kind.notna(), "answer")
    events["event_id"] = events.event_id.where(events.event_id.notna(), log.index.astype(str))
    events["skills"] = events.skills.map({tags: tidy_tags(tags) for tags in events.skills.dropna().unique()})
    events["skills"] = events.skills.astype(object).where(events.skills.notna(), None)
    require("learner_id", events.learner_id.notna(), "given")
    require("item_id", events.item_id.notna(), "given")
    require("kind", events.kind.isin(KINDS), "one of " + ", ".join(KINDS))

    score = number("correct").where(events.kind == "answer")
    require("correct", score.between(0, 1) | score.isna(), "from 0 to 1")
    events["score"] = score
    events["correct"] = (score >= config.input.correct_threshold).astype("Int8").where(score.notna())
    duration = number("duration")
    events["duration"] = duration.where(duration.between(0, config.clean.max_duration_seconds))
    events["timestamp"] = _times(given.timestamp, config.input.time_zone)
    require("timestamp", events.timestamp.notna() | given.timestamp.isna().all(), "an ISO 8601 time")
    events["time"] = (events.timestamp - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    events["order"] = number("order")
    if events.order.isna().all() and events.time.isna().all():
        events["order"] = events.groupby(TRACK).cumcount() + 1.0

    events = events.sort_values([*TRACK, "time", "order", "item_id"], na_position="first", ignore_index=True)
    tracks = events.groupby(TRACK)
    events["position"] = tracks.cumcount() + 1
    starts_session = np.where(
        events.time.isna(),
        (events.position - 1) % config.sessions.untimed_events == 0,
        ~(tracks.time.diff() <= config.sessions.idle_minutes * 60),
    )
    return events.assign(session_id=np.cumsum(starts_session))


def with_timestamps(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows`, with any `time` in seconds turned into a `timestamp`."""
    return rows.assign(time=_from_seconds(rows.time)).rename(columns={"time": "timestamp"}) if "time" in rows else rows


def _from_seconds(seconds: pd.Series) -> pd.Series:
    known = seconds.abs() < LAST_SECOND
    microseconds = (seconds.where(known, 0) * 1e6).round().astype("int64")
    return pd.to_datetime(microseconds, unit="us", utc=True).where(known)


def _text(values: pd.Series) -> pd.Series:
    text = values.astype(str)
    return text.where(values.notna() & (text != ""), None)


def _times(values: pd.Series, zone: str) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return _from_seconds(values)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert("UTC")
    times = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce")
    has_offset = values.astype(str).str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d:?\d*)$")
    local = times.dt.tz_localize(None).dt.tz_localize(
        zone, ambiguous=np.ones(len(times), dtype=bool), nonexistent=pd.Timedelta(hours=1)
    )
    return times.where(has_offset, local.dt.tz_convert("UTC"))
