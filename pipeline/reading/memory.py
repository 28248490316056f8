"""What a warehouse remembers of its sources, so that a file is read alike whichever command meets it.

A feed is the files of one folder, or of folders whose names differ only in their dates or numbers.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

from pipeline.config import Config, leaves
from pipeline.reading.file_digests import FileDigests
from pipeline.reading.files import delta_tables
from pipeline.reading.files.log_file import FRAME, LogFile

CORRECTING, ZONE, DATE_ORDER = "clean.changed_rows", "input.time_zone", "input.date_order"
# The settings that decide what a file's rows are.
READING = [key for key in leaves("input") if key != "input.catalog"]
READING += ["clean.earliest", "clean.max_duration_seconds", "clean.bad_duration", CORRECTING]
# Those that a new file takes from an earlier one of its shape, which is the digest of its header.
# One quiz's maximum is not the next one's, and the zone holds for any new file.
OF_A_SHAPE = [key for key in READING if key.startswith("input.")] + ["clean.earliest", "clean.bad_duration"]
OF_A_SHAPE = [key for key in OF_A_SHAPE if key not in ("input.max_score", "input.max_scores", ZONE)]
DEFAULTS = Config().values(READING)
DOWNLOAD = re.compile(r" ?\((\d+)\)(?=\.[^/]*$)")
DATE = re.compile(r"(19|20)\d\d([-_/]?\d\d){1,2}")
UNSEEN = FileDigests()
UNRECORDED = "unrecorded"  # stands for the shape of a file that an earlier release read

Settings = dict[str, Any]  # those of `READING` that are not at their defaults


def unusual(values: Mapping[str, Any]) -> Settings:
    return {key: values[key] for key in READING if values[key] != DEFAULTS[key]}


def settings_of(config: Config) -> Settings:
    return unusual(config.values(READING))


class PastReading(NamedTuple):
    """One way in which a source's stored rows were read."""

    settings: Settings
    open_at: int | None = None  # its size then, if its last line had no end
    found: Settings | None = None  # the settings that its content showed, which may show others once it has grown
    until: int | None = None  # the run that first read the source in another way
    marked: str | None = None  # of a platform's export: digests of the questions that had marks

    def gives_other_rows(self, settings: Settings) -> bool:
        return self.settings | {CORRECTING: None} != settings | {CORRECTING: None}


@dataclass(frozen=True)
class SourceRecord:
    """A row of the table `sources`, which says what its columns hold."""

    source: str
    number: int
    size: int = -1
    modified: int = -1
    readings: tuple[PastReading, ...] = ()
    shape: str | None = None
    start: str | None = None
    content: str | None = None
    arrived_in: int | None = None
    copy_of: int | None = None
    set_in: int | None = None
    ordered_by: int | None = None
    in_step: bool | None = None
    is_replaced: bool | None = None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "SourceRecord":
        return cls(**{**row, "readings": tuple(PastReading(*one) for one in json.loads(row["readings"] or "[]"))})

    @property
    def row(self) -> dict[str, Any]:
        is_unrecorded = self.arrived_in is None and not self.readings  # as by a release before format 4
        return vars(self) | {"readings": None if is_unrecorded else json.dumps(self.readings)}

    @property
    def rank(self) -> tuple[int, int, int]:
        """Its place in the order of arrival. An old file keeps that when it is moved."""
        return self.arrived_in or 0, self.number if self.copy_of is None else self.copy_of, self.number

    @property
    def settings(self) -> dict[str, Any]:
        """All the settings that it was last read with."""
        return DEFAULTS | self.readings[-1].settings

    def is_in_past_of(self, table: LogFile) -> bool:
        """Whether the commit that was last read is still in the table's history.

        A table that is restored from a backup goes on with other commits under the same numbers.
        """
        return self.start is None or self.start == delta_tables.commit_digest(table, self.size)

    @property
    def file(self) -> LogFile:
        return LogFile(self.source, self.size, self.modified)


@dataclass(frozen=True)
class Memory:
    sources: Sequence[SourceRecord] = ()
    names: Mapping[str, str] = field(default_factory=dict)  # what `sources` calls a file, if not by its name
    run: int = 1  # the one that is being made
    zone_given_in: int = 0  # the last run to change the zone with no file to read in it, and so for every feed

    def of(self, name: str) -> SourceRecord | None:
        return self._latest_by["source"].get(self.names.get(name, name))

    def has_read(self, file: LogFile) -> bool:
        known = self.of(file.name)
        if known is None or (known.size, known.modified) != (file.size, file.modified):
            return False
        # A backfill may have read a later version, which a restore has since undone.
        return file.kind != "delta" or (known.in_step is not False and known.is_in_past_of(file))

    def entries(self, files: Sequence[LogFile]) -> dict[str, SourceRecord]:
        """Each file's entry by its name, in the order of first arrival. A new file gets the next number."""
        new = _downloads_in_turn([file.name for file in files if not self.of(file.name)])
        found = {
            name: SourceRecord(self.names.get(name, name), len(self.sources) + n, arrived_in=self.run)
            for n, name in enumerate(new)
        }
        found |= {file.name: known for file in files if (known := self.of(file.name))}
        return dict(sorted(found.items(), key=lambda entry: entry[1].rank))

    def earlier(
        self, name: str, file: LogFile | None = None, file_digests: FileDigests = UNSEEN
    ) -> SourceRecord | None:
        """This source, or else the file that it seems to have been: one that was renamed, or exported before."""
        if name == FRAME:
            return None
        known = self.of(name)
        is_the_same = known and known.start in (None, file_digests.start)
        if is_the_same or not file or file.kind != "file" or not file_digests.has_records:
            return known
        # Rotated logs pass their names on.
        return self.original(file, file_digests) or self._latest_by["start"].get(file_digests.start) or known

    def original(self, file: LogFile, file_digests: FileDigests) -> SourceRecord | None:
        """The file that this one is a copy of."""
        same = self._latest_by["content"].get(file_digests.content) if file_digests.has_records else None
        return same or self._latest_by["stamp"].get((file.size, file.modified))

    def config_for(
        self, name: str, config: Config, file: LogFile | None = None, file_digests: FileDigests = UNSEEN
    ) -> Config:
        """The config with the settings that this file was last read with.

        A new file follows the last one of its shape.
        """
        if (known := self.earlier(name, file, file_digests)) and known.readings:
            return config.recalling(known.settings)
        if not file_digests.shape:
            return config
        like = self.like(name, file, file_digests.shape)
        recalled = {key: like.settings[key] for key in OF_A_SHAPE} if like else {}
        feeds = (self.latest(name, file_digests.shape), self.latest(name, None), like)
        if feed := next((one for one in feeds if one and (one.set_in or 0) >= self.zone_given_in), None):
            recalled[ZONE] = feed.settings[ZONE]
        return config.recalling(recalled)

    def date_order(self, name: str, earlier: SourceRecord | None, shape: str | None) -> str | None:
        """The order of day and month that the file showed when it was last read, or else that its feed did."""
        readings = (known.readings[-1] for known in (earlier, self.latest(name, shape)) if known and known.readings)
        return next((way.found[DATE_ORDER] for way in readings if way.found and DATE_ORDER in way.found), None)

    def like(self, name: str, file: LogFile | None, shape: str) -> SourceRecord | None:
        """The file whose settings a new one takes. Those from before format 4 have no shape, so any may fit."""
        copied = file and self._latest_by["size"].get(file.size)
        return self.latest(name, shape) or copied or self.latest(name, UNRECORDED) or self.latest(None, shape)

    def latest(self, beside: str | None, shape: str | None) -> SourceRecord | None:
        """The source that was last given its settings, in this file's feed and of this shape. None is any."""
        feeds = _feeds_of(beside) if beside else [None]
        return next(filter(None, (self._feeds.get((feed, shape)) for feed in feeds)), None)

    def rivals(self, name: str, shape: str | None) -> list[SourceRecord]:
        """For a file of a new feed: the last file of its shape in each other feed."""
        if not shape or self.latest(name, shape):
            return []
        shapes = {shape} if self.latest(name, UNRECORDED) else {shape, UNRECORDED}
        feeds = {(_feeds_of(known.source)[-1], known.shape or UNRECORDED) for known in self.sources if known.readings}
        return [self._feeds[feed] for feed in sorted(feeds) if feed[1] in shapes]

    def with_sources(self, changed: Sequence[SourceRecord]) -> "Memory":
        every = {known.number: known for known in [*self.sources, *changed]}
        return replace(self, sources=[every[number] for number in sorted(every)])

    @cached_property
    def _latest_by(self) -> dict[str, dict[Any, SourceRecord]]:
        return {
            "source": {known.source: known for known in self.sources},
            "content": {known.content: known for known in self.sources if known.content},
            "start": {known.start: known for known in self.sources if known.start},
            # Before format 4 nothing was kept of a file's content, but to move one changes neither of these.
            "stamp": {(known.size, known.modified): known for known in self.sources if not known.shape},
            "size": {known.size: known for known in self.sources if known.readings and not known.shape},
        }

    @cached_property
    def _feeds(self) -> dict[tuple[str | None, str | None], SourceRecord]:
        found: dict[tuple[str | None, str | None], SourceRecord] = {}
        for known in sorted((known for known in self.sources if known.readings), key=lambda known: known.set_in or 0):
            feeds = _feeds_of(known.source)
            keys = product([*feeds, None], [known.shape, None]) if known.shape else product(feeds, [UNRECORDED])
            found |= dict.fromkeys(keys, known)
        return found


def _downloads_in_turn(names: Sequence[str]) -> list[str]:
    """The names, with each file's downloads in the order in which they were saved.

    A browser saves "quiz.csv" and then "quiz (1).csv", which would come first by name.
    """
    firsts: dict[str, int] = {}

    def turn(name: str) -> tuple[int, int]:
        number = DOWNLOAD.search(name)
        return firsts.setdefault(DOWNLOAD.sub("", name), len(firsts)), int(number[1]) if number else 0

    return sorted(names, key=turn)


def _feeds_of(name: str) -> tuple[str, ...]:
    return _patterns(name.rpartition("/")[0])


@lru_cache(4096)
def _patterns(folder: str) -> tuple[str, ...]:
    """The feeds that a folder belongs to, the narrowest first.

    They are the folder itself, then with its date left open, and then with the numbers of more and more of its parts
    left open.
    """
    parts = folder.split("/")
    opened = [re.sub(r"\d+", "#", part) for part in parts]
    own, *wider = (f"{kept}:" + "/".join(parts[:kept] + opened[kept:]) for kept in range(len(parts), -1, -1))
    return own, DATE.sub("#", folder), *wider
