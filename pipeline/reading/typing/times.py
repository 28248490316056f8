"""Text to times. ISO 8601 and seconds since 1970 are parsed, and any other spelling is first respelled as ISO 8601."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import ROUND_HALF_UP, Decimal
from functools import cache, partial
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from pipeline.core.arrays import each_distinct, only
from pipeline.reading.typing.values import NUMBER, TRIAL_VALUES, Cast, by_spelling

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
CLOCK = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?"
ISO_TIME = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d?)(?:\.(\d*))?)?)?\s*(.*))?", re.ASCII)
OFFSET = re.compile(r"(?:UTC|GMT|UT)?([+-])(\d\d|\d(?!\d))(?::?(\d\d)(?::?(\d\d))?)?", re.ASCII)
# Hours from UTC. IST, BST and others that several regions use are left out.
ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "CET": 1, "CEST": 2}
TIME = pa.timestamp("us", "UTC")
OTHER_ZONES = {"Z": 0, "UT": 0, "AKST": -9, "AKDT": -8, "WEST": 1, "CAT": 2, "EAT": 3, "EEST": 3, "MSK": 3}
OTHER_ZONES |= {"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
OTHER_ZONES |= {"BRT": -3, "ART": -3, "COT": -5, "PET": -5, "PHT": 8, "MYT": 8, "ICT": 7}
OTHER_ZONES |= {"WEZ": 0, "WESZ": 1, "MEZ": 1, "MESZ": 2, "OEZ": 2, "OESZ": 3}  # as German writes Europe's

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
    r"\b(GMT|UTC)−": r"\1-",
    r"(:\d\d) (?:午前|오전|上午|vorm\.|ÖÖ|da manhã)": r"\1 AM",
    r"(:\d\d) (?:午後|오후|下午|nachm\.|ÖS|da tarde)": r"\1 PM",
    r"^(\d{4}-\d\d-\d\d)[-_ T](\d\d)-(\d\d)-(\d\d)$": r"\1 \2:\3:\4",
    r"^(\d{4}-\d\d-\d\d)[-_ T](\d\d)-(\d\d)$": r"\1 \2:\3",
    r"^(\d{1,4}[/.-]\d\d?[/.-]\d{2,4},?) (\d\d?)\.(\d\d)\.(\d\d)$": r"\1 \2:\3:\4",
    # A date in numbers comes first and has no spaces, so that the order of its day and month is settled.
    r"^([^\d]*|[\d:]+:\d\d,? )(\d\d?)\. (\d\d?)\. (\d{2,4})\b\.?": r"\1\2.\3.\4",
    rf"^([^\d]+|\d[\d:]*{CLOCK_END}),? (\d\d?[/.-]\d\d?[/.-]\d{{2,4}})\b": r"\2 \1",
}
LONGEST_TIME = 100  # longer text is not tried as a time
LONGEST_SERIAL_TO_THE_SECOND = 13  # characters; a longer serial date is read to the millisecond
MOST_OFFSET_HOURS = 18  # from UTC
# A time since 1970 is in the first of these units whose limit it is below, or else in nanoseconds.
SECONDS_BELOW, MILLIS_BELOW, MICROS_BELOW = 10**11, 10**14, 10**17


def timestamp(values: pa.Array, zone: str) -> pa.Array:
    """ISO 8601, in `zone` unless it has an offset; or seconds, milli-, micro- or nanoseconds since 1970."""

    def with_offset(usual: pa.Array) -> pa.Array:
        return usual.cast(TIME)

    def local(usual: pa.Array) -> pa.Array:
        clock = usual.cast(pa.timestamp("us"))
        return (clock if zone == "UTC" else pc.assume_timezone(clock, zone, ambiguous="earliest")).cast(TIME)

    for cast in (with_offset, local):
        with suppress(pa.ArrowInvalid):
            cast(values[:TRIAL_VALUES])  # A cast goes through all its values before it fails.
            return cast(values)
    casts: dict[str, Cast] = {
        r"\d{1,18}": _whole_epochs,
        CLOCK + r"(?:Z|[+-]\d\d:?\d\d)": with_offset,
        CLOCK: local,
        r"\d{1,11}\.\d{1,6}": _fractional_epochs,
    }
    return by_spelling(values, TIME, casts, partial(microseconds, zone=zone))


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
    return bool(re.fullmatch("[A-Z]{3,5}", name)) and microseconds(clock, "UTC") is not None


def microseconds(value: str, zone: str) -> int | None:
    """One time as microseconds since 1970, by the rules of `timestamp`. None if it cannot be read."""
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


def regular(given: pa.Array) -> pa.Array:
    """The times, rewritten by `RESPELLINGS` into spellings that dateutil reads right."""
    for pattern, replacement in RESPELLINGS.items():
        given = pc.replace_substring_regex(given, pattern, replacement)
    return given


def as_iso(value: str, day_first: bool | None) -> str:
    """One time respelled as ISO 8601, or the value itself if it is not a whole date.

    A zone's name stays at the end, for `timestamp` to judge.
    """
    if len(value) > LONGEST_TIME or (re.fullmatch(PLAIN, value) and not re.fullmatch(COMPACT, value)):
        return value
    # To dateutil, "GMT+2" is two hours behind.
    text = re.sub(r"\b(?:GMT|UTC)(?=[+-])| \(.*\)$", "", value)
    region = re.search(r" [A-Z][A-Za-z]+/[A-Za-z_/+-]+\d*$", text)
    clock = _clock(text[: region.start()] if region else text, day_first)
    return clock + (region[0] if region else "") if clock else value


def from_serial(value: str) -> str:
    """A spreadsheet's serial date as ISO 8601: to the second, or to the millisecond where it has enough digits."""
    if not re.fullmatch(SERIAL, value):
        return value
    decimals = 3 if len(value) > LONGEST_SERIAL_TO_THE_SECOND else 0
    seconds = round(float(value.replace(",", ".")) * 86_400, decimals)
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
        # Before an offset, an unknown name is no zone. It may be another language's PM.
        if name and seconds is not None and not _zone(name) and name != "GMT" and re.search(rf"\b{name} +[+-]", text):
            raise ValueError(name)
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


def _whole_epochs(values: pa.Array) -> pa.Array:
    """Times from whole numbers since 1970, whose size shows their unit. No time from 1973 to 5138 fits two units."""
    epochs = values.cast(pa.int64()).fill_null(0).to_numpy()
    micros = np.select(
        [epochs < SECONDS_BELOW, epochs < MILLIS_BELOW, epochs < MICROS_BELOW],
        [epochs * 10**6, epochs * 1000, epochs],
        epochs // 1000,
    )
    return only(pa.array(micros).cast(TIME), values.is_valid())


def _fractional_epochs(values: pa.Array) -> pa.Array:
    return pc.multiply(values.cast(pa.decimal128(17, 6)), Decimal(10**6)).cast(pa.int64()).cast(TIME)


def _epoch_microseconds(value: str) -> int | None:
    try:
        epoch = Decimal(value).quantize(Decimal("0.000001"), ROUND_HALF_UP)
    except ArithmeticError:
        return None
    size = abs(epoch)
    micros = int(epoch * 10**6 if size < SECONDS_BELOW else epoch * 1000 if size < MILLIS_BELOW else epoch)
    micros = micros if size < MICROS_BELOW else int(epoch / 1000)
    return micros if abs(micros) < 2**63 else None


@cache
def _regions() -> set[str]:
    return available_timezones() | {"UTC"}


def _zone(name: str) -> tzinfo | None:
    if offset := OFFSET.fullmatch(name):
        hours, minutes, rest = (int(part) for part in offset.groups("0")[1:])
        ahead = timedelta(hours=hours, minutes=minutes, seconds=rest)
        return timezone(ahead if offset[1] == "+" else -ahead) if hours <= MOST_OFFSET_HOURS and minutes < 60 else None
    if (hours_ahead := (ZONES | OTHER_ZONES).get(name)) is not None:
        return timezone(timedelta(hours=hours_ahead))
    return ZoneInfo(name) if name in _regions() else None
