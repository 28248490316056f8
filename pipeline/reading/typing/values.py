"""Columns of text to typed values. What cannot be read becomes null.

Event ids are digests of these values, so a spelling that is read today must always give the same one.
Arrow's casts read the usual spellings, and Python the others, once for each different text.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import amended, each_distinct, holds, only

RIGHT = ["true", "t", "yes", "y", "correct", "right"]
WRONG = ["false", "f", "no", "n", "incorrect", "wrong"]
# These may be marks, or the answers to a true-or-false question.
CHOICES = {"t": "true", "true": "true", "f": "false", "false": "false", "y": "yes", "yes": "yes", "n": "no", "no": "no"}
BLANK = ["na", "n/a", "#n/a", "null", "none", "\\n"]
SPACE = " \t\r\n\u00a0\u200b\ufeff"

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
GROUPED = r"^\d{1,3}(,\d{3}\.|\.\d{3},|[ \u00a0]\d{3}[.,])\d+$"  # thousands, set apart from decimals
EITHER_COMMA = r"-?[1-9]\d{0,2},\d{3}"  # a decimal comma, or one between thousands
TRIAL_VALUES = 20  # A cast is tried on this many first, since it goes through all its values before it fails.

Cast = Callable[[pa.Array], pa.Array]


def text(values: pa.Array) -> pa.Array:
    """The text trimmed, and null where that leaves nothing."""
    if values.null_count == len(values):
        return values
    trimmed = pc.utf8_trim(values, SPACE)
    lengths = pc.binary_length(trimmed)
    return trimmed if pc.min(lengths).as_py() else only(trimmed, pc.greater(lengths, 0))


def number(values: pa.Array) -> pa.Array:
    """Numbers with a decimal point or comma. "1,234" could be either kind of number, so it is neither."""
    return _numbers(values, _number)


def seconds(values: pa.Array) -> pa.Array:
    """Durations in seconds, from a number with or without its unit, or from h:mm:ss."""
    return _numbers(values, _seconds)


def whole_number(values: pa.Array) -> pa.Array:
    return by_spelling(values, pa.int64(), {r"-?\d{1,18}": lambda usual: usual.cast(pa.int64())}, _whole_number)


def verdict(values: pa.Array) -> pa.Array:
    """Scores from 0 to 1, from the cells that need no maximum: words for right and wrong, and percentages."""
    return each_distinct(values, _verdict, pa.float64())


def comparable(value: str) -> str:
    """The value without its case, or the ".0" that a spreadsheet may have added."""
    return re.sub(r"(?<=\d)[.,]0+$", "", value).casefold()


def as_answer(answer: str) -> str:
    """An answer in the one spelling by which it is compared with a key.

    A spreadsheet may have made T into True, say.
    """
    if re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", answer):  # 2,000 is 2000
        answer = answer.replace(",", "")
    if re.fullmatch(r"-?\d*\.\d+", answer):  # .5 is 0.50
        answer = format(Decimal(answer).normalize(), "f")
    found = re.sub(r"\s*[,;|]\s*", ",", re.sub(r"(?<=\d)\.0+$", "", answer).casefold())  # A|C is A, C
    return CHOICES.get(found, found)


def tags(values: pa.Array) -> pa.Array:
    """Tags joined by "|", sorted and without repeats, so that equal sets are equal text."""

    def tidy(several: str) -> str | None:
        return "|".join(sorted(set(re.split(r"\s*\|\s*", several, flags=re.ASCII)) - {""})).strip(SPACE) or None

    has_several = holds(pc.match_substring(values, "|"))
    return amended(values, has_several, lambda several: each_distinct(several, tidy, pa.string()))


def by_spelling(values: pa.Array, kind: pa.DataType, casts: dict[str, Cast], other: Callable[[str], Any]) -> pa.Array:
    """Each value by the cast whose pattern it fits, or else by the `other` function."""
    found, left = pa.nulls(len(values), kind), values
    for pattern, cast in casts.items():
        if left.null_count == len(left):
            return found
        fits = pc.match_substring_regex(left, f"^(?:{pattern})$")
        with suppress(pa.ArrowInvalid):
            if fits.true_count:
                found = pc.coalesce(found, cast(only(left, fits)))
                left = only(left, pc.invert(fits))
    return pc.coalesce(found, each_distinct(left, other, kind))


def _numbers(values: pa.Array, other: Callable[[str], float | None]) -> pa.Array:
    with suppress(pa.ArrowInvalid):
        values[:TRIAL_VALUES].cast(pa.float64())
        numbers = values.cast(pa.float64())
        # The cast also takes "NaN" and "Infinity".
        if not pc.is_finite(numbers).false_count:
            return numbers
    return by_spelling(values, pa.float64(), {NUMBER: lambda usual: usual.cast(pa.float64())}, other)


def _float(value: str) -> float | None:
    return float(value) if re.fullmatch(NUMBER, value.strip()) else None


def _number(value: str) -> float | None:
    return None if re.fullmatch(EITHER_COMMA, value) else _float(value.replace(",", "."))


def ungrouped(value: str) -> str:
    """The number without the marks between its thousands."""
    return re.sub(r"[,. \u00a0](?=\d{3}[,. \u00a0])", "", value) if re.match(GROUPED, value) else value


def _seconds(value: str) -> float | None:
    if (plain := _number(ungrouped(value))) is not None:
        return plain
    if len(clock := value.split(":")) == 3:
        hours, minutes, rest = map(_float, clock)
        return None if hours is None or minutes is None or rest is None else hours * 3600 + minutes * 60 + rest
    with_unit = re.fullmatch(r"([\d.]+) ?s(ec(ond)?s?)?", value)
    return _float(with_unit[1]) if with_unit else None


def _whole_number(value: str) -> int | None:
    match = re.fullmatch(r"([+-]?[0-9]{1,40})(\.0*)?", value)
    return int(match[1]) if match and -(2**63) <= int(match[1]) < 2**63 else None


def _verdict(value: str) -> float | None:
    if (word := value.lower()) in RIGHT + WRONG:
        return float(word in RIGHT)
    match = re.fullmatch(r"([\d.]+)\s?%", value.replace(",", "."))
    percent = _float(match[1]) if match else None
    return None if percent is None else percent / 100
