"""Times that are neither ISO 8601 nor seconds since 1970, respelled as ISO 8601."""

import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

PLAIN = r"\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z| UTC|[+-]\d\d(:?\d\d)?)?)?|-?\d+(\.\d+)?([eE]\+?\d+)?"
COMPACT_DAY = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
COMPACT, TO_THE_MINUTE = COMPACT_DAY + r"(\d{6})?", COMPACT_DAY + r"\d{4}"
DAY_AND_MONTH = r"^(?P<first>\d{1,2})[/.-](?P<second>\d{1,2})[/.-]\d{2,4}\b"
TWO_CLOCKS = r"[ T]0?(?P<first>\d\d?:\d\d)\S* (?:[A-Z]+ )?0?(?P<last>\d\d?:\d\d)"
NUMERIC_DATE = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})(?: (\d\d?):(\d\d)(?::(\d\d))?)?")
# A spreadsheet's dates are days since this one. Those from 1982 to 2091 are recognized.
SERIAL_ORIGIN = datetime(1899, 12, 30)
SERIAL = r"[3-6]\d{4}([.,]\d+)?"
CLOCK_END = r":\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
UNREAD_ZONE = rf"[^+]*{CLOCK_END} \(.* .*\)"  # as in (Pacific Time)
# Spellings that dateutil would misread, and those that it reads right.
RESPELLINGS = {
    rf"^([^+]*\d{CLOCK_END}) \(((?:GMT|UTC).*|[A-Z]{{2,4}}T|\w+/[\w/+-]+)\)$": r"\1 \2",
    r"\b(GMT|UTC) ([+-]\d)": r"\1\2",
    r"^(\d{4}-\d\d-\d\d)[-_ T](\d\d)-(\d\d)-(\d\d)$": r"\1 \2:\3:\4",
    r"^(\d{4}-\d\d-\d\d)[-_ T](\d\d)-(\d\d)$": r"\1 \2:\3",
    # A date in numbers comes first and has no spaces, so that the order of its day and month is settled.
    r"^([^\d]*|[\d:]+:\d\d,? )(\d\d?)\. (\d\d?)\. (\d{2,4})\b\.?": r"\1\2.\3.\4",
    rf"^([^\d]+|\d[\d:]*{CLOCK_END}),? (\d\d?[/.-]\d\d?[/.-]\d{{2,4}})\b": r"\2 \1",
}


def regular(given: pa.Array) -> pa.Array:
    for pattern, replacement in RESPELLINGS.items():
        given = pc.replace_substring_regex(given, pattern, replacement)
    return given


def as_iso(value: str, day_first: bool | None) -> str:
    """The value itself, if it is not a whole date. A zone's name stays at the end, for `values.timestamp` to judge."""
    if len(value) > 100 or (re.fullmatch(PLAIN, value) and not re.fullmatch(COMPACT, value)):
        return value
    # To dateutil, "GMT+2" is two hours behind.
    text = re.sub(r"\b(?:GMT|UTC)(?=[+-])| \(.*\)$", "", value)
    region = re.search(r" [A-Z][A-Za-z]+/[A-Za-z_/+-]+\d*$", text)
    clock = _clock(text[: region.start()] if region else text, day_first)
    return clock + (region[0] if region else "") if clock else value


def from_serial(value: str) -> str:
    """To the second, or to the millisecond where it has enough digits."""
    if not re.fullmatch(SERIAL, value):
        return value
    seconds = round(float(value.replace(",", ".")) * 86_400, 3 if len(value) > 13 else 0)
    return (SERIAL_ORIGIN + timedelta(milliseconds=round(seconds * 1000))).isoformat()


def _clock(text: str, day_first: bool | None) -> str | None:
    if numbers := re.match(DAY_AND_MONTH, text):
        first, second = map(int, numbers.groups())
        # dateutil would swap a day and a month that do not fit the file's order.
        if (second if day_first else first) > 12 or (day_first is None and first != second):
            return None
    if usual := NUMERIC_DATE.fullmatch(text):
        first, second, year, hour, minute, rest = map(int, usual.groups("0"))
        month, day = (second, first) if day_first else (first, second)
        with suppress(ValueError):
            return datetime(year, month, day, hour, minute, rest).isoformat()
    return _any_spelling(text, bool(day_first and numbers))


def _any_spelling(text: str, day_first: bool) -> str | None:
    zone = ""

    def offset(name: str | None, seconds: int | None) -> int | None:
        nonlocal zone
        zone = f" {name}" if name and seconds is None else ""
        return seconds

    try:
        with warnings.catch_warnings(action="ignore"):
            # A part that the text lacks would be taken from the default.
            one, other = (
                parser.parse(text, default=datetime(year, year % 10, year % 10), dayfirst=day_first, tzinfos=offset)
                for year in (2001, 2003)
            )
        return one.isoformat() + zone if one == other else None
    except (ValueError, ArithmeticError, LookupError, TypeError):
        return None
