"""Files read by Python a block at a time, so that no line, and nothing that unpacks, can fill the memory."""

import bz2
import codecs
import gzip
import io
import sys
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.config import Input
from pipeline.errors import InputError, unreadable
from pipeline.reading.files import decoding
from pipeline.reading.files.log_file import LogFile

BLOCK_BYTES = 1 << 23
ROWS_A_BATCH = 50_000
PARQUET = b"PAR1"
BYTES_A_CELL = 4  # what a cell of Parquet counts as, in an estimate of its unpacked size
END_BYTES = 1 << 18  # how much of a file's end goes into its checksum
CHARACTER_BYTES = 4  # the most that one character takes, in any Unicode encoding
TOO_LARGE = "larger than limits.whole_file_bytes. Split it, or save it in UTF-8 with one record a line"


class Scan(NamedTuple):
    has_quotes: bool
    has_huge_line: bool  # Spark would hold all of it before anything could measure it
    checksum: int | None = None  # of all its text


UNSCANNED = Scan(has_quotes=True, has_huge_line=False)


@contextmanager
def opened(file: LogFile, content: bytes | None = None) -> Iterator[BinaryIO]:
    """The file, or its `content` if Spark has fetched that. A failure to read it names it."""
    try:
        with io.BytesIO(content) if content is not None else open(file.name, "rb") as stream:  # noqa: PTH123
            yield stream
    except (EOFError, OSError, zlib.error, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(unreadable(file.name, cause)) from None


def start_of(stream: BinaryIO) -> bytes:
    start = stream.read(10)
    stream.seek(0)
    return start


def end_of(file: LogFile, *, is_packed: bool) -> int:
    """How many bytes of its text count. What is written to a file after it was listed waits for the next run."""
    return file.cut_at or (sys.maxsize if is_packed else file.size)


def ends_in_a_line(stream: BinaryIO, size: int) -> bool:
    """Whether the first bytes of text that is not packed stop short of a line's end. UTF-16 pads that with zeros."""
    stream.seek(max(size - CHARACTER_BYTES, 0))
    return size > 0 and not stream.read(min(size, CHARACTER_BYTES)).rstrip(b"\0").endswith((b"\n", b"\r"))


def unpacked(stream: BinaryIO, name: str = "") -> Any:
    start = start_of(stream)
    if start.startswith(decoding.GZIP) or name.endswith(".gz"):
        return gzip.open(stream)
    return bz2.open(stream) if (start[:3], start[4:]) == (b"BZh", b"1AY&SY") or name.endswith(".bz2") else stream


def unpacked_size(stream: BinaryIO, file: LogFile, most: int) -> int:
    """About how many bytes the file holds. Past `most`, the rest is taken to be packed as tightly as the start."""
    start = start_of(stream)
    if start.startswith(PARQUET):
        metadata = parquet_file(stream, file).metadata
        return max(file.size, metadata.num_rows * metadata.num_columns * BYTES_A_CELL)
    if start.startswith(decoding.ZIP):
        with suppress(zipfile.BadZipFile):
            return sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
    if (source := unpacked(stream, file.uri)) is stream:
        return file.size
    size = 0
    while size < most and (block := source.read(BLOCK_BYTES)):
        size += len(block)
    return round(size * file.size / max(stream.tell(), 1))


def blocks(stream: BinaryIO, file: LogFile, most_bytes: float, settings: Input) -> Iterator[bytes]:
    """The file's text in blocks of bytes. UTF-16 and workbooks come as UTF-8."""

    def within_limit() -> Iterator[bytes]:
        size, source = 0, unpacked(stream)
        end = end_of(file, is_packed=source is not stream)
        while block := source.read(min(BLOCK_BYTES, end - size)):
            if (size := size + len(block)) > most_bytes:
                raise InputError(f"{file.name} has to be read whole, and unpacked it is {TOO_LARGE}.")
            yield block

    rest = within_limit()
    first = next(rest, b"")
    if first.startswith(decoding.ZIP):
        yield decoding.decode(first + b"".join(rest), settings.encoding, settings.sheet).encode()
    elif encoding := decoding.wide_encoding(first):
        yield from (text.encode() for text in codecs.iterdecode(chain([first], rest), encoding, "replace"))
    else:
        yield from chain([first], rest)


def lines(text: Iterable[bytes], most_bytes: int) -> Iterator[bytes]:
    """The lines in blocks of text. Of one longer than `most_bytes`, only enough is kept to show that it is too long."""
    unfinished, follows_return = b"", False
    for block in text:
        block, follows_return = block.removeprefix(b"\n" if follows_return else b""), block.endswith(b"\r")
        if not block:
            continue
        first, *others = block.splitlines()
        if block.endswith((b"\r", b"\n")):
            others.append(b"")
        *finished, unfinished = (unfinished + first[: most_bytes + CHARACTER_BYTES - len(unfinished)], *others)
        unfinished = unfinished[: most_bytes + CHARACTER_BYTES]
        yield from finished
    yield unfinished


def scan(stream: BinaryIO) -> Scan:
    has_quotes, checksum, source = False, 0, unpacked(stream)
    while block := source.read(BLOCK_BYTES):
        if len(block) == BLOCK_BYTES and b"\n" not in block and b"\r" not in block:
            return Scan(has_quotes=False, has_huge_line=True)
        has_quotes, checksum = has_quotes or b'"' in block, zlib.crc32(block, checksum)
    return Scan(has_quotes, has_huge_line=False, checksum=checksum)


def checksum_of_end(stream: BinaryIO, size: int) -> int:
    stream.seek(max(size - END_BYTES, 0))
    return zlib.crc32(stream.read(END_BYTES), size)


def parquet_file(stream: BinaryIO, file: LogFile) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (OSError, ValueError, pa.ArrowException) as error:
        if getattr(error, "errno", None):  # The disk has failed, and `opened` says how.
            raise
        raise InputError(f"{file.name} is not a whole Parquet file. Copy it again.") from error


def parquet_rows(parquet: pq.ParquetFile, size: int = ROWS_A_BATCH, **options: Any) -> Iterator[pa.Table]:
    # Spark's older times are instants, though nothing in their type says so.
    instants = {column.path for column in parquet.schema if column.physical_type == "INT96"}
    for batch in parquet.iter_batches(size, use_threads=False, **options):
        fields = [one.with_type(pa.timestamp("us", "UTC")) if one.name in instants else one for one in batch.schema]
        yield pa.Table.from_batches([batch]).cast(pa.schema(fields)) if instants else pa.Table.from_batches([batch])
