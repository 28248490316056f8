"""What a warehouse remembers of its sources, so that a file is read alike whichever command meets it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from pipeline.config import Config, leaves
from pipeline.ingest.likeness import Likeness
from pipeline.ingest.sources.files import FRAME, LogFile

CORRECTING, ZONE = "clean.changed_rows", "input.time_zone"
# The settings that decide what a file's rows are.
READING = [key for key in leaves("input") if key != "input.catalog"]
READING += ["clean.earliest", "clean.max_duration_seconds", "clean.bad_duration", CORRECTING]
# Those that go with a header. One quiz's maximum is not the next one's, and the zone holds for any new file.
OF_A_SHAPE = [key for key in READING if key.startswith("input.") and key not in ("input.max_score", ZONE)]
DEFAULTS = Config().values(READING)
UNSEEN = Likeness()

Settings = dict[str, Any]  # those of `READING` that are not at their defaults


def unusual(values: Mapping[str, Any]) -> Settings:
    return {key: values[key] for key in READING if values[key] != DEFAULTS[key]}


def settings_of(config: Config) -> Settings:
    return unusual(config.values(READING))


class Earlier(NamedTuple):
    """One way in which a source's stored rows were read."""

    settings: Settings
    open_at: int | None = None  # its size then, if its last line had no end
    date_order: str | None = None  # that it was found to have

    def gives_other_rows(self, settings: Settings) -> bool:
        return self.settings | {CORRECTING: None} != settings | {CORRECTING: None}


@dataclass(frozen=True)
class Known:
    """A row of the table `sources`, which says what its columns hold."""

    source: str
    number: int
    size: int = -1
    modified: int = -1
    readings: tuple[Earlier, ...] = ()
    shape: str | None = None
    start: str | None = None
    content: str | None = None
    copy_of: int | None = None
    ordered_by: int | None = None
    in_step: bool | None = None
    is_replaced: bool | None = None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Known":
        return cls(**{**row, "readings": tuple(Earlier(*one) for one in json.loads(row["readings"] or "[]"))})

    @property
    def row(self) -> dict[str, Any]:
        return vars(self) | {"readings": json.dumps(self.readings)}

    @property
    def rank(self) -> tuple[int, int]:
        """Its place in the order of arrival. An old file keeps that when it is moved."""
        return self.number if self.copy_of is None else self.copy_of, self.number

    @property
    def file(self) -> LogFile:
        return LogFile(self.source, self.size, self.modified)


@dataclass(frozen=True)
class Memory:
    sources: Sequence[Known] = ()
    names: Mapping[str, str] = field(default_factory=dict)  # what `sources` calls a file, if not by its name

    def of(self, name: str) -> Known | None:
        return self._latest_by["source"].get(self.names.get(name, name))

    def has_read(self, file: LogFile) -> bool:
        known = self.of(file.name)
        return known is not None and (known.size, known.modified) == (file.size, file.modified)

    def entries(self, files: Sequence[LogFile]) -> dict[str, Known]:
        """Each file's, by its name, in the order of first arrival. A new file gets the next number."""
        new = [file.name for file in files if not self.of(file.name)]
        found = {name: Known(self.names.get(name, name), len(self.sources) + n) for n, name in enumerate(new)}
        found |= {file.name: known for file in files if (known := self.of(file.name))}
        return dict(sorted(found.items(), key=lambda entry: entry[1].rank))

    def earlier(self, name: str, file: LogFile | None = None, likeness: Likeness = UNSEEN) -> Known | None:
        """This source, or else the file that it seems to have been: one that was renamed, or exported before."""
        if name == FRAME:
            return None
        if (known := self.of(name)) or not file or file.kind != "file":
            return known
        return self.original(file, likeness) or self._latest_by["start"].get(likeness.start)

    def original(self, file: LogFile, likeness: Likeness) -> Known | None:
        """The file that this one is a copy of."""
        return self._latest_by["content"].get(likeness.content) or self._latest_by["stamp"].get(
            (file.size, file.modified)
        )

    def config_for(self, name: str, config: Config, file: LogFile | None = None, likeness: Likeness = UNSEEN) -> Config:
        """As it was last read. A new file follows the last one of its shape, unless the command describes it."""
        if (known := self.earlier(name, file, likeness)) and known.readings:
            return config.recalling(DEFAULTS | known.readings[-1].settings)
        feeds = self._feeds.get((name.rpartition("/")[0], likeness.shape)) or self._feeds.get((None, likeness.shape))
        if not (feeds and likeness.shape):
            return config
        keys = [] if any(config.gives(key) for key in OF_A_SHAPE if key != "input.format") else OF_A_SHAPE
        # The warehouse's zone is not for this feed if only other feeds have been read in it.
        if config.input.time_zone in self._feeds.get((None, None), {}).keys() - feeds:
            keys = [*keys, ZONE]
        latest = DEFAULTS | max(feeds.values(), key=lambda known: known.number).readings[-1].settings
        return config.recalling({key: latest[key] for key in keys})

    def with_sources(self, changed: Sequence[Known]) -> "Memory":
        every = {known.number: known for known in [*self.sources, *changed]}
        return replace(self, sources=[every[number] for number in sorted(every)])

    @cached_property
    def _latest_by(self) -> dict[str, dict[Any, Known]]:
        return {
            "source": {known.source: known for known in self.sources},
            "content": {known.content: known for known in self.sources if known.content},
            "start": {known.start: known for known in self.sources if known.start},
            # Before format 4 nothing was kept of a file's content, but to move one changes neither of these.
            "stamp": {(known.size, known.modified): known for known in self.sources if not known.shape},
        }

    @cached_property
    def _feeds(self) -> dict[tuple[str | None, str | None], dict[str, Known]]:
        """By folder and shape, where None is any: the latest source that was read in each zone."""
        feeds: dict[tuple[str | None, str | None], dict[str, Known]] = {}
        for known in (known for known in self.sources if known.shape):
            for feed in [(known.source.rpartition("/")[0], known.shape), (None, known.shape), (None, None)]:
                feeds.setdefault(feed, {})[known.readings[-1].settings.get(ZONE, DEFAULTS[ZONE])] = known
        return feeds
