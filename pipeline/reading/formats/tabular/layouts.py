"""The ways in which a table's cells are stored: as delimited text, as JSON objects, or in typed columns."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import column, each_distinct, first_reason, holds, joined, matching, only, texts, with_columns
from pipeline.reading.files import decoding
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import DELIMITERS, MOST_TITLE_LINES, plain
from pipeline.reading.typing import values

MALFORMED = "the row and the header differ in length"
BETWEEN_OBJECTS = re.compile(r"(?<=\})[\s,]*(?=\{)")
NUMERIC = re.compile(r"[\d\s.,:/%TZ+-]*\d[Z%]?")
JSON = json.JSONDecoder(strict=False, parse_float=str, parse_int=str, parse_constant=str)


@dataclass(frozen=True)
class Cells:
    """A batch of a table's rows."""

    records: pa.Table  # `place`, and any of `raw`, `skip` and `problem`
    names: tuple[str, ...]
    at: Callable[[int], pa.Array]  # a column as text, by its place in the header
    widths: np.ndarray | int = 0  # how many fields each record has, where that can differ

    def __len__(self) -> int:
        return len(self.records)

    def filtered(self, wanted: np.ndarray) -> "Cells":
        return Cells(self.records.filter(wanted), self.names, lambda place: self.at(place).filter(wanted))

    def without_faults(self) -> "Cells":
        """Only the records that are rows of the table."""
        return self.filtered(holds(pc.and_(*(column(self.records, name).is_null() for name in ("skip", "problem")))))

    def named(self, *names: str) -> pa.Array:
        """The first of these columns that the table has."""
        found = [place for name in names for place in places_of(self.names, name)]
        return self.at(found[0]) if found else pa.nulls(len(self), pa.string())

    def joined(self, places: Sequence[int], ours: str = "") -> pa.Array:
        """These columns with spaces between, or bars if they are our `skills`. Null where all are blank."""
        parts = [values.text(self.at(place)) for place in places] or [pa.nulls(len(self), pa.string())]
        return parts[0] if len(parts) == 1 else values.text(joined(parts, "|" if ours == "skills" else " "))

    def number_id(self, name: str) -> pa.Array:
        """For ids that the format says are numbers. A trip through pandas or a spreadsheet can leave ".0" on them."""
        return pc.replace_substring_regex(pc.ascii_trim_whitespace(self.named(name)), r"[.,]0+$", "")


def places_of(names: Iterable[str], name: str) -> list[int]:
    return [place for place, theirs in enumerate(names) if plain(theirs) == plain(name)]


@dataclass(frozen=True)
class Delimited:
    delimiter: str
    header: str
    above: tuple[str, ...]  # a title, say
    has_quotes: bool = True

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name.strip() for name in self._fields(self.header))

    def cells(self, records: pa.Table) -> Cells:
        """The cells of the records that are neither headers nor blank."""
        raw = column(records, "raw")
        is_row = holds(pc.not_equal(raw, self.header)) & holds(
            pc.not_equal(pc.ascii_ltrim(raw, f' \t\r\n"{self.delimiter}'), "")
        )
        if not (is_row := is_row | holds(records["problem"].is_valid())).all():
            records, raw = records.filter(is_row), raw.filter(is_row)
        fields, starts, counts = self._split(raw)
        is_malformed = pa.array(counts != len(self.names))
        skip = first_reason(
            {
                "above the header": pc.is_in(raw, pa.array(self.above, pa.string())),
                "a comment": pc.and_(is_malformed, pc.starts_with(raw, "#")),
            }
        )
        problem = pc.coalesce(column(records, "problem"), only(pa.scalar(MALFORMED), is_malformed))

        def at(place: int) -> pa.Array:
            found = fields.take(pa.array(starts + place, mask=counts <= place))
            found = pc.ascii_ltrim(found, " ") if self.has_quotes else found
            return found if pc.min(pc.binary_length(found)).as_py() else only(found, pc.not_equal(found, ""))

        return Cells(with_columns(records, skip=skip, problem=problem), self.names, at, counts)

    def other_headers(self, lines: Iterable[str]) -> list["Delimited"]:
        """Lines that have the header's first name and no number, as where two files were joined."""
        first = next(filter(None, self.names), "")
        own = {*self.above, *self.header.splitlines()}
        others = (replace(self, header=line) for line in lines if first in line and line not in own)
        return [one for one in others if first in one.names and one.names != self.names and one._has_only_names(self)]

    def rows_above(self) -> list[str]:
        """The lines above the header that are fuller than a title, or than a label and its value."""
        return [line for line in self.above if sum(map(bool, self._fields(line))) > 2]

    def _has_only_names(self, header: "Delimited") -> bool:
        return all(name in header.names or (len(name) > 1 and not NUMERIC.fullmatch(name)) for name in self.names)

    def runs_on(self, raw: pa.Array) -> bool:
        """Whether any of these records has a line break in a quoted field, or ends inside one."""
        quoted = raw.filter(pc.match_substring(raw, '"'))
        field = rf'"([^"\n]|"")*"|[^"\n\{self.delimiter}]*'
        odd = quoted.filter(~matching(quoted, rf"({field})(\{self.delimiter}({field}))*"))
        is_open = re.compile(decoding.unclosed_quote(self.delimiter)).search
        return any("\n" in record or is_open(record) for record in odd.to_pylist())

    def _split(self, raw: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """All fields, and each record's first and how many it has. Python splits only where quotes matter."""
        is_hard = has_quote = holds(pc.match_substring(raw, '"')) & self.has_quotes
        bare = raw
        if has_quote.any():
            field = rf'"[^"\{self.delimiter}]*"|[^"\{self.delimiter}]*'
            is_hard = has_quote & ~matching(raw, rf"({field})(\{self.delimiter}({field}))*")
            bare = pc.replace_substring(raw, '"', "")
        lists = pc.split_pattern(bare, self.delimiter)
        if is_hard.any():
            hard = pa.array(map(self._fields, raw.filter(is_hard).to_pylist()), lists.type)
            chosen = np.where(is_hard, len(raw) + np.cumsum(is_hard) - 1, np.arange(len(raw)))
            lists = pa.concat_arrays([lists, hard]).take(chosen)
        offsets = lists.offsets.to_numpy()
        return lists.values, offsets[:-1], np.diff(offsets)

    def _fields(self, record: str) -> list[str]:
        with suppress(csv.Error):
            return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=True, strict=True))
        # A stray quote is text, and one that never closes takes the rest of its line.
        mark = re.escape(self.delimiter)
        field = rf'{mark} *(?:"((?:[^"]++|"")*+)(?:" *(?={mark}|\Z)|\Z)|([^{mark}]*))'
        return [quoted.replace('""', '"') or bare for quoted, bare in re.findall(field, self.delimiter + record)]


def find_layout(sample: FileSample, header_score: Callable[[tuple[str, ...]], int]) -> Delimited | None:
    """The line and delimiter whose names have the highest `header_score`, or None if all score 0."""
    best = max(_possible_layouts(sample), key=lambda layout: header_score(layout.names), default=None)
    return best if best and header_score(best.names) else None


def find_header(sample: FileSample, header_score: Callable[[tuple[str, ...]], int]) -> Delimited | None:
    """As `find_layout`, but never a row of data, whatever a learner has typed in it."""
    best = max(
        filter(_could_be_header, _possible_layouts(sample)), key=lambda one: header_score(one.names), default=None
    )
    return best if best and header_score(best.names) else None


def _could_be_header(layout: Delimited) -> bool:
    """Whether the line is fuller than any above it, or else has no numbers, dates or marks.

    A table's corner may be blank.
    """

    def fullness(line: str) -> int:
        return 1 + sum(map(bool, replace(layout, header=line).names[1:]))

    is_first = all(fullness(line) < fullness(layout.header) for line in layout.above)
    marks = {*values.RIGHT, *values.WRONG, *values.BLANK} - {""}
    words = [name for name in layout.names if len(name) == 1 or name.lower() in marks]
    return is_first or (len(words) < 2 and not any(map(NUMERIC.fullmatch, layout.names)))


@lru_cache(1)
def _possible_layouts(sample: FileSample) -> list[Delimited]:
    def of(delimiter: str) -> Iterator[Delimited]:
        filled = filter(str.strip, decoding.csv_records(sample.all_lines, delimiter))
        start = list(islice(filled, MOST_TITLE_LINES))
        return (Delimited(delimiter, line, tuple(start[:n])) for n, line in enumerate(start) if delimiter in line)

    return sorted((layout for delimiter in DELIMITERS for layout in of(delimiter)), key=lambda one: len(one.above))


@dataclass(frozen=True)
class Objects:
    """One flat JSON object a record."""

    names: tuple[str, ...]

    def cells(self, records: pa.Table) -> Cells:
        objects = [_object(text) for text in column(records, "raw").to_pylist()]
        if None in objects:
            records, objects = _with_each_lost_record(records, objects)
        is_invalid = np.array([one is None for one in objects], bool)
        problem = pc.coalesce(column(records, "problem"), only(pa.scalar("not a JSON object"), is_invalid))

        def at(place: int) -> pa.Array:
            found = (one.get(self.names[place]) if one else None for one in objects)
            return texts(value if value is None or type(value) is str else _json_text(value) for value in found)

        return Cells(with_columns(records, problem=problem), self.names, at)


def _with_each_lost_record(
    records: pa.Table, objects: Sequence[dict[str, Any] | None]
) -> tuple[pa.Table, list[dict[str, Any] | None]]:
    """The records and their objects, with each broken line split into the records that it holds, so that all count."""
    lines = zip(column(records, "raw").to_pylist(), objects, strict=True)
    pieces = [[text] if one is not None else BETWEEN_OBJECTS.split(text) for text, one in lines]
    origins = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    raw = texts(piece for some in pieces for piece in some)
    split = with_columns(records.drop_columns("raw").take(origins), raw=raw)
    return split, [objects[line] for line in origins.tolist()]


def _object(text: str) -> dict[str, Any] | None:
    try:
        found, end = JSON.raw_decode(text := text.lstrip())
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) and "{" not in text[end:] else None


def _json_text(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(part, str | None) for part in value):
        return "|".join(filter(None, value))
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


@dataclass(frozen=True)
class Typed:
    """Parquet, a table or a DataFrame, with columns of any type."""

    names: tuple[str, ...]

    def cells(self, records: pa.Table) -> Cells:
        columns = records["cells"].combine_chunks()
        return Cells(records.select(["place"]), self.names, lambda place: as_text(columns.field(self.names[place])))


def as_text(cells: pa.Array) -> pa.Array:
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return as_text(cells.dictionary).take(cells.indices)
    if pa.types.is_timestamp(kind):
        # A time with no zone stays without, to be read in input.time_zone.
        clock = cells.cast(pa.timestamp(kind.unit)).cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.binary_join_element_wise(clock, "Z", "") if kind.tz else clock
    if pa.types.is_floating(kind):
        # pandas stores whole numbers as floats when some are missing, ids among them.
        is_whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2.0**63))
        whole = only(cells, is_whole).cast(pa.int64(), safe=False).cast(pa.string())
        return pc.coalesce(whole, only(cells, pc.invert(pc.is_nan(cells))).cast(pa.string()))
    if pa.types.is_duration(kind):
        return as_text(pc.divide(cells.cast(pa.duration("us"), safe=False).cast(pa.int64()), 1e6))
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return texts(
            "|".join(str(part) for part in one if part is not None) if isinstance(one, list) else one
            for one in cells.to_pylist()
        )
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind):
        return _valid_text(cells.cast(pa.binary()))
    return cells.cast(pa.string())


def _valid_text(content: pa.Array) -> pa.Array:
    try:
        return content.cast(pa.string())
    except pa.ArrowInvalid:
        return each_distinct(content, lambda one: one.decode(errors="replace"), pa.string())


Layout = Delimited | Objects | Typed
