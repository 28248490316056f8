"""Which of a file's columns is which of ours."""

from collections.abc import Sequence

from pipeline.config import Columns
from pipeline.errors import InputError
from pipeline.sheets import plain

INPUT_COLUMNS = tuple(Columns.model_fields)
# What a reader gives, all as text. Beside the input columns:
ROW_COLUMNS = (
    *INPUT_COLUMNS,
    "skip",  # a reason to pass the row over
    "problem",  # a reason to reject it
    "attempt",  # which try at the question this was, from 1
    "role",  # HINT, PLAYER or POINTS
    "max_score",  # what `correct` is out of
    "voids",  # the id of an event that this row retracts
)
HINT = "hint"  # a request for help, in the place of an answer
PLAYER = "player"  # one of a burst that makes one use of a resource
POINTS = "points"  # a score whose maximum the file may not state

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
# Read where they are present, though they are not input columns.
COMPANIONS = {"max_score": "max_score max_points max_grade points_possible out_of", "date": "date"}
SCORE_NAMES = USUAL_NAMES["correct"][-1].split()


def match_columns(header: Sequence[str], configured: Columns, source: str) -> dict[str, str]:
    """The file's name for each input column that it has."""
    names = find_columns(header, configured, source)
    required = ["learner_id", "item_id"] + ["correct"] * ("kind" not in names)
    for ours, theirs in configured:
        if ours not in names and (theirs or ours in required):
            raise InputError(
                f"{source} has no column '{theirs or ours}'; it has {', '.join(header)[:300]}. "
                f"Name the right one with --set input.columns.{ours}=NAME."
            )
    return names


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
