"""What every JSON format shares. A reader says what one document means, in plain Python."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Limits
from pipeline.core.arrays import texts
from pipeline.reading.columns import ROW_COLUMNS
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.base import Reader
from pipeline.reading.typing.spellings import Facts

Row = dict[str, Any]  # some of ROW_COLUMNS, and any `facts` that it shows
TOTAL = "about a whole assessment or course"
ISO_DURATION = re.compile(
    r"P(?:{0}Y)?(?:{0}M)?(?:{0}W)?(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(r"(\d+(?:\.\d+)?)")
)
UNIT_SECONDS = (365 * 86_400, 30 * 86_400, 7 * 86_400, 86_400, 3_600, 60, 1)
STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
SNIFFED_LINES, JSON_LINES = 200, 5  # JSON has to show in the first few of these lines that are not comments.


class Invalid(ValueError):
    """An event that its format does not allow. The message names the field that is at fault."""


@dataclass(frozen=True)
class DocumentReader(Reader):
    marks: ClassVar[Sequence[str]]  # patterns, all of which the start of such a file has
    telling: ClassVar[str | None] = None  # a pattern of the records that can show facts

    is_spread: bool = False

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        return is_json(sample) and all(re.search(mark, sample.text) for mark in cls.marks)

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        return cls(is_spread(sample))

    def parts(self, document: Any) -> Iterable[Any]:
        """The events in a document: itself, unless it is a page or an envelope of them."""
        return [document]

    @abstractmethod
    def row(self, part: dict[str, Any]) -> Row: ...

    @property
    def is_one_document(self) -> bool:
        return self.is_spread

    def rows(self, batch: pa.Table, file: LogFile, config: Config) -> pa.Table:
        numbers, rows = [], []
        for number, (text, problem) in enumerate(
            zip(batch["raw"].to_pylist(), batch["problem"].to_pylist(), strict=True)
        ):
            for row in [{"raw": text, "problem": problem}] if problem else self.rows_of(text, config.limits):
                numbers.append(number)
                rows.append(row)
        given = {name for row in rows for name in row}
        columns = {
            name: texts(_scalar(row.get(name)) for row in rows) for name in ["raw", *ROW_COLUMNS] if name in given
        }
        return pa.table({"place": batch["place"].take(pa.array(numbers, pa.int64())), **columns})

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        telling = (
            batch["raw"].filter(pc.match_substring_regex(batch["raw"], self.telling)).to_pylist()
            if self.telling
            else []
        )
        return {fact for text in telling for row in self.rows_of(text, config.limits) for fact in row.get("facts", ())}

    def is_in_doubt(self, sampled: Facts) -> bool:
        return self.telling is not None

    def rows_of(self, text: str, limits: Limits) -> Iterator[Row]:
        """The rows of one record. Any text at all gives at least one, so that it is accounted for."""
        if text.lstrip().startswith("#"):
            yield {"raw": text, "skip": "a comment"}
            return
        try:
            parts = [part for document in parse(text, limits) for part in self.parts(document)]
        except ValueError as error:
            # A broken page or envelope loses all its events, and each is counted.
            cuts = [0, *[found.start() for found in re.finditer(self.each_record, text)][1:], len(text)]
            yield from ({"raw": text[a:b][: limits.line_bytes], "problem": str(error)} for a, b in pairwise(cuts))
            return
        if not parts:
            yield {"raw": text, "skip": "holds no event"}
        for part in parts:
            try:
                row = self.row(part)
            except Invalid as error:
                row = {"problem": f"not a valid {self.name} event: {error}"}
            except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError):
                row = {"problem": f"not a valid {self.name} event"}
            yield row | {"raw": text if len(parts) == 1 else json.dumps(part, ensure_ascii=False)}


def is_json(sample: FileSample) -> bool:
    """Whether the sample is JSON. Its first lines may be comments, or have a logger's prefix."""
    starts = re.match(r'\s*(\[\s*)*(\{\s*["}]|\]\s*$)', sample.text)
    lines = [line for line in sample.lines[:SNIFFED_LINES] if not line.startswith("#")][:JSON_LINES]
    return bool(starts) or any(re.match(r'[^,;\t"]*\{"@?\w+":', line) for line in lines)


def is_spread(sample: FileSample) -> bool:
    """Whether the JSON is spread over lines, rather than one whole document a line.

    A page on one long line counts as spread.
    """
    first = sample.lines[0].strip() if sample.lines else "["
    if (first.startswith("[") and not re.match(r"\[\w", first)) or re.fullmatch(r'\{\s*"\w+"\s*:\s*\[', first):
        return True
    return bool(re.fullmatch(r"\{(.*[{\[,])?", first)) and not any(line.startswith('{"') for line in sample.lines[1:3])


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


def text_at(value: Any, *keys: str) -> str:
    """A nested field that has to be there."""
    found = at(value, *keys)
    if not found or not isinstance(found, str):
        raise Invalid(f"{'.'.join(keys)} is {'not text' if found else 'missing'}")
    return found


def number_at(value: Any, *keys: str) -> float | None:
    try:
        return None if (found := at(value, *keys)) is None else float(found)
    except (TypeError, ValueError, OverflowError):
        raise Invalid(f"{'.'.join(keys)} is not a number") from None


def seconds(duration: Any) -> Any:
    """An ISO 8601 duration in seconds. Anything else comes back as text that cleaning finds impossible."""
    if duration is None:
        return None
    match = ISO_DURATION.fullmatch(str(duration))
    if not match or not any(match.groups()) or (match[3] and sum(map(bool, match.groups())) > 1):
        return "not a duration"
    return sum(float(amount or 0) * unit for amount, unit in zip(match.groups(), UNIT_SECONDS, strict=True))


def _scalar(value: Any) -> Any:
    return None if isinstance(value, dict | list) else value
