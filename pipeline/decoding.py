"""A file's bytes to text, and text to records. No Spark: the driver uses it on samples, executors on whole files."""

import bz2
import codecs
import csv
import gzip
import io
import json
import re
import zipfile
from collections.abc import Iterator
from datetime import date, time

import openpyxl

from pipeline.errors import InputError

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LINE_END = re.compile(r"\r\n|\r|\n")
MOST_LINES_IN_A_FIELD = 1000
# What `decode` raises on a damaged workbook.
WORKBOOK_ERRORS = (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError)

WESTERN = "windows-1252"
# A character that was valid UTF-8 shows that its line is UTF-8 with a stray byte.
SOME_UTF8 = r"[^\x00-\x7f\ufffd]"
# Western text has an accent here and there. Cyrillic, Greek and East Asian code pages have whole words of high bytes.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){3}")


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, which Spark cannot split into lines."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:32]
    if len(start) == 32 and start.count(0) == 16:
        return "utf-16-le" if not any(start[1::2]) else "utf-16-be" if not any(start[::2]) else None
    return None


def decode(content: bytes, legacy: str | None) -> str:
    """A line that is not UTF-8 is in the `legacy` encoding, or else in the one that Western spreadsheets save."""
    if content.startswith(ZIP):
        return _sheet_as_csv(content)
    if encoding := wide_encoding(content):
        return content.decode(encoding, "replace")

    def decoded(line: bytes) -> str:
        try:
            return line.decode()
        except UnicodeDecodeError:
            mended = line.decode(errors="replace")
            is_foreign = NOT_WESTERN.search(line) and mended.count("\ufffd") > 1
            if is_foreign and not legacy and b"\0" not in content[:100]:
                raise InputError("it is neither UTF-8 nor Western text. Name its code page in input.encoding") from None
            return mended if not legacy and re.search(SOME_UTF8, mended) else line.decode(legacy or WESTERN, "replace")

    return "".join(map(decoded, content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def unpacked(content: bytes, most_bytes: int) -> bytes | None:
    """None if it is larger than that, which is found without holding more."""
    if content.startswith(ZIP):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        return content if size <= most_bytes else None
    for magic, module in [(GZIP, gzip), (b"BZh", bz2)]:
        if content.startswith(magic):
            content = module.open(io.BytesIO(content)).read(most_bytes + 1)
    return content if len(content) <= most_bytes else None


def csv_records(text: str, delimiter: str) -> Iterator[str]:
    """Lines, joined where a quoted field runs over several. A quote that never closes spoils only its own line."""
    opens = re.compile(unclosed_quote(delimiter))
    closes = re.compile(rf'(?:[^"]|"")*+"(?:{re.escape(delimiter)}|$)')
    lines, first = LINE_END.split(text), 0
    while first < len(lines):
        last, is_open = first, '"' in lines[first] and bool(opens.search(lines[first]))
        while is_open and last + 1 < min(len(lines), first + MOST_LINES_IN_A_FIELD):
            last += 1
            if '"' in lines[last].replace('""', ""):
                if not closes.match(lines[last]):
                    break
                is_open = bool(opens.search('"' + lines[last]))
        last = first if is_open else last
        yield "\n".join(lines[first : last + 1])
        first = last + 1


def unclosed_quote(delimiter: str) -> str:
    """A pattern, for Python and for Java, of a line that ends inside a quoted field."""
    separator = re.escape(delimiter)
    field = rf'(?:"(?:[^"]++|"")*+"[^{separator}]*+|(?!")[^{separator}]*+)'
    return rf'^(?:{field}{separator})*+"(?:[^"]++|"")*+$'


def json_records(text: str) -> Iterator[str]:
    """Each document of a JSON file, or each element where it is an array. What is left over comes last."""
    decoder, between, at, in_array = json.JSONDecoder(strict=False), re.compile(r"[\s,]*"), 0, False
    while (at := between.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        if text[at] == ("]" if in_array else "["):
            at, in_array = at + 1, not in_array
            continue
        try:
            end = decoder.raw_decode(text, at)[1]
        except (ValueError, RecursionError):
            end = len(text)
        yield text[at:end]
        at = end


def _sheet_as_csv(content: bytes) -> str:
    def spelled(cell: object) -> object:
        if isinstance(cell, date | time):
            return cell.isoformat()
        return int(cell) if isinstance(cell, float) and cell.is_integer() else cell

    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    filled = []
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # Some writers state the wrong size.
        if sheet.sheet_state == "visible" and any(map(any, rows := list(sheet.values))):
            filled.append(rows)
    tables = [rows for rows in filled if max(map(len, rows)) > 2] or filled
    if len(tables) > 1:
        raise InputError("it has several sheets of rows. Save each log as a file of its own")
    text, rows = io.StringIO(), tables[0] if tables else []
    width = max(map(len, rows), default=0)
    csv.writer(text).writerows([*map(spelled, row), *[None] * (width - len(row))] for row in rows)
    return text.getvalue()
