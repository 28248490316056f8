"""What a warehouse remembers of its sources, so that a file is read alike whichever command meets it."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from pipeline.config import Config, leaves
from pipeline.errors import InputError
from pipeline.ingest.readers import READERS
from pipeline.ingest.readers.documents import DocumentReader, is_json
from pipeline.ingest.sources.files import FRAME, LogFile
from pipeline.ingest.sources.samples import Sample

CORRECTING = "clean.changed_rows"
# The settings that decide what a file's rows are.
READING = [key for key in leaves("input") if key != "input.catalog"]
READING += ["clean.earliest", "clean.max_duration_seconds", "clean.bad_duration", CORRECTING]
# Those that go with a header. One quiz's maximum is not the next one's, and the zone is the whole warehouse's.
OF_A_SHAPE = [key for key in READING if key.startswith("input.") and key not in ("input.max_score", "input.time_zone")]
DEFAULTS = Config().values(READING)
START_LINES = 3

Settings = dict[str, Any]  # those of `READING` that are not at their defaults


def unusual(values: Mapping[str, Any]) -> Settings:
    return {key: values[key] for key in READING if values[key] != DEFAULTS[key]}


def settings_of(config: Config) -> Settings:
    return unusual(config.values(READING))


class Earlier(NamedTuple):
    """One way in which a source's stored rows were read."""

    settings: Settings
    open_at: int | None = None  # its size then, if its last line had no end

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
    ordered_by: int | None = None
    in_step: bool | None = None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Known":
        return cls(**{**row, "readings": tuple(Earlier(*one) for one in json.loads(row["readings"] or "[]"))})

    @property
    def row(self) -> dict[str, Any]:
        return vars(self) | {"readings": json.dumps(self.readings)}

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
        return dict(sorted(found.items(), key=lambda entry: entry[1].number))

    def readings(self, name: str, start: str | None = None) -> tuple[Earlier, ...]:
        """Those of this file, or else of one that began alike, as a file does that was renamed or exported again."""
        known = None if name == FRAME else self.of(name) or self._latest_by["start"].get(start)
        return known.readings if known else ()

    def config_for(self, name: str, config: Config, sample: Sample | None = None) -> Config:
        """As it was last read. A new file follows the last one of its shape, unless the command describes it."""
        if readings := self.readings(name, start_of(sample) if sample else None):
            return config.recalling(DEFAULTS | readings[-1].settings)
        like = self._latest_by["shape"].get(shape_of(sample)) if sample else None
        if not like or any(map(config.gives, OF_A_SHAPE)):
            return config
        inherited = {key: value for key, value in like.readings[-1].settings.items() if key in OF_A_SHAPE}
        return config.recalling(inherited) if inherited else config

    def with_sources(self, changed: Sequence[Known]) -> "Memory":
        every = {known.number: known for known in [*self.sources, *changed]}
        return replace(self, sources=[every[number] for number in sorted(every)])

    @cached_property
    def _latest_by(self) -> dict[str, dict[str | None, Known]]:
        return {
            name: {value: known for known in self.sources if (value := getattr(known, name))}
            for name in ("source", "start", "shape")
        }


def shape_of(sample: Sample) -> str:
    """A digest of its header, or of what stands for one."""
    if sample.table is not None:
        return _digest(sample.table.column_names)
    sample = _readable(sample)
    if not is_json(sample):
        return _digest(sample.lines[:1])
    formats = [one for one in READERS.values() if issubclass(one, DocumentReader) and one.recognizes(sample, Config())]
    first_object = sample.text.partition("}")[0]
    return _digest([formats[0].name] if formats else sorted(re.findall(r'"([^"]*)"\s*:', first_object)))


def start_of(sample: Sample) -> str | None:
    """A digest of its first records, if it has enough to tell it from other files."""
    if sample.table is not None:
        try:
            lines = list(map(str, sample.table[: START_LINES + 1].to_pylist()))
        except (ValueError, OverflowError):  # Python cannot hold some value, which reading the file will judge.
            return None
    elif is_json(sample := _readable(sample)) and sample.lines and not sample.lines[0].rstrip().endswith("}"):
        return None  # Its lines are not its records.
    else:
        lines = sample.lines
    return _digest(lines[:START_LINES]) if len(lines) > START_LINES else None


def _readable(sample: Sample) -> Sample:
    """Its encoding may be among the settings that are to be recalled."""
    try:
        sample.text  # noqa: B018
    except InputError:
        return sample.in_encoding("latin-1")
    return sample


def _digest(lines: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode("ascii", "ignore")).hexdigest()[:16]
