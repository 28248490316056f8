"""How a file writes its times and numbers. Whole columns decide that, and never one cell.

A survey gathers facts from each batch of rows. Facts are sets, so they can be gathered anywhere and united.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import amended, column, each_distinct, holds, matching, only, with_columns
from pipeline.reading.asking import Unsure
from pipeline.reading.columns import with_legacy
from pipeline.reading.typing import times, values

Facts = set[tuple[str, str]]  # what was seen, and which column, or an example

IDS = ("learner_id", "item_id")
TIMES = ("timestamp", "started")
NUMBERS = ("duration", "correct", "max_score")
ZERO = r"0+([.,]0*)?"
NUMBER_FORMS = {
    "either comma": values.EITHER_COMMA,
    "either point": r"-?[1-9]\d{0,2}\.\d{3}",
    "decimal comma": r"-?[\d. ]*,(\d{1,2}|\d{4,})|-?(0|\d{4,}|\d+\.\d{3}),\d{3}",
    "decimal point": r"-?[\d, ]*\.(\d{1,2}|\d{4,})|-?(0|\d{4,}|\d+,\d{3})\.\d{3}",
}
# If a file's sample shows any of these facts, all of the file is surveyed.
IN_DOUBT = {"zero", "serial", "compact", "day and month", "either comma", "decimal comma"}
# How the first release took these zones, whatever the settings said.
LEGACY_ZONES = {
    "BST": "+06:00",
    "IST": "+05:30",
    "AST": "America/Anchorage",
    "NST": "Pacific/Auckland",
    "CST": "-06:00",
}


@dataclass(frozen=True)
class Spelling:
    has_plain_times: bool = True
    has_serial_dates: bool = False
    has_no_times: bool = False  # the column is there, but all zeros
    day_first: bool | None = None
    # Where a mark before three digits could be either kind: the column, the mark, and what it becomes.
    marks: tuple[tuple[str, str, str], ...] = ()
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, facts: Facts, all_facts: Facts, name: str, config: Config) -> "Spelling":
        """The spelling that a file's `facts` show. `all_facts` are those of all the files that are read with it."""
        seen = {fact for fact, _ in facts}
        forms = seen & {"zero", "serial", "compact", "plain", "spelled"}
        # With an earlier limit, such small numbers can be meant as seconds.
        is_serial = forms - {"zero"} == {"serial"} and config.clean.earliest > date(1970, 1, 1)
        marks = tuple(_marks(facts, config.input.decimal_mark))
        unsettled = {where for fact, where in facts if fact == "either comma"} - {where for where, _, _ in marks}
        # Elsewhere the file has decimal commas, so this column's points may set thousands apart.
        pointed = {where for fact, where in facts if fact == "either point" and ("decimal point", where) not in facts}
        has_commas = "decimal comma" in seen and not config.input.decimal_mark
        odd_points = pointed - {where for where, mark, _ in marks if mark == "."} if has_commas else set()
        are_floats = any(("float id", name) in facts and ("other id", name) not in facts for name in IDS)
        remarks = {
            "every timestamp is 0, so it is read as a log without times": forms == {"zero"},
            "its times are read as a spreadsheet's serial dates": is_serial,
            "times such as 202503041200 are read as milliseconds. If not, add their seconds": "to the minute" in seen,
            "its date has one time of day, and another column's is read. If that is wrong, see input.ignore": (
                "two clocks" in seen
            ),
            "the zone in brackets is not read, so its times are in UTC. Set input.time_zone": (
                "unread zone" in seen and config.input.time_zone == "UTC"
            ),
            "only some of its dates start with the year. A spreadsheet may have swapped their days and months": (
                "plain" in forms and seen & {"day first", "month first"}
            ),
            "a spreadsheet has rounded its times, as in 1.7E+12. Export it again": "rounded" in seen,
            "a spreadsheet has rounded its ids, as in 1.2E+11. Export it again": "rounded id" in seen,
            "its ids end in .0, as pandas may write them. If other files have 7 for its 7.0, mend it": are_floats,
            "nothing settles what the comma in numbers such as 1,234 means. Set input.decimal_mark": unsettled,
            "it has decimal commas, but 1.234 is a decimal too. If not, set input.decimal_mark=comma": odd_points,
        }
        return cls(
            has_plain_times="spelled" not in forms and forms != {"compact"},
            has_serial_dates=is_serial,
            has_no_times=forms == {"zero"},
            day_first=_day_first(facts, all_facts, name, config),
            marks=marks,
            remarks=tuple(remark for remark, holds_here in remarks.items() if holds_here),
        )

    def applied(self, rows: pa.Table) -> pa.Table:
        """The rows, spelled as `parsing.parse` reads them."""
        if self.has_serial_dates or not self.has_plain_times:
            rows = self._with_iso_times(rows)
        if self.has_no_times:
            rows = with_columns(with_legacy(rows), timestamp=pa.nulls(len(rows), pa.string()))
        for name, mark, meaning in self.marks:
            numbers = values.text(column(rows, name))
            is_either = matching(numbers, NUMBER_FORMS["either comma" if mark == "," else "either point"])
            resolved = amended(numbers, is_either, partial(pc.replace_substring, pattern=mark, replacement=meaning))
            rows = with_columns(with_legacy(rows), **{name: resolved})
        return rows

    def _with_iso_times(self, rows: pa.Table) -> pa.Table:
        def iso(given: pa.Array) -> pa.Array:
            return each_distinct(given, self._time, pa.string())

        given = {name: values.text(column(rows, name)) for name in TIMES if name in rows.column_names}
        regular = {name: times.regular(cells) for name, cells in given.items()}
        rows = with_columns(rows, **{name: iso(cells) for name, cells in regular.items()})
        if "timestamp" in given and not given["timestamp"].equals(regular["timestamp"]):
            is_noted = "has_legacy" in rows.column_names
            return rows if is_noted else with_legacy(rows, timestamp=iso(given["timestamp"]))
        return _with_legacy_zones(rows)

    def _time(self, value: str) -> str:
        if not self.has_serial_dates:
            return times.as_iso(value, self.day_first)
        days, space, zone = value.partition(" ")
        return times.from_serial(days) + space + zone


def survey(rows: pa.Table) -> Facts:
    facts: Facts = set()
    for name in TIMES:
        facts |= set(_time_facts(pc.unique(values.text(column(rows, name))).drop_null()))
    for name in NUMBERS:
        numbers = pc.unique(values.text(column(rows, name)))
        facts |= {(form, name) for form, pattern in NUMBER_FORMS.items() if matching(numbers, pattern).any()}
    for name in IDS:
        facts |= {(fact, name) for fact in _id_facts(pc.unique(values.text(column(rows, name))).drop_null())}
    return facts


def _id_facts(ids: pa.Array) -> Iterator[str]:
    is_float = matching(ids, r"\d+\.0")
    if matching(ids, r"\d[.,]\d{1,5}E\+\d\d").any():
        yield "rounded id"
    if is_float.any():
        yield "float id"
    if not is_float.all():
        yield "other id"


def _time_facts(given: pa.Array) -> Iterator[tuple[str, str]]:
    if matching(given, r"\d([.,]\d{1,5})?E\+\d\d").any():
        yield "rounded", ""
    if matching(given, times.TO_THE_MINUTE).all() and len(given):
        yield "to the minute", ""
    # Text with no digit is no time in any spelling.
    left = given.filter(pc.match_substring_regex(given, r"\d"))
    serial = times.SERIAL + r"( [A-Z][\w/+-]+)?"
    for form, pattern in {"zero": ZERO, "serial": serial, "compact": times.COMPACT, "plain": times.PLAIN}.items():
        if (fits := matching(left, pattern)).any():
            yield form, ""
            left = left.filter(~fits)
    if len(left):
        yield "spelled", ""
    if matching(left := times.regular(left), times.UNREAD_ZONE).any():
        yield "unread zone", ""
    first_clock, last_clock = pc.extract_regex(left, times.TWO_CLOCKS).flatten()
    if pc.and_(pc.not_equal(first_clock, last_clock), pc.not_equal(first_clock, "0:00")).true_count:
        yield "two clocks", ""
    numbers = pc.extract_regex(left, times.DAY_AND_MONTH)
    first, second = (part.cast(pa.int8()) for part in numbers.flatten())
    if len(examples := only(left, pc.not_equal(first, second)).drop_null()):
        yield "day and month", pc.min(examples).as_py()
    for order, day, month in [("day first", first, second), ("month first", second, first)]:
        if holds(pc.and_(pc.greater(day, 12), pc.less_equal(month, 12))).any():
            yield order, ""


def _day_first(facts: Facts, all_facts: Facts, name: str, config: Config) -> bool | None:
    """Whether dates have the day first, or None if it does not matter.

    A file's own dates decide. Failing that, the other files' do if they agree.
    """
    if config.input.date_order:
        return config.input.date_order == "dmy"
    if not (examples := [example for fact, example in facts if fact == "day and month"]):
        return None
    orders = {("day first", ""), ("month first", "")}
    if len(shown := (facts & orders) or (all_facts & orders)) != 1:
        raise Unsure(
            f"{name}: nothing settles whether the day or the month comes first in '{min(examples)}'. "
            "Say which with --set input.date_order=dmy or mdy.",
            {},
        )
    return shown == {("day first", "")}


def _marks(facts: Facts, configured: str | None) -> Iterator[tuple[str, str, str]]:
    """For each column with numbers such as 1,234 or 1.234: its name, the mark in doubt, and what that becomes.

    A column's own numbers decide its decimal mark. Failing that, the file's other columns do if they agree.
    """
    for name in NUMBERS:
        own = {fact.removeprefix("decimal ") for fact, where in facts if fact.startswith("decimal ") and where == name}
        others = {fact.removeprefix("decimal ") for fact, _ in facts if fact.startswith("decimal ")}
        mark = {configured} if configured else own or others
        if ("either point", name) in facts and ({configured} if configured else own) == {"comma"}:
            yield name, ".", ""
        if ("either comma", name) in facts and len(mark) == 1:
            yield name, ",", "." if mark == {"comma"} else ""


def _with_legacy_zones(rows: pa.Table) -> pa.Table:
    def as_then(value: str) -> str:
        return re.sub(r"[A-Z]+$", lambda name: LEGACY_ZONES.get(name[0], name[0]), value)

    given = column(rows, "timestamp")
    has_one = matching(given, f".* ({'|'.join(LEGACY_ZONES)})")
    if not has_one.any() or "has_legacy" in rows.column_names:
        return rows
    return with_legacy(
        rows, timestamp=amended(given, has_one, lambda zoned: each_distinct(zoned, as_then, pa.string()))
    )
