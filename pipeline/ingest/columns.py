"""Which of a file's columns is which of ours."""

from collections.abc import Collection, Sequence

import pyarrow as pa

from pipeline.config import Columns
from pipeline.errors import InputError
from pipeline.ingest.arrays import column, with_columns
from pipeline.ingest.sources.sheets import plain

INPUT_COLUMNS = tuple(Columns.model_fields)
# What an event's id is derived from, and a mended reader may give differently from the first release.
FORMER = {
    name: f"former_{name}" for name in ("event_id", "course_id", "kind", "correct", "timestamp", "order", "duration")
}
# What a reader gives, all as text. Beside the input columns:
ROW_COLUMNS = (
    *INPUT_COLUMNS,
    "skip",  # a reason to pass the row over
    "problem",  # a reason to reject it
    "attempt",  # which try at the question this was, from 1
    "role",  # one of those below
    "max_score",  # what `correct` is out of
    "response",  # the answer that was chosen, where the catalog has the key
    "key",  # the right answer, where the log has that itself
    "voids",  # the id of an event that this row retracts
    "verb",  # what the result was sent as, where one result can be sent as several things
    "graded_at",  # where an attempt can be graded again
    "has_former",  # not null where the FORMER columns say how the first release read the row
    *FORMER.values(),
)
HINT = "hint"  # a request for help, in the place of an answer
PLAYER = "player"  # one of a burst that makes one use of a resource
POINTS = "points"  # a score whose maximum the file may not state
ECHO = "echo"  # a result that may only repeat an answer of a moment before or after
REGRADE = "regrade"  # a new score for the learner's last answer to the question
PLACEHOLDER = "placeholder"  # a row that only keeps its place, so that the others are numbered as they were
REPORT = "report"  # an attempt's present score, which a later export may change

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
# Tried one by one where none of those is there, and taken only if the values fit. The first release read none of them.
FURTHER_NAMES = {
    "timestamp": "event_timestamp date_answered submit_time submission_time start_time started_at end_time",
    "duration": "ms_first_response elapsed_ms elapsed_time_ms time_taken_ms time_spent_ms time_spent_seconds",
}
RESPONSE_NAMES = "user_answer chosen_answer selected_answer student_answer answer_value response answer choice"
KEY_NAMES = "correct_answer answer_key correct_option correct_choice correct_response key"
# Read where they are present, though they are not input columns.
COMPANIONS = {"max_score": "max_score max_points max_grade points_possible out_of", "date": "date"}
SCORE_NAMES = USUAL_NAMES["correct"][-1].split()


def match_columns(header: Sequence[str], configured: Columns, source: str) -> dict[str, str]:
    """The file's name for each input column that it has."""
    names = find_columns(header, configured, source)
    require_columns(names, header, configured, source)
    return names


def require_columns(names: Collection[str], header: Sequence[str], configured: Columns, source: str) -> None:
    required = ["learner_id", "item_id"] + ["correct"] * ("kind" not in names and "response" not in names)
    for ours, theirs in configured:
        if ours not in names and (theirs or ours in required):
            raise InputError(
                f"{source} has no column '{theirs or ours}'; it has {', '.join(header)[:300]}. "
                f"Name the right one with --set input.columns.{ours}=NAME."
            )


def first_named(header: Sequence[str], names: str) -> str | None:
    """The column with the first of these names that the header has."""
    return next((theirs for name in names.split() for theirs in header if plain(theirs) == plain(name)), None)


def with_former(rows: pa.Table, **former: pa.Array) -> pa.Table:
    """Note how the first release read the rows, before they are changed. It read these columns otherwise still."""
    if "has_former" not in rows.column_names:
        present = {kept: column(rows, name) for name, kept in FORMER.items()}
        rows = with_columns(rows, has_former=pa.repeat("", len(rows)), **present)
    return with_columns(rows, **{FORMER[name]: values for name, values in former.items()})


def find_columns(header: Sequence[str], configured: Columns, source: str) -> dict[str, str]:
    """As `match_columns`, with none required."""
    taken = {plain(name) for _, name in configured if name}
    tiers = {
        ours: [
            [theirs] if theirs else [],
            *([n for n in tier.split() if plain(n) not in taken] for tier in [ours, *USUAL_NAMES[ours]]),
        ]
        for ours, theirs in configured
    } | {ours: [names.split()] for ours, names in COMPANIONS.items()}
    names = {}
    for ours, candidates in tiers.items():
        for tier in candidates:
            wanted = set(map(plain, tier))
            found = [name for name in header if name in tier] if len(tier) == 1 else []
            if len(found := found or [name for name in header if plain(name) in wanted]) > 1:
                raise InputError(
                    f"{source}: '{found[0]}' and '{found[1]}' could each be {ours}. "
                    f"Choose with --set input.columns.{ours}=NAME, or rename one."
                )
            if found:
                names[ours] = found[0]
                break
    if names.get("date") == names.get("timestamp"):
        names.pop("date", None)
    return names
