"""Which of a file's columns is which of ours."""

from collections.abc import Sequence

from pipeline.config import Columns
from pipeline.errors import InputError

INPUT_COLUMNS = tuple(Columns.model_fields)


def match_columns(header: Sequence[str], configured: Columns, source: str) -> dict[str, int]:
    """The place in `header` of each input column that it has."""
    names = [name.strip().casefold() for name in header]
    places = {}
    for ours, theirs in configured:
        for candidate in filter(None, [theirs, ours]):
            if candidate.casefold() in names:
                places[ours] = names.index(candidate.casefold())
                break
    required = ["learner_id", "item_id"] + ["correct"] * ("kind" not in places)
    for ours, theirs in configured:
        if ours not in places and (theirs or ours in required):
            raise InputError(
                f"{source} has no column '{theirs or ours}'; it has {', '.join(header)[:300]}. "
                f"Name the right one with --set input.columns.{ours}=NAME."
            )
    return places
