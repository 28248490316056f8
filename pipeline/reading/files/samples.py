"""The start of a file, to recognize it by."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import BinaryIO

import pyarrow as pa

from pipeline.config import Input
from pipeline.errors import InputError
from pipeline.reading.asking import Unsure
from pipeline.reading.files import decoding, streams
from pipeline.reading.files.log_file import PACKED_ENDINGS, LogFile

SAMPLE_BYTES = 1 << 18
SAMPLED_ROWS = 1000


@dataclass(frozen=True, eq=False)
class FileSample:
    file: LogFile
    content: bytes = b""
    is_whole: bool = False
    legacy_encoding: str | None = None
    is_packed: bool = False  # under a name that does not tell Spark so
    table: pa.Table | None = None  # the first rows, where the columns have types
    is_frame: bool = False  # Spark reads those columns, and not a task from a file
    is_open: bool = False  # its last line has no end, and may be half written
    checksum: int | None = None  # of the rest of the file, or of its end
    sheet: str | None = None  # that is wanted of a workbook

    @classmethod
    def of(cls, stream: BinaryIO, file: LogFile, encoding: str | None, size: int = SAMPLE_BYTES) -> "FileSample":
        if streams.start_of(stream).startswith(streams.PARQUET):
            parquet = streams.parquet_file(stream, file)
            rows = next(streams.parquet_rows(parquet, SAMPLED_ROWS), parquet.schema_arrow.empty_table())
            return cls(file, is_whole=len(rows) == parquet.metadata.num_rows, table=rows)
        source = streams.unpacked(stream, file.uri)
        end = streams.end_of(file, is_packed=source is not stream)
        content = source.read(min(size, end))
        if content.startswith(decoding.ZIP) and size < decoding.MOST_WORKBOOK_BYTES:
            content += source.read(decoding.MOST_WORKBOOK_BYTES - size)
        is_packed = source is not stream and not file.uri.endswith(PACKED_ENDINGS)
        is_whole = len(content) >= end or not source.read(1)
        is_open = (
            source is stream and not content.startswith(decoding.ZIP) and streams.ends_in_a_line(stream, file.size)
        )
        return cls(file, content, is_whole, encoding, is_packed, is_open=is_open)

    def read_as(self, settings: Input) -> "FileSample":
        """This sample in the encoding, and from the sheet, that the settings name."""
        is_same = (settings.encoding, settings.sheet) == (self.legacy_encoding, self.sheet)
        return self if is_same else replace(self, legacy_encoding=settings.encoding, sheet=settings.sheet)

    @cached_property
    def text(self) -> str:
        try:
            return decoding.decode(self.content, self.legacy_encoding, self.sheet)
        except Unsure as error:
            raise Unsure(f"{self.file.name}: {error.doubt}", error.settings) from error
        except InputError as error:
            raise InputError(f"{self.file.name}: {error}") from error
        except decoding.WORKBOOK_ERRORS as error:
            raise InputError(
                f"{self.file.name} is not a whole .xlsx workbook of up to {decoding.MOST_WORKBOOK_BYTES // 10**6} MB. "
                "Unzip it, or save it as CSV."
            ) from error

    @property
    def remarks(self) -> list[str]:
        """Remarks on what a workbook has and its text leaves out."""
        found: list[str] = []
        with suppress(*decoding.WORKBOOK_ERRORS):  # A sheet that is not read may be damaged.
            found += decoding.passed_over(self.content, self.sheet)
        return found

    @cached_property
    def all_lines(self) -> list[str]:
        """The sample's lines, without a last one that may be cut short."""
        lines = decoding.LINE_END.split(self.text)
        return lines if self.is_whole else lines[:-1]

    @cached_property
    def lines(self) -> list[str]:
        """The sample's lines that are whole and not blank."""
        return [line for line in self.all_lines if line.strip()]

    @property
    def is_empty(self) -> bool:
        return self.table is None and not self.text.strip()

    @property
    def has_plain_lines(self) -> bool:
        """Whether Spark's own line reader can read it."""
        is_text = self.table is None and not self.content.startswith(decoding.ZIP)
        return is_text and not self.is_packed and not decoding.wide_encoding(self.content)
