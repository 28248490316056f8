"""A file's bytes to text, and text to records. No Spark: the driver uses it on samples, executors on whole files."""

import codecs
import csv
import io
import json
import re
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import date, time
from itertools import chain, islice
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.asking import Unsure, quoted

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LINE_END = re.compile(r"\r\n|\r|\n")
MOST_LINES_IN_A_FIELD = 1000
MOST_WORKBOOK_BYTES = 20_000_000
# Of its parts unpacked, and of its cells as text. A small workbook can be huge in either way.
MOST_SHEET_BYTES = 200_000_000
MOST_CELLS = 20_000_000
SAMPLED_ROWS = 200
TOO_LARGE = "it is too large a workbook or archive. Save it as CSV."
# A formula as a program leaves it, with no value. One whose value is empty text has the type "str".
UNCALCULATED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
# What `decode` raises on a damaged workbook.
WORKBOOK_ERRORS = (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError, EOFError, zlib.error)

WESTERN = "windows-1252"
# A character that was valid UTF-8 shows that its line is UTF-8 with a stray byte.
SOME_UTF8 = r"[^\x00-\x7f\ufffd]"
# Western text has an accent here and there. Cyrillic, Greek and East Asian code pages have whole words of high bytes.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){3}")
SNIFFED_BYTES = 32  # UTF-16 with no byte order mark shows in these: every other one is zero
BINARY_SNIFF_LENGTH = 100  # A zero this near the start shows that a file is not text.
TABLE_SNIFF_ROWS = 50  # the rows of a sheet in which a table is looked for


def wide_encoding(content: bytes) -> str | None:
    """The encoding's name if the content is UTF-16 or UTF-32, which Spark cannot split into lines."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:SNIFFED_BYTES]
    if len(start) == SNIFFED_BYTES and start.count(0) == SNIFFED_BYTES // 2:
        return "utf-16-le" if not any(start[1::2]) else "utf-16-be" if not any(start[::2]) else None
    return None


def decode(content: bytes, legacy: str | None, sheet: str | None = None) -> str:
    """The content as text.

    A line that is not UTF-8 is in the `legacy` encoding, or else in the one that Western spreadsheets save.
    """
    if content.startswith(ZIP):
        return _unzipped(content, legacy, sheet)
    if encoding := wide_encoding(content):
        return content.decode(encoding, "replace")

    content = content.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        return content.decode()
    lines = content.splitlines(keepends=True)
    if not legacy and b"\0" not in content[:BINARY_SNIFF_LENGTH] and any(map(_is_foreign, lines)):
        raise InputError("it is neither UTF-8 nor Western text. Name its code page in input.encoding.")
    return "".join(decode_line(line, legacy) for line in lines)


def decode_line(line: bytes, legacy: str | None) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        mended = line.decode(errors="replace")
        return mended if not legacy and re.search(SOME_UTF8, mended) else line.decode(legacy or WESTERN, "replace")


def _is_foreign(line: bytes) -> bool:
    return (
        bool(NOT_WESTERN.search(line))
        and line.replace("\ufffd".encode(), b"").decode(errors="replace").count("\ufffd") > 1
    )


def csv_records(lines: Iterable[str], delimiter: str, width: int = 0) -> Iterator[str]:
    """Lines, joined where a quoted field runs over several. A quote that never closes spoils only its own line.

    So does one that another stray quote would close, if each line between them is a whole row of that `width`.
    """
    opens = re.compile(unclosed_quote(delimiter))
    closes = re.compile(rf'(?:[^"]|"")*+"(?:{re.escape(delimiter)}|$)')
    unread, put_back = iter(lines), deque[str]()

    def next_line() -> str | None:
        return put_back.popleft() if put_back else next(unread, None)

    for first in iter(next_line, None):
        is_open, more = '"' in first and bool(opens.search(first)), list[str]()
        for line in islice(iter(next_line, None), MOST_LINES_IN_A_FIELD - 1) if is_open else ():
            more.append(line)
            if '"' in line.replace('""', ""):
                if not closes.match(line):
                    break
                if not (is_open := bool(opens.search('"' + line))):
                    break
        is_open |= bool(more) and width > 2 and all(line.count(delimiter) + 1 == width for line in [first, *more])
        if is_open:
            put_back.extendleft(reversed(more))
        yield first if is_open else "\n".join([first, *more])


def unclosed_quote(delimiter: str) -> str:
    """A pattern of a line that ends inside a quoted field."""
    separator = re.escape(delimiter)
    field = rf'(?:"(?:[^"]++|"")*+"[^{separator}]*+|(?!")[^{separator}]*+)'
    return rf'^(?:{field}{separator})*+"(?:[^"]++|"")*+$'


def json_records(text: str, on_error: Callable[[str, str], None] | None = None) -> Iterator[str]:
    """Each document of a JSON file, or each element where it is an array.

    What is left over comes last, once `on_error` has seen it and the place of its fault.
    """
    decoder = json.JSONDecoder(strict=False)
    between = re.compile(r"[\s,]*")
    at, in_array = 0, False
    while (at := between.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        if text[at] == ("]" if in_array else "["):
            at, in_array = at + 1, not in_array
            continue
        try:
            end = decoder.raw_decode(text, at)[1]
        except (ValueError, RecursionError) as error:
            end, fault = len(text), json.JSONDecodeError("", text, getattr(error, "pos", at))
            if on_error:
                on_error(text[at:], f"line {fault.lineno:,}, column {fault.colno:,}")
        yield text[at:end]
        at = end


def _unzipped(content: bytes, legacy: str | None, sheet: str | None) -> str:
    """The text of a workbook, or of an archive of one file, as Google Forms gives its download."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MOST_SHEET_BYTES:
        raise InputError(TOO_LARGE)
    if len(members := archive.namelist()) == 1 and not (inner := archive.read(members[0])).startswith(ZIP):
        return decode(inner, legacy)
    return _sheet_as_csv(content, sheet)


def _sheet_as_csv(content: bytes, wanted: str | None) -> str:
    import openpyxl

    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = [sheet for sheet in workbook.worksheets if sheet.title == wanted]
    sheets = sheets or [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    filled = {sheet.title: rows for sheet in sheets if any(map(any, rows := _sheet_rows(sheet)))}
    tables = {name: rows for name, rows in filled.items() if max(map(len, rows)) > 2} or filled
    if len(tables) > 1:
        lacks = f"no sheet '{wanted}', and " if wanted else ""
        doubt = f"it has {lacks}several sheets of rows: {quoted(tables)}. To read more than one, save each as a file."
        raise Unsure(doubt, {"input.sheet": next(iter(tables))})
    text, rows = io.StringIO(), next(iter(tables.values()), [])
    width = max(map(len, rows), default=0)
    csv.writer(text).writerows(chain(map(_spelled, row), [None] * (width - len(row))) for row in rows)
    return text.getvalue()


def passed_over(content: bytes, wanted: str | None) -> Iterator[str]:
    """Remarks on what a workbook has and its text lacks. `decode` has read it already."""
    if not content.startswith(ZIP) or len((archive := zipfile.ZipFile(io.BytesIO(content))).namelist()) == 1:
        return
    import openpyxl

    sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    if wanted not in (titles := [sheet.title for sheet in sheets]):
        if wanted:
            yield f"it has no sheet '{wanted}', so another is read. Its sheets are {quoted(titles)}"
        if hidden := [sheet.title for sheet in sheets if sheet.sheet_state != "visible" and _holds_a_table(sheet)]:
            yield f"the hidden sheets {quoted(hidden)} are not read. To choose a sheet, set input.sheet"
    read: list[Any] = [one for one in sheets if one.title == wanted] or [
        one for one in sheets if one.sheet_state == "visible"
    ]
    if any(UNCALCULATED.search(sheet_xml(archive, one)) for one in [*filter(_holds_a_table, read)] or read):
        yield "some of its formulas have no saved value, and are read as blanks. Open it in a spreadsheet, and save it"
    yield from sorted({remark for sheet in filter(_holds_a_table, read) for remark in _of_number_formats(sheet)})


def sheet_xml(archive: zipfile.ZipFile, sheet: Any) -> bytes:
    """A sheet's XML.

    This reads a private field of openpyxl, whose public interface shows a formula or its saved value, and never that it
    lacks one.
    """
    return archive.read(sheet._worksheet_path)


def _of_number_formats(sheet: Any) -> Iterator[str]:
    """Remarks where a cell's value, which is what is read, means something other than what the sheet shows."""
    cells = [cell for row in islice(sheet.rows, SAMPLED_ROWS) for cell in row if type(cell.value) in (int, float)]
    shares, others = ({one.column for one in cells if ("%" in one.number_format) == kind} for kind in (True, False))
    if shares & others:
        yield "a column has percentages among other numbers, and 90% is read as 0.9. To read it as 90%, save it as CSV"
    if any(re.fullmatch("00+", one.number_format) and len(str(one.value)) < len(one.number_format) for one in cells):
        yield "the zeros that lead its numbers are only shown, so 007 is read as 7. To keep them, save it as CSV"


def _holds_a_table(sheet: Any) -> bool:
    sheet.reset_dimensions()
    return sum(len(row) - row.count(None) > 2 for row in map(tuple, islice(sheet.values, TABLE_SNIFF_ROWS))) > 1


def _sheet_rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers state the wrong size.
    rows, width, characters = [], 1, 0
    for row in sheet.values:
        rows.append(row)
        width = max(width, len(row))
        characters += sum(len(cell) for cell in row if isinstance(cell, str))
        if len(rows) * width > MOST_CELLS or characters > MOST_SHEET_BYTES // 2:
            raise InputError(TOO_LARGE)
    return rows


def _spelled(cell: object) -> object:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def unescaped(text: str) -> str:
    """The text with JSON's escaped letters and slashes restored. It may be only a piece of JSON."""
    found = re.sub(r"(\\u[0-9A-Fa-f]{4}|\\[/\\])+", lambda escapes: json.loads(f'"{escapes[0]}"'), text)
    return found.encode(errors="replace").decode()
