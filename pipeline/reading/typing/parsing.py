"""Rows of text to typed rows, each with any reason to skip or reject it. A row is judged by itself alone."""

from collections.abc import Mapping
from datetime import UTC, datetime, time, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import DEFAULT_COURSE, KINDS, Config
from pipeline.core.arrays import (
    PLACE,
    as_json,
    column,
    digests,
    each_distinct,
    first_reason,
    holds,
    joined,
    only,
    places,
    same,
)
from pipeline.errors import InputError
from pipeline.reading.columns import HINT, INPUT_COLUMNS, LEGACY, PLAYER, POINTS, REGRADE, REPORT, RESENT
from pipeline.reading.typing import times, values

# What the first release derived the row's id from.
LEGACY_VALUES = pa.struct(
    {
        "event_id": pa.string(),
        "course_id": pa.string(),
        "kind": pa.string(),
        "score": pa.float64(),
        "timestamp": times.TIME,
        "order": pa.int64(),
        "duration": pa.float64(),
    }
)
PARSED = pa.schema(
    {
        "source": pa.string(),
        "arrival": pa.int64(),  # the file's place among those that are read together
        "place": PLACE,  # sorts a file's rows in their order
        "withdrawal": pa.int32(),  # not null for a row that is taken back; see `plan.Source`
        "skip": pa.string(),
        "problem": pa.string(),
        "raw": pa.string(),  # only for a row that is rejected, or yet may be
        "event_id": pa.string(),  # only if the log gives one
        "learner_id": pa.string(),
        "course_id": pa.string(),
        "item_id": pa.string(),
        "kind": pa.string(),
        "score": pa.float64(),
        "correct": pa.int32(),
        "timestamp": times.TIME,
        "order": pa.int64(),
        "duration": pa.float64(),
        "duration_cleared": pa.bool_(),
        "skills": pa.string(),
        "corrects": pa.bool_(),  # whether it takes the place of an earlier row with its id
        "voids": pa.string(),
        "role": pa.string(),  # only those that bear on other rows: RESENT, PLAYER and REGRADE
        "verb": pa.string(),
        "graded_at": times.TIME,
        "legacy": LEGACY_VALUES,  # only where it differs
        "repeat": pa.string(),  # which attempt it is, where that has to go into a derived id
        "is_cell": pa.bool_(),  # of a wide table
        "is_id_given": pa.bool_(),  # and not made from its time, as a cell's or a chosen answer's is
    }
)
IDS = ["learner_id", "course_id", "item_id", "event_id"]
# This one stops the run, since the file's scores of 1 or less would be misread too.
UNKNOWN_MAXIMUM = (
    "scores go above 1, and nothing says what they are out of. Set input.max_score or input.columns.max_score, "
    "or fill in the blanks of that column"
)
UNKNOWN_ZONE = "timestamp ends in an ambiguous zone; set input.time_zone to the region that it stands for"

Columns = Mapping[str, pa.Array]


def parse(rows: pa.Table, config: Config) -> pa.Table:
    """Rows of text to rows of `PARSED`.

    `rows` has any of `source`, `arrival`, `place`, `withdrawal`, `raw` and `columns.ROW_COLUMNS`.
    """
    given = {name: values.text(column(rows, name)) for name in [*INPUT_COLUMNS, "max_score"]}
    role = column(rows, "role")
    typed = _typed(given, config)
    skip = pc.coalesce(column(rows, "skip"), _skipped_by_policy(role, column(rows, "attempt"), config))
    problem = pc.coalesce(column(rows, "problem"), _first_problem(given, typed, role, config))
    problem = only(problem, skip.is_null())
    # A row without a time may yet be rejected, if others in its file have one.
    may_be_rejected = pc.or_(problem.is_valid(), typed["timestamp"].is_null())
    parsed = typed | {
        "source": column(rows, "source").fill_null(""),
        "arrival": rows["arrival"] if "arrival" in rows.column_names else np.zeros(len(rows), np.int64),
        "withdrawal": rows["withdrawal"] if "withdrawal" in rows.column_names else pa.nulls(len(rows), pa.int32()),
        "place": rows["place"] if "place" in rows.column_names else places(0, np.arange(len(rows))),
        "skip": skip,
        "problem": problem,
        "raw": _raw(rows, may_be_rejected),
        "learner_id": given["learner_id"],
        "course_id": given["course_id"].fill_null(DEFAULT_COURSE),
        "item_id": given["item_id"],
        "correct": pc.greater_equal(typed["score"], config.input.correct_threshold).cast(pa.int32()),
        "skills": values.tags(given["skills"]),
        "corrects": holds(pc.equal(role, REPORT)) | (config.clean.changed_rows == "apply"),
        "voids": column(rows, "voids"),
        "role": only(role, pc.is_in(role, pa.array([RESENT, PLAYER, REGRADE]))),
        "verb": column(rows, "verb"),
        "graded_at": times.timestamp(column(rows, "graded_at"), "UTC"),
    }
    parsed["is_cell"] = column(rows, "column").is_valid()
    parsed["is_id_given"] = given["event_id"].is_valid()
    parsed["event_id"] = pc.coalesce(given["event_id"], _attempt_ids(rows, parsed))
    parsed |= _repeats(rows, parsed, has_own_id=parsed["is_id_given"])
    parsed["legacy"] = _legacy(rows, given, parsed, config)
    return pa.table([parsed[name] for name in PARSED.names], schema=PARSED)


def require_maximum(parsed: pa.Table) -> None:
    lacks_maximum = pc.equal(parsed["problem"], UNKNOWN_MAXIMUM)
    if pc.any(lacks_maximum).as_py():
        raise InputError(f"{parsed['source'].filter(lacks_maximum)[0]}: {UNKNOWN_MAXIMUM}.")


def _attempt_ids(rows: pa.Table, parsed: Columns) -> pa.Array:
    """Ids for the cells of wide tables and for chosen answers with a time, and null for other rows.

    A later export or a corrected key can change their scores, so the score is no part of the id. Nor is a cell's place.
    """
    response = values.text(column(rows, "response"))
    is_cell, is_timed = parsed["is_cell"], parsed["timestamp"].is_valid()
    can_change = holds(is_cell) | holds(pc.and_(response.is_valid(), is_timed))
    if not can_change.any():
        return pa.nulls(len(rows), pa.string())
    time, order = (parsed[name].cast(pa.int64()).cast(pa.string()) for name in ("timestamp", "order"))
    own = [only(one, pc.invert(is_cell)) for one in (order, response)]
    content = [
        parsed["learner_id"],
        parsed["course_id"],
        parsed["item_id"],
        pc.coalesce(time, column(rows, "origin")),
        *own,
    ]
    return digests(only(joined(content, "\x1f"), can_change))


def _repeats(rows: pa.Table, parsed: Columns, has_own_id: pa.Array) -> dict[str, pa.Array]:
    """The columns `repeat` and `order`, from the attempts' numbers.

    An attempt's number tells rows apart, unless their ids or their places in a file with no times do.
    """
    repeat = values.text(column(rows, "repeat"))
    if repeat.null_count == len(repeat):
        return {"repeat": repeat}
    number, is_timed = values.whole_number(repeat), parsed["timestamp"].is_valid()
    is_needed = holds(parsed["is_cell"]) | holds(is_timed) | holds(parsed["order"].is_valid())
    return {
        "repeat": only(pc.coalesce(number.cast(pa.string()), repeat), is_needed & ~holds(has_own_id)),
        "order": pc.coalesce(parsed["order"], only(number, pc.and_(has_own_id, is_timed))),
    }


def _legacy(rows: pa.Table, given: Columns, parsed: Columns, config: Config) -> pa.Array:
    """The values that the first release read from each row, and null where they are today's."""
    has_legacy = holds(column(rows, "has_legacy").is_valid()) & ~holds(parsed["is_cell"])
    if not has_legacy.any():
        return pa.nulls(len(rows), LEGACY_VALUES)
    then = {**given, **{name: values.text(column(rows, kept)) for name, kept in LEGACY.items()}}
    legacy = _typed(then, config) | {
        "event_id": then["event_id"],
        "course_id": then["course_id"].fill_null(DEFAULT_COURSE),
    }
    is_same = np.all([same(legacy[name], parsed[name]) for name in LEGACY_VALUES.names], axis=0)
    columns = [legacy[name] for name in LEGACY_VALUES.names]
    return pa.StructArray.from_arrays(columns, fields=list(LEGACY_VALUES), mask=pa.array(is_same | ~has_legacy))


def _typed(given: Columns, config: Config) -> dict[str, pa.Array]:
    kind = each_distinct(given["kind"], str.lower, pa.string()).fill_null("answer")
    maximum = values.number(given["max_score"]).fill_null(config.input.max_score or 1.0)
    points = pc.divide(values.number(given["correct"]), only(maximum, pc.not_equal(maximum, 0.0)))
    score = pc.coalesce(points, values.verdict(only(given["correct"], points.is_null())))
    duration = values.seconds(given["duration"])
    duration = only(duration, _between(duration, 0, config.clean.max_duration_seconds))
    return {
        "kind": kind,
        "score": only(score, pc.equal(kind, "answer")),
        "timestamp": times.timestamp(given["timestamp"], config.input.time_zone),
        "order": values.whole_number(given["order"]),
        "duration": duration,
        "duration_cleared": _unreadable(given["duration"], duration),
    }


def _first_problem(given: Columns, typed: Columns, role: pa.Array, config: Config) -> pa.Array:
    limits = config.clean
    score, timestamp = typed["score"], typed["timestamp"]
    unscored = only(given["correct"], pc.and_(pc.equal(typed["kind"], "answer"), score.is_null()))
    is_no_score = each_distinct(unscored, lambda word: word.lower() not in values.BLANK, pa.bool_())
    is_points = pc.and_(pc.equal(role, POINTS), config.input.max_score is None)
    lacks_maximum = pc.and_(is_points, values.number(only(given["max_score"], is_points)).is_null())
    untimed = only(given["timestamp"], timestamp.is_null())
    longest = pc.max_element_wise(*(pc.utf8_length(given[name]) for name in IDS))
    earliest = datetime.combine(limits.earliest, time(), UTC)
    latest = datetime.now(UTC) + timedelta(hours=limits.max_future_hours)
    return first_reason(
        {
            "learner_id is missing": given["learner_id"].is_null(),
            "item_id is missing": given["item_id"].is_null(),
            "an id is longer than limits.id_length": pc.greater(longest, config.limits.id_length),
            f"kind is not one of {', '.join(KINDS)}": pc.invert(pc.is_in(typed["kind"], pa.array(KINDS))),
            "correct is not a score or true/false": is_no_score,
            UNKNOWN_MAXIMUM: pc.and_(pc.greater(score, 1.0), lacks_maximum),
            "correct is outside 0 to 1, or to input.max_score": pc.invert(_between(score, 0, 1)),
            UNKNOWN_ZONE: each_distinct(untimed, times.lacks_known_zone, pa.bool_()),
            "timestamp is not a time": untimed.is_valid(),
            "timestamp is before clean.earliest": pc.less(timestamp, earliest),
            "timestamp is in the future": pc.greater(timestamp, latest),
            "order is not a whole number": _unreadable(given["order"], typed["order"]),
            "duration is impossible": pc.and_(typed["duration_cleared"], limits.bad_duration == "reject"),
        }
    )


def _skipped_by_policy(role: pa.Array, attempt: pa.Array, config: Config) -> pa.Array:
    is_retry = pc.greater(values.whole_number(values.text(attempt)), 1)
    return first_reason(
        {
            "a hint": pc.and_(pc.equal(role, HINT), config.input.hints == "skip"),
            "a retry": pc.and_(is_retry, config.input.retries == "first"),
        }
    )


def _raw(rows: pa.Table, wanted: pa.Array) -> pa.Array:
    """The text of the `wanted` rows. A row that never was text is shown as JSON."""
    raw = only(column(rows, "raw"), wanted)
    lacking = holds(pc.and_(wanted, raw.is_null()))
    if not lacking.any():
        return raw
    shown = rows.filter(lacking)
    return pc.replace_with_mask(raw, lacking, as_json({name: column(shown, name) for name in INPUT_COLUMNS}))


def _between(numbers: pa.Array, least: float, most: float) -> pa.Array:
    return pc.and_(pc.greater_equal(numbers, float(least)), pc.less_equal(numbers, float(most)))


def _unreadable(given: pa.Array, read: pa.Array) -> pa.Array:
    return pc.and_(given.is_valid(), read.is_null())
