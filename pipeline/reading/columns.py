"""Which of a file's columns is which of ours."""

from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from pipeline.config import Columns
from pipeline.core.arrays import column, with_columns
from pipeline.reading.asking import Unsure
from pipeline.reading.files.sheets import plain

INPUT_COLUMNS = (
    "learner_id", "item_id", "kind", "correct", "timestamp", "order", "duration", "skills", "course_id", "event_id",
)  # fmt: skip
# What an event's id is derived from, and today's readers may give differently from the first release.
LEGACY = {
    name: f"legacy_{name}" for name in ("event_id", "course_id", "kind", "correct", "timestamp", "order", "duration")
}
# What a reader gives, all as text. Beside the input columns:
ROW_COLUMNS = (
    *INPUT_COLUMNS,
    "skip",  # a reason to pass the row over
    "problem",  # a reason to reject it
    "attempt",  # which try at the question this was, from 1
    "repeat",  # the same, where it tells the row from others that are equal to it
    "column",  # its question's place among those of a wide table
    "origin",  # what stands for the time in the id of a wide table's cell, where there is none
    "role",  # one of those below
    "max_score",  # what `correct` is out of
    "response",  # the answer that was chosen, where the catalog has the key
    "correct_answer",  # the right answer, where the log has that itself
    "voids",  # the id of an event that this row retracts
    "verb",  # what the result was sent as, where one result can be sent as several things
    "graded_at",  # where an attempt can be graded again
    "has_legacy",  # not null where the LEGACY columns say how the first release read the row
    *LEGACY.values(),
)
WITH_RESPONSE = " = "  # follows a `verb`, before a digest of what the learner answered
HINT = "hint"  # a request for help, in the place of an answer
PLAYER = "player"  # one of a run of player events that makes one use of a resource
POINTS = "points"  # a score whose maximum the file may not state
RESENT = "echo"  # a result that may only repeat an answer of a moment before or after
REGRADE = "regrade"  # a new score for the learner's last answer to the question
PLACEHOLDER = "placeholder"  # a row that only keeps its place, so that the others are numbered as they were
REPORT = "report"  # an attempt's present score, which a later export may change

# "Ours" are learntrace's columns, and "theirs" a file's.
# For each of ours, the usual names, in tiers. The first tier that the file has decides.
USUAL_NAMES = {
    "learner_id": ["user_id student_id anon_student_id", "learner user student username"],
    "item_id": ["question_id problem_id exercise_id content_id qid", "item question problem exercise"],
    "kind": ["event_kind"],
    "correct": ["is_correct correctness answered_correctly", "success outcome result", "score grade points"],
    "timestamp": ["datetime time_stamp event_time submitted_at answered_at", "created_at ts time", "date"],
    "order": ["order_id sequence seq"],
    "duration": ["duration_sec duration_secs duration_seconds duration_s seconds", "duration_ms response_time_ms"],
    "skills": ["skill skill_name tags tag kc concept topic", "skill_id skill_ids"],
    "course_id": ["course"],
    "event_id": [],
}
# These are read where a table has them, though they are no columns of `events`.
COMPANIONS = {
    "max_score": ["max_score", "max_points max_grade points_possible out_of"],
    "date": ["date"],
    "attempt": ["attempt", "attempt_number", "attempt_no", "attempt_num"],
}
# Tried one by one where none of those is there, and taken only if the values fit. The first release read none of them.
FURTHER_NAMES = {
    "timestamp": "event_timestamp date_answered submit_time submission_time start_time started_at end_time",
    "duration": "ms_first_response elapsed_ms elapsed_time_ms time_taken_ms time_spent_ms time_spent_seconds",
}
RESPONSE_NAMES = "user_answer chosen_answer selected_answer student_answer answer_value response answer choice"
KEY_NAMES = "correct_answer answer_key correct_option correct_choice correct_response key"
FIRST_NAMES = "first_name given_name forename"
LAST_NAMES = "surname last_name family_name"
VERDICT_NAMES = USUAL_NAMES["correct"][0] + " success"  # A maximum beside one of these belongs to another column.
SCORE_NAMES = USUAL_NAMES["correct"][-1].split()


Names = dict[str, tuple[str, ...]]  # for each of ours, the file's. Several are joined.


def listed(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


def named_in(configured: Columns) -> list[str]:
    """Every column that a setting names."""
    return [name for _, theirs in configured for name in listed(theirs)]


def lacking(found: Collection[str], configured: Columns) -> dict[str, str]:
    """The columns that are needed or asked for, and were not found, each with the name that was sought."""
    required = ["learner_id", "item_id"]
    if "kind" not in found and "response" not in found:
        required.append("correct")
    sought = {ours: " and ".join(listed(theirs)) or ours for ours, theirs in configured if theirs or ours in required}
    return {ours: theirs for ours, theirs in sought.items() if ours not in found}


def first_named(header: Sequence[str], names: str) -> str | None:
    """The column with the first of these names that the header has."""
    return next((theirs for name in names.split() for theirs in header if plain(theirs) == plain(name)), None)


def name_halves(header: Sequence[str]) -> list[str]:
    """The columns of first and of last names, if it has both."""
    found = [name for usual in (FIRST_NAMES, LAST_NAMES) if (name := first_named(header, usual))]
    return found if len(found) == 2 else []


def with_legacy(rows: pa.Table, **legacy: pa.Array) -> pa.Table:
    """The rows, with a copy of their values as the first release read them. Call it before they are changed.

    `legacy` gives any columns that the first release read differently from how they stand now.
    """
    if "has_legacy" not in rows.column_names:
        present = {kept: column(rows, name) for name, kept in LEGACY.items()}
        rows = with_columns(rows, has_legacy=pa.repeat("", len(rows)), **present)
    return with_columns(rows, **{LEGACY[name]: values for name, values in legacy.items()})


def find_columns(header: Sequence[str], configured: Columns, source: str, only: Collection[str] = ()) -> Names:
    """For each of our columns, or `only` some, the file's: those that the settings name, or else with a usual name."""
    taken = set(map(plain, named_in(configured)))
    usual: Mapping[str, list[str]] = {ours: [ours, *tiers] for ours, tiers in USUAL_NAMES.items()} | COMPANIONS
    names: Names = {}
    for ours, theirs in (pair for pair in configured if not only or pair[0] in only):
        given = [name for one in listed(theirs) for name in _one_of(header, [one], ours, source)]
        tiers = ([name for name in tier.split() if plain(name) not in taken] for tier in usual.get(ours, []))
        if given and len(given) == len(listed(theirs)):
            names[ours] = tuple(given)
        elif found := next(filter(None, (_one_of(header, tier, ours, source) for tier in tiers)), None):
            names[ours] = found
    if names.get("date") == names.get("timestamp"):
        names.pop("date", None)
    return names


def _one_of(header: Sequence[str], wanted: Sequence[str], ours: str, source: str) -> tuple[str, ...]:
    """The one column with a wanted name, if any. A name as it is written comes before one that is only like it."""
    exact = [name for name in header if name in wanted] if len(wanted) == 1 else []
    alike = set(map(plain, wanted))
    if len(found := exact or [name for name in header if plain(name) in alike]) > 1:
        raise Unsure(
            f"{source}: '{found[0]}' and '{found[1]}' could each be {ours}. Choose, or rename one.",
            {f"input.columns.{ours}": found[0]} if found[0] != found[1] else {},
        )
    return tuple(found)
