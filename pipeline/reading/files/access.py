"""How logs are reached. This is the way to this machine's disks; Spark's engine adds stores, catalogs and tasks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from pipeline.config import Config
from pipeline.core.events import natural_order
from pipeline.core.paths import shown
from pipeline.errors import InputError
from pipeline.reading.files import listing, streams
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.streams import UNSCANNED, Scan
from pipeline.reading.plan import Source
from pipeline.reading.typing.spellings import Facts

Location = Any  # a path, a glob, a URL, a `table:` name or a Spark DataFrame
Survey = Callable[[Source, pa.Table], tuple[str, Facts]]


class NeedsSpark(InputError):
    def __init__(self, name: str) -> None:
        self.reason = f"only Spark can read {shown(name)}"
        super().__init__(f"The local engine cannot go on: {self.reason}. Leave out engine=local.")


class Access:
    def find(self, locations: Sequence[Location]) -> list[LogFile]:
        """Every file that these files, folders and globs name, in the natural order of their names.

        A Delta table's folder, a `table:` name and a DataFrame each count as one file.
        """
        found: dict[str, LogFile] = {}
        for location in locations:
            here = listing.files_here(location) if isinstance(location, str) else None
            found |= {file.uri: file for file in (self.elsewhere(location) if here is None else here)}
        return sorted(found.values(), key=lambda file: natural_order(file.uri))

    def elsewhere(self, location: Location) -> list[LogFile]:
        """The files at a location that is not on this machine."""
        if not isinstance(location, str):
            raise NeedsSpark("a DataFrame")
        raise NeedsSpark(location) if listing.is_for_spark(location) else listing.missing(location)

    def narrowed(self, file: LogFile, before: LogFile | None, config: Config) -> LogFile:
        """The part of it that has to be read, given how it was `before`. Only a catalog's table has parts."""
        return file

    def content(self, file: LogFile) -> bytes | None:
        """All of a small file, or None if this process can open it by itself."""
        if file.is_for_spark:
            raise NeedsSpark(file.name)
        return None

    def samples(self, files: Sequence[LogFile], config: Config) -> Iterator[tuple[FileSample, Scan]]:
        return (examine(file, self.content(file), config) for file in files)

    def surveyed(
        self, sources: Sequence[Source], survey: Survey, *, quoted_only: bool = False
    ) -> list[tuple[str, Facts]]:
        """What `survey` finds in each batch of records. With `quoted_only`, lines with no quote may be left out."""
        return [survey(source, batch) for source in sources for batch in source.batches()]


def examine(file: LogFile, content: bytes | None, config: Config) -> tuple[FileSample, Scan]:
    with streams.opened(file, content) as stream:
        sample = FileSample.of(stream, file, config.input.encoding)
        stream.seek(0)
        if sample.is_whole and sample.table is None:
            return sample, UNSCANNED
        scan = streams.scan(stream) if sample.has_plain_lines else UNSCANNED
        return replace(sample, checksum=scan.checksum or streams.checksum_of_end(stream, file.size)), scan
