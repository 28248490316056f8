"""Files as records of text on Spark: `_raw`, with its `_source` and a `_place` that sorts in file order."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import pandas as pd
from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from pipeline import decoding
from pipeline.config import Config
from pipeline.errors import InputError, unreadable
from pipeline.ingest.files import LogFile, head, source_name
from pipeline.paths import literal

SAMPLE_BYTES = 1 << 18
MOST_WORKBOOK_BYTES = 20_000_000
RECORDS_A_BATCH = 10_000
# What is kept of a record that is past a limit.
EXCERPT = 1000
RECORD_SCHEMA = "_source string, _place struct<block: long, row: long>, _raw string, _problem string"


@dataclass(frozen=True)
class Sample:
    """The start of a file, to recognize it by."""

    spark: SparkSession
    file: LogFile
    content: bytes
    is_whole: bool
    legacy_encoding: str | None
    is_packed: bool = False  # gzip under a name that does not tell Spark so

    @classmethod
    def of(cls, spark: SparkSession, file: LogFile, config: Config, size: int = SAMPLE_BYTES) -> "Sample":
        content = head(spark, file, size)
        if content.startswith(decoding.ZIP) and len(content) == size < MOST_WORKBOOK_BYTES:
            return cls.of(spark, file, config, MOST_WORKBOOK_BYTES)
        if content.startswith(decoding.GZIP):
            unpacker = zlib.decompressobj(zlib.MAX_WBITS | 16)
            with suppress(zlib.error):
                return cls(spark, file, unpacker.decompress(content, size), unpacker.eof, config.input.encoding, True)
        return cls(spark, file, content, len(content) < size, config.input.encoding)

    @cached_property
    def text(self) -> str:
        try:
            if self.content.startswith(decoding.ZIP) and not decoding.unpacked(self.content, 10 * MOST_WORKBOOK_BYTES):
                raise InputError("it is too large a workbook. Save it as CSV")
            return decoding.decode(self.content, self.legacy_encoding)
        except InputError as error:
            raise InputError(f"{self.file.name}: {error}.") from error
        except decoding.WORKBOOK_ERRORS as error:
            raise InputError(
                f"{self.file.name} is not a whole .xlsx workbook of up to {MOST_WORKBOOK_BYTES // 10**6} MB. "
                "Unzip it, or save it as CSV."
            ) from error

    @cached_property
    def lines(self) -> list[str]:
        """Those that are whole and not blank."""
        lines = decoding.LINE_END.split(self.text)
        return [line for line in (lines if self.is_whole else lines[:-1]) if line.strip()]

    @property
    def has_plain_lines(self) -> bool:
        """Whether Spark's own line reader can read it."""
        return not (self.is_packed or self.content.startswith(decoding.ZIP) or decoding.wide_encoding(self.content))


def load(reader: DataFrameReader, files: Sequence[LogFile], raw: Column) -> DataFrame:
    """The files' own columns, beside a record's."""
    # Without the option, Spark would make columns of folders named key=value.
    frame = reader.load([literal(file.uri) for file in files], recursiveFileLookup=True)
    place = F.expr("named_struct('block', _metadata.file_block_start, 'row', monotonically_increasing_id())")
    return frame.withColumns(
        {"_source": F.col("_metadata.file_path"), "_place": place, "_raw": raw, "_problem": F.lit(None).cast("string")}
    )


def lines(spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
    """The lines that are not blank, by Spark's own reader, decoded as `decoding.decode` would."""
    value, limit = F.col("value"), config.limits.line_bytes
    is_long = F.octet_length(value) > limit
    text = F.when(is_long, F.make_valid_utf8(F.left(value.cast("binary"), F.lit(EXCERPT)).cast("string")))
    text, mended = text.when(F.is_valid_utf8(value), value), F.make_valid_utf8(value)
    if not config.input.encoding:
        text = text.when(mended.rlike(decoding.SOME_UTF8), mended)
    text = text.otherwise(F.decode(value.cast("binary"), config.input.encoding or decoding.WESTERN))
    records = load(spark.read.format("text"), files, text).withColumns(
        {
            "_raw": F.when(F.startswith("_raw", F.lit("\ufeff")), F.substr("_raw", F.lit(2))).otherwise(F.col("_raw")),
            "_problem": F.when(is_long, "the line is longer than limits.line_bytes"),
        }
    )
    return records.where(F.col("_raw").rlike(r"[^\s\x1a]")).drop("value")


def whole_files(
    spark: SparkSession, files: Sequence[LogFile], split: Callable[[str], Iterator[str]], config: Config
) -> DataFrame:
    """For files that cannot be cut at line ends. Each is read whole, on an executor."""
    limit, legacy = config.limits.whole_file_bytes, config.input.encoding
    advice = "larger than limits.whole_file_bytes. Split it, or save it in UTF-8 with one record a line"
    for file in files:
        if file.size > limit:
            raise InputError(f"{file.name} has to be read whole, and is {advice}.")

    def split_files(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for url, content in (row for batch in batches for row in zip(batch.url, batch.content, strict=True)):
            try:
                content = decoding.unpacked(bytes(content), limit)
            except (EOFError, OSError, zlib.error) as error:
                raise InputError(unreadable(source_name(url), str(error))) from None
            if content is None:
                raise InputError(f"{source_name(url)} has to be read whole, and unpacked it is {advice}.")
            records = enumerate(
                record for record in split(decoding.decode(content, legacy)) if record.strip("\x1a \t\r\n")
            )
            while part := list(islice(records, RECORDS_A_BATCH)):
                rows = [(url, {"block": 0, "row": number}, record, None) for number, record in part]
                yield pd.DataFrame(rows, columns=["_source", "_place", "_raw", "_problem"])

    contents = spark.read.format("binaryFile").load([literal(file.uri) for file in files], recursiveFileLookup=True)
    return contents.selectExpr("_metadata.file_path AS url", "content").mapInPandas(split_files, RECORD_SCHEMA)
