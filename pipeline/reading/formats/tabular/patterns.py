"""Patterns of column names, such as "Points - {question}" or "{question} ({max} pts)"."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from pipeline.reading.files.sheets import plain

QUESTION, MAXIMUM = "{question}", "{max}"
MARKS = r"\d+(?:[.,]\d+)?"
_PARTS = {QUESTION: "(?P<question>.*?)", MAXIMUM: f"(?P<max>{MARKS})", "*": ".*"}


class Match(NamedTuple):
    place: int
    question: str  # all of the column's name, where the pattern has no {question}
    turn: int  # how many earlier matches name the same question
    max_score: str | None = None


def matches(pattern: str, names: Sequence[str]) -> list[Match]:
    """The columns that match a pattern. A pattern that is the very name of a column means that column alone."""
    if pattern in names:
        parts: dict[int, dict[str, str]] = {place: {} for place, name in enumerate(names) if name == pattern}
    else:
        fits = map(_regex(pattern).fullmatch, names)
        parts = {place: fit.groupdict() for place, fit in enumerate(fits) if fit}
    found, seen = [], Counter[str]()
    for place, part in parts.items():
        question = part.get("question", names[place]).strip()
        found.append(Match(place, question, seen[question], part.get("max")))
        seen[question] += 1
    return found


def places(patterns: Iterable[str] | None, names: Sequence[str]) -> set[int]:
    return {match.place for pattern in patterns or () for match in matches(pattern, names)}


def place_of(name: str, names: Sequence[str]) -> int | None:
    """The first column of this name as it is written, or else of one like it."""
    alike = (place for place, theirs in enumerate(names) if plain(theirs) == plain(name))
    return names.index(name) if name in names else next(alike, None)


@lru_cache(1024)
def _regex(pattern: str) -> re.Pattern[str]:
    """A pattern as a regular expression. Case does not matter, and a space stands for any number of them."""
    pieces, unused = [], dict(_PARTS)
    for piece in re.split(r"(\{question\}|\{max\}|\*|\s+)", pattern):
        pieces.append(r"\s*" if piece.isspace() else unused.get(piece, re.escape(piece)))
        if piece in (QUESTION, MAXIMUM):
            unused[piece] = ".*?"  # A regular expression can name a group only once.
    return re.compile("".join(pieces), re.IGNORECASE | re.DOTALL)
