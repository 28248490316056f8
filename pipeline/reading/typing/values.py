"""Columns of text to typed values. What cannot be read becomes null.

Event ids are digests of these values, so a spelling that is read today must always give the same one.
Arrow's casts read the usual spellings, and Python the others, once for each different text.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import ROUND_HALF_UP, Decimal
from functools import cache, partial
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import amended, each_distinct, holds, only

RIGHT = ["true", "t", "yes", "y", "correct", "right"]
WRONG = ["false", "f", "no", "n", "incorrect", "wrong"]
# These may be marks, or the answers to a true-or-false question.
CHOICES = {"t": "true", "true": "true", "f": "false", "false": "false", "y": "yes", "yes": "yes", "n": "no", "no": "no"}
BLANK = ["na", "n/a", "#n/a", "null", "none", "\\n"]
SPACE = " \t\r\n\u00a0\u200b\ufeff"
TIME = pa.timestamp("us", "UTC")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
GROUPED = r"^\d{1,3}(,\d{3}\.|\.\d{3},|[ \u00a0]\d{3}[.,])\d+$"  # thousands, set apart from decimals
EITHER_COMMA = r"-?[1-9]\d{0,2},\d{3}"  # a decimal comma, or one between thousands
CLOCK = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?"
ISO_TIME = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d?)(?:\.(\d*))?)?)?\s*(.*))?", re.ASCII)
OFFSET = re.compile(r"(?:UTC|GMT|UT)?([+-])(\d\d|\d(?!\d))(?::?(\d\d)(?::?(\d\d))?)?", re.ASCII)
# Hours from UTC. IST, BST and others that several regions use are left out.
ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "CET": 1, "CEST": 2}
OTHER_ZONES = {"Z": 0, "UT": 0, "AKST": -9, "AKDT": -8, "WEST": 1, "CAT": 2, "EAT": 3, "EEST": 3, "MSK": 3}
OTHER_ZONES |= {"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}

Cast = Callable[[pa.Array], pa.Array]


def text(values: pa.Array) -> pa.Array:
    """Trimmed, and null where that leaves nothing."""
    if values.null_count == len(values):
        return values
    trimmed = pc.utf8_trim(values, SPACE)
    lengths = pc.binary_length(trimmed)
    return trimmed if pc.min(lengths).as_py() else only(trimmed, pc.greater(lengths, 0))


def number(values: pa.Array) -> pa.Array:
    """With a decimal point or comma. "1,234" could be either kind of number, so it is neither."""
    return _numbers(values, _number)


def seconds(values: pa.Array) -> pa.Array:
    """A number, with or without its unit, or h:mm:ss."""
    return _numbers(values, _seconds)


def whole_number(values: pa.Array) -> pa.Array:
    return _read(values, pa.int64(), {r"-?\d{1,18}": lambda usual: usual.cast(pa.int64())}, _whole_number)


def verdict(values: pa.Array) -> pa.Array:
    """A score that needs no maximum: a word, or a percentage."""
    return each_distinct(values, _verdict, pa.float64())


def comparable(value: str) -> str:
    """Without its case, or the ".0" that a spreadsheet may have added."""
    return re.sub(r"(?<=\d)[.,]0+$", "", value).casefold()


def as_answer(answer: str) -> str:
    """T is True, as a spreadsheet may have made it."""
    if re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", answer):  # 2,000 is 2000
        answer = answer.replace(",", "")
    if re.fullmatch(r"-?\d*\.\d+", answer):  # .5 is 0.50
        answer = format(Decimal(answer).normalize(), "f")
    found = re.sub(r"\s*[,;|]\s*", ",", re.sub(r"(?<=\d)\.0+$", "", answer).casefold())  # A|C is A, C
    return CHOICES.get(found, found)


def timestamp(values: pa.Array, zone: str) -> pa.Array:
    """ISO 8601, in `zone` unless it has an offset; or seconds, milli-, micro- or nanoseconds since 1970."""

    def with_offset(usual: pa.Array) -> pa.Array:
        return usual.cast(TIME)

    def local(usual: pa.Array) -> pa.Array:
        clock = usual.cast(pa.timestamp("us"))
        return (clock if zone == "UTC" else pc.assume_timezone(clock, zone, ambiguous="earliest")).cast(TIME)

    for cast in (with_offset, local):
        with suppress(pa.ArrowInvalid):
            cast(values[:20])  # A cast goes through all its values before it fails.
            return cast(values)
    casts: dict[str, Cast] = {
        r"\d{1,18}": _whole_epochs,
        CLOCK + r"(?:Z|[+-]\d\d:?\d\d)": with_offset,
        CLOCK: local,
        r"\d{1,11}\.\d{1,6}": _fractional_epochs,
    }
    return _read(values, TIME, casts, partial(_microseconds, zone=zone))


def day_number(values: pa.Array) -> pa.Array:
    """The day since 1970 of each date, or month, as it is written."""

    def day(value: str) -> int | None:
        match = re.fullmatch(r"(\d{4})-(\d\d?)(?:-(\d\d?)(?:[T ].*)?)?", value)
        with suppress(ValueError):
            return (
                (datetime(int(match[1]), int(match[2]), int(match[3] or 1), tzinfo=UTC) - EPOCH).days if match else None
            )
        return None

    return each_distinct(values, day, pa.int64())


def lacks_known_zone(value: str) -> bool:
    """Whether a time is unreadable only for the abbreviation at its end."""
    clock, _, name = value.rpartition(" ")
    return bool(re.fullmatch("[A-Z]{3,5}", name)) and _microseconds(clock, "UTC") is not None


def tags(values: pa.Array) -> pa.Array:
    """Tags joined by "|", sorted and without repeats, so that equal sets are equal text."""

    def tidy(several: str) -> str | None:
        return "|".join(sorted(set(re.split(r"\s*\|\s*", several, flags=re.ASCII)) - {""})).strip(SPACE) or None

    has_several = holds(pc.match_substring(values, "|"))
    return amended(values, has_several, lambda several: each_distinct(several, tidy, pa.string()))


def _read(values: pa.Array, kind: pa.DataType, casts: dict[str, Cast], other: Callable[[str], Any]) -> pa.Array:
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
        values[:20].cast(pa.float64())
        numbers = values.cast(pa.float64())
        # The cast also takes "NaN" and "Infinity".
        if not pc.is_finite(numbers).false_count:
            return numbers
    return _read(values, pa.float64(), {NUMBER: lambda usual: usual.cast(pa.float64())}, other)


def _float(value: str) -> float | None:
    return float(value) if re.fullmatch(NUMBER, value.strip()) else None


def _number(value: str) -> float | None:
    return None if re.fullmatch(EITHER_COMMA, value) else _float(value.replace(",", "."))


def ungrouped(value: str) -> str:
    """Without the marks between a number's thousands."""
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


def _whole_epochs(values: pa.Array) -> pa.Array:
    """No time from 1973 to 5138 fits two of the units."""
    epochs = values.cast(pa.int64()).fill_null(0).to_numpy()
    micros = np.select(
        [epochs < 10**11, epochs < 10**14, epochs < 10**17], [epochs * 10**6, epochs * 1000, epochs], epochs // 1000
    )
    return only(pa.array(micros).cast(TIME), values.is_valid())


def _fractional_epochs(values: pa.Array) -> pa.Array:
    return pc.multiply(values.cast(pa.decimal128(17, 6)), Decimal(10**6)).cast(pa.int64()).cast(TIME)


def _microseconds(value: str, zone: str) -> int | None:
    if re.fullmatch(NUMBER, value):
        return _epoch_microseconds(value)
    if not (match := ISO_TIME.fullmatch(value)):
        return None
    *parts, fraction, named = match.groups("")
    if named and not match[5]:
        return None
    try:
        year, month, day, hour, minute, second = (int(part or 0) for part in parts)
        clock = datetime(year, month, day, hour, minute, second, int(fraction[:6].ljust(6, "0")))
        # An abbreviation means what it does in the zone of the settings, if it is in use there.
        readings = (clock.replace(tzinfo=_zone(zone), fold=fold) for fold in (0, 1))
        if local := next((reading for reading in readings if named in ("", reading.tzname())), None):
            return (local - EPOCH) // timedelta(microseconds=1)
        region = _zone(named)
    except (ValueError, OverflowError):
        return None
    return (clock.replace(tzinfo=region) - EPOCH) // timedelta(microseconds=1) if region else None


def _epoch_microseconds(value: str) -> int | None:
    try:
        epoch = Decimal(value).quantize(Decimal("0.000001"), ROUND_HALF_UP)
    except ArithmeticError:
        return None
    size = abs(epoch)
    micros = int(epoch * 10**6 if size < 10**11 else epoch * 1000 if size < 10**14 else epoch)
    micros = micros if size < 10**17 else int(epoch / 1000)
    return micros if abs(micros) < 2**63 else None


@cache
def _regions() -> set[str]:
    return available_timezones() | {"UTC"}


def _zone(name: str) -> tzinfo | None:
    if offset := OFFSET.fullmatch(name):
        hours, minutes, rest = (int(part) for part in offset.groups("0")[1:])
        ahead = timedelta(hours=hours, minutes=minutes, seconds=rest)
        return timezone(ahead if offset[1] == "+" else -ahead) if hours <= 18 and minutes < 60 else None
    if (hours_ahead := (ZONES | OTHER_ZONES).get(name)) is not None:
        return timezone(timedelta(hours=hours_ahead))
    return ZoneInfo(name) if name in _regions() else None
