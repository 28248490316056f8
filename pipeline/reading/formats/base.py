"""What a reader is. It turns batches of records into rows of text, and knows nothing of Spark."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import pyarrow as pa

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.reading.asking import Settings
from pipeline.reading.files import decoding, records, streams
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.typing.spellings import Facts

MOST_DOCUMENT_BYTES = 2**31 - 1  # the most that a value in an Arrow array can hold


@dataclass(frozen=True)
class Reader(ABC):
    """One format. An instance holds all that is needed to read a file."""

    name: ClassVar[str]
    # The column whose equal rows `combined` must see together, if rows of this format complete each other.
    combine_by: ClassVar[str | None] = None

    # Whether `correct` may be points, which input.max_score scales. Other formats give a share.
    gives_points: ClassVar[bool] = False

    # What each record of a JSON format has once, by which those in broken text can be counted.
    each_record: ClassVar[str] = r"\}\s*,?\s*\{|\A"

    @classmethod
    @abstractmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool: ...

    @classmethod
    @abstractmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self: ...

    @abstractmethod
    def rows(self, batch: pa.Table, file: LogFile, config: Config) -> pa.Table:
        """Each record as one or more rows, with its `place`, its `raw` text and any of `columns.ROW_COLUMNS`."""

    @abstractmethod
    def mapping(self) -> Mapping[str, str]:
        """Where each input column comes from, for people."""

    @classmethod
    def combined(cls, rows: pa.Table) -> pa.Table:
        return rows

    @classmethod
    def learner_ids(cls, given: str) -> Iterable[str]:
        """Any other ids that this format makes of a learner whom a log calls this."""
        return []

    @classmethod
    def learners_in(cls, text: str) -> Iterable[str]:
        """The learners whom a record seems to name, where it is too broken to be read."""
        return []

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        """What these records show about how the whole file has to be read."""
        return set()

    def is_in_doubt(self, sampled: Facts) -> bool:
        """Whether all of the file has to be surveyed, and not only its sample."""
        return False

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        """This reader, given the facts of its file and those of all the files that are read with it."""
        return self

    def chosen(self) -> Settings:
        """The settings that would read the file as it is read now, with nothing left to be found out."""
        return {"input.format": self.name}

    @property
    def goes_by_file_name(self) -> bool:
        """Whether its learners or its quiz are named after the file, so that renaming the file changes its events."""
        return False

    def unused(self) -> list[str]:
        """The file's columns that are not read."""
        return []

    def remarks(self, *, has_tags: bool) -> list[str]:
        """What a person should know about how the file is read. `has_tags` says whether a catalog gives skills."""
        return []

    def assumptions(self) -> list[str]:
        """Remarks that hold for any file with its header, and so are made only of the first."""
        return []

    def caveats(self, skipped: Mapping[str, int], *, is_first_run: bool) -> list[str]:
        """Warnings that rows which complete each other may have been read by different runs."""
        return []

    @property
    def is_one_document(self) -> bool:
        """Whether the file has to be read whole, since its lines mean nothing by themselves."""
        return False

    @property
    def has_quotes(self) -> bool:
        """Whether a quoted field could join lines into one record."""
        return False

    def joined(self, lines: Iterable[str]) -> Iterable[str]:
        return lines

    def records(self, blocks: Iterable[bytes], config: Config, name: str | None = None) -> Iterator[pa.Table]:
        """Batches of records from a file's text. `name` is given only if the text is all there, and not a sample."""
        legacy, limits = config.input.encoding, config.limits
        if self.is_one_document:
            refuse = partial(self._require_last, name) if name else None
            text = decoding.decode(b"".join(blocks), legacy)
            return records.of_texts(decoding.json_records(text, refuse), MOST_DOCUMENT_BYTES)
        lines = (
            decoding.decode_line(line, legacy).removeprefix("\ufeff")
            for line in streams.lines(blocks, limits.line_bytes)
        )
        return records.of_texts(self.joined(lines), limits.line_bytes)

    def sampled(self, sample: FileSample, config: Config) -> pa.Table:
        """The records of a sample."""
        if sample.table is not None:
            return records.of_table(sample.table)
        text = sample.text if self.is_one_document else "\n".join(sample.all_lines)
        return pa.concat_tables(self.records([text.encode(errors="replace")], config))

    def _require_last(self, name: str, rest: str, place: str) -> None:
        """Refuse a file whose broken JSON record is not its last, since nothing shows where the next one begins."""
        if (count := len(re.findall(self.each_record, rest))) > 1:
            raise InputError(
                f"{name} is not valid JSON at {place}, so {count:,} records or so cannot be read. "
                "Mend it there, or export it again."
            )
