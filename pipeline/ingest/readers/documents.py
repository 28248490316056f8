"""What every JSON format shares. A reader says what one document means, in plain Python, on executors."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import Any, ClassVar, Self

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from pipeline import decoding
from pipeline.config import Config, Limits
from pipeline.ingest import records
from pipeline.ingest.columns import ROW_COLUMNS
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.records import Sample

Row = dict[str, Any]  # some of ROW_COLUMNS
SCHEMA = "source string, place struct<block: long, row: long>, " + ", ".join(
    f"`{name}` string" for name in ["raw", *ROW_COLUMNS]
)
ISO_DURATION = re.compile(
    r"P(?:{0}Y)?(?:{0}M)?(?:{0}W)?(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(r"(\d+(?:\.\d+)?)")
)
UNIT_SECONDS = (365 * 86_400, 30 * 86_400, 7 * 86_400, 86_400, 3_600, 60, 1)
STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')


@dataclass(frozen=True)
class DocumentReader(Reader):
    marks: ClassVar[Sequence[str]]  # patterns, all of which the start of such a file has

    @classmethod
    def recognizes(cls, sample: Sample) -> bool:
        return is_json(sample) and all(re.search(mark, sample.text) for mark in cls.marks)

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        return cls(whole=needs_whole(sample))

    def parts(self, document: Any) -> Iterable[Any]:
        """The events in a document: itself, unless it is a page or an envelope of them."""
        return [document]

    @abstractmethod
    def row(self, part: dict[str, Any]) -> Row: ...

    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        texts = json_records(spark, files, self.whole, config).select("_source", "_place", "_raw", "_problem")
        return texts.mapInPandas(partial(self._read_batches, config.limits), SCHEMA)

    def rows(self, text: str, limits: Limits) -> Iterator[Row]:
        """At least one row for any text at all."""
        if text.lstrip().startswith("#"):
            yield {"raw": text, "skip": "a comment"}
            return
        try:
            parts = [part for document in parse(text, limits) for part in self.parts(document)]
        except ValueError as error:
            yield {"raw": text[: limits.line_bytes], "problem": str(error)}
            return
        if not parts:
            yield {"raw": text, "skip": "holds no event"}
        for part in parts:
            try:
                row = self.row(part)
            except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError):
                row = {"problem": f"not a valid {self.name} event"}
            yield row | {"raw": text if len(parts) == 1 else json.dumps(part, ensure_ascii=False)}

    def _read_batches(self, limits: Limits, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        found = (
            [source, place, *(_as_text(row.get(name)) for name in ["raw", *ROW_COLUMNS])]
            for batch in batches
            for source, place, text, problem in batch.itertuples(index=False, name=None)
            for row in ([{"raw": text, "problem": problem}] if problem else self.rows(text, limits))
        )
        while rows := list(islice(found, records.RECORDS_A_BATCH)):
            yield pd.DataFrame(rows, columns=["source", "place", "raw", *ROW_COLUMNS], dtype=object)


def is_json(sample: Sample) -> bool:
    """Its first lines may be comments, or have a logger's prefix."""
    starts = re.match(r'\s*(\[\s*)*(\{\s*["}]|\]\s*$)', sample.text)
    lines = [line for line in sample.lines[:200] if not line.startswith("#")][:5]
    return bool(starts) or any(re.match(r'[^,;\t"]*\{"\w+":', line) for line in lines)


def needs_whole(sample: Sample) -> bool:
    """Unless it has one whole document a line. A page on one long line counts as not."""
    first = sample.lines[0].strip() if sample.lines else "["
    is_spread = first.startswith("[") and not re.match(r"\[\w", first)
    is_spread |= bool(re.fullmatch(r"\{(.*[{\[,])?", first)) and not any(
        line.startswith('{"') for line in sample.lines[1:3]
    )
    return is_spread or not sample.has_plain_lines


def json_records(spark: SparkSession, files: Sequence[LogFile], whole: bool, config: Config) -> DataFrame:
    return (
        records.whole_files(spark, files, decoding.json_records, config)
        if whole
        else records.lines(spark, files, config)
    )


def parse(text: str, limits: Limits) -> list[Any]:
    """The documents in a record. Raises ValueError with a reason to reject it."""
    if not text.lstrip().startswith("[{"):
        text = text[max(text.find("{"), 0) :]
    if text.count("{") + text.count("[") > limits.json_depth:
        brackets = re.findall(r"[{}\[\]]", STRING.sub("", text))
        if max(accumulate(1 if bracket in "{[" else -1 for bracket in brackets), default=0) > limits.json_depth:
            raise ValueError("nested deeper than limits.json_depth")
    try:
        document = json.loads(text, strict=False)
    except ValueError:
        raise ValueError("not valid JSON") from None
    return document if isinstance(document, list) else [document]


def at(value: Any, *keys: str) -> Any:
    """A nested field, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def seconds(duration: Any) -> Any:
    """An ISO 8601 duration. Anything else comes back as text that cleaning finds impossible."""
    if duration is None:
        return None
    match = ISO_DURATION.fullmatch(str(duration))
    if not match or not any(match.groups()) or (match[3] and sum(map(bool, match.groups())) > 1):
        return "not a duration"
    return sum(float(amount or 0) * unit for amount, unit in zip(match.groups(), UNIT_SECONDS, strict=True))


def _as_text(value: Any) -> str | None:
    if isinstance(value, dict | list):
        return None
    # JSON can spell half of a surrogate pair, which UTF-8 cannot hold.
    return None if value is None else str(value).encode(errors="replace").decode()
