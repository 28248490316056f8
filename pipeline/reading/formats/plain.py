"""A row for each event, in the input columns or under their usual names, as in CSV and typed tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Input
from pipeline.core.arrays import column, holds, matching, only, with_columns
from pipeline.errors import InputError
from pipeline.reading import columns
from pipeline.reading.asking import Settings, quoted
from pipeline.reading.columns import (
    INPUT_COLUMNS,
    LEGACY,
    POINTS,
    USUAL_NAMES,
    Names,
    find_columns,
    first_named,
    with_legacy,
)
from pipeline.reading.files.decoding import BINARY_SNIFF_LENGTH
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats import ednet, hints
from pipeline.reading.formats.tabular import meanings, patterns, roles, row_checks, unknown_columns, unused_columns
from pipeline.reading.formats.tabular.layouts import Cells, Delimited, Layout, Typed, find_header, find_layout
from pipeline.reading.formats.tabular.reader import NO_LEARNER, TableReader, as_rows, where, with_dates
from pipeline.reading.formats.wide import attempts
from pipeline.reading.typing import values

KNOWN_NAMES = {plain(name) for name in [*INPUT_COLUMNS, *" ".join(map(" ".join, USUAL_NAMES.values())).split()]}
IDS = ("learner_id", "item_id", "course_id", "skills")
LEARNERS_FILE = re.compile(r"(u|user|student|learner)[ _-]?\d+", re.IGNORECASE)
FIRST_MILLISECONDS = ("timems", "durationms", "milliseconds")  # the endings that the first release knew


@dataclass(frozen=True)
class Plain(TableReader):
    gives_points = True

    names: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each of our columns, and the file's columns for it
    folders: tuple[tuple[str, str], ...] = ()  # ours, and the key of a folder such as course_id=algebra
    further: frozenset[str] = frozenset()  # those of ours that the first release did not find
    file_learner: str | None = None  # where no column names one
    settings: Input = field(default=Input(), compare=False)
    others_maximum: tuple[str, ...] = ()  # the column that earlier releases divided a verdict by
    doubts: tuple[str, ...] = ()
    suggestions: tuple[tuple[str, str], ...] = ()  # ours, and an unused column that may be it
    left_out: tuple[str, ...] = ()  # the other unused columns, of which the settings say nothing

    @classmethod
    def laid_out(cls, layout: Layout, sample: FileSample, config: Config) -> Self:
        """The reader for a file of this layout: which of its columns is which of ours, and any doubts about that."""
        file, settings = sample.file, meanings.overlaid(config.input, ednet.preset(layout.names, config.input))
        wanted = columns.named_in(settings.columns)
        ignored = patterns.places(settings.ignore, layout.names) - patterns.places(wanted, layout.names)
        header = [name for place, name in enumerate(layout.names) if place not in ignored]
        sampled = layout.cells(cls(layout).sampled(sample, config)).without_faults()
        names, cells = find_columns(header, settings.columns, file.name), sampled
        for required in {"learner_id", "item_id"} & set(names):
            cells = cells.filtered(holds(cells.named(names[required][0]).is_valid()))
        folders = _from_folders(names, file, settings)
        further = {
            ours: theirs for ours, theirs in _further(header, cells, settings).items() if ours not in names | folders
        }
        names |= further
        if "correct" not in names | folders and "kind" not in names:
            usual = {"response": columns.RESPONSE_NAMES, "correct_answer": columns.KEY_NAMES}
            names = {ours: (theirs,) for ours in usual if (theirs := first_named(header, usual[ours]))} | names
        is_named = "learner_id" in names | folders
        learner = (
            file.stem if not is_named and (settings.learner_from_file or LEARNERS_FILE.fullmatch(file.stem)) else None
        )
        if lacking := columns.lacking([*names, *folders, *(["learner_id"] if learner else [])], settings.columns):
            raise unknown_columns.refusal(sample, sampled, names, lacking, settings)
        if settings.columns.duration and not config.input.columns.duration:
            further["duration"] = names["duration"]
        is_verdict = first_named(names.get("correct", ()), columns.VERDICT_NAMES)
        maximum = names.pop("max_score", ()) if is_verdict and not settings.columns.max_score else ()
        unread = frozenset([*further, *folders])
        reader = cls(layout, tuple(names.items()), tuple(folders.items()), unread, learner, settings, maximum)
        spare = set(reader.unused()) - set(maximum)
        unused = [name for name in header if name in spare]
        suggestions = unused_columns.suggestions(cells, unused, reader.mapping(), settings)
        doubts = reader._doubts(cells, unused, file, config)
        left_out = tuple(name for name in unused if name and name not in suggestions.values())
        return replace(reader, doubts=tuple(doubts), suggestions=tuple(suggestions.items()), left_out=left_out)

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        def named(ours: str, theirs: Sequence[str]) -> pa.Array:
            places = [cells.names.index(name) for name in theirs]
            return cells.at(places[0]) if len(places) == 1 else cells.joined(places, ours)

        given = {ours: named(ours, theirs) for ours, theirs in self.names}
        given |= {
            ours: pa.repeat(pa.scalar(file.partitions.get(key), pa.string()), len(cells)) for ours, key in self.folders
        }
        if self.file_learner:
            given["learner_id"] = pa.repeat(self.file_learner, len(cells))
        if plain(self._name_of("correct")) in columns.SCORE_NAMES:
            given["role"] = pa.repeat(POINTS, len(cells))
        if "attempt" in given:
            given["repeat"] = given["attempt"]
        if labels := self.settings.summary_rows:
            is_summary = meanings.is_among(given["learner_id"], labels) | meanings.is_among(given["item_id"], labels)
            given["skip"] = where(is_summary, NO_LEARNER)
        rows = meanings.applied(as_rows(cells, **with_dates(given)), self.settings, file)
        unread = {name: pa.nulls(len(cells), pa.string()) for name in self.further if name in LEGACY}
        if self.others_maximum:
            given_as, maximum = column(rows, "correct"), values.number(named("max_score", self.others_maximum))
            divided = pc.divide(values.number(given_as), only(maximum, pc.not_equal(maximum, 0.0)))
            unread["correct"] = pc.coalesce(divided.cast(pa.string()), given_as)
        return with_legacy(rows, **unread) if unread else rows

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        if (unit := self._unit) in (None, "seconds"):
            return rows
        if plain(self._name_of("duration")).endswith(FIRST_MILLISECONDS):
            scaled = [one for one in ("duration", LEGACY["duration"]) if one in rows.column_names]
            return with_columns(rows, **{one: meanings.in_seconds(column(rows, one), unit) for one in scaled})
        return with_columns(with_legacy(rows), duration=meanings.in_seconds(column(rows, "duration"), unit))

    def mapping(self) -> Mapping[str, str]:
        found = {ours: " and ".join(theirs) for ours, theirs in self.names}
        found |= {ours: f"the folder {key}=" for ours, key in self.folders}
        if "duration" in found and self._unit:
            found["duration"] += f", in {self._unit}"
        return found if "learner_id" in found else {"learner_id": "the file's name"} | found

    def chosen(self) -> Settings:
        found: Settings = {
            f"input.columns.{ours}": theirs[0] if len(theirs) == 1 else list(theirs) for ours, theirs in self.names
        }
        found |= {"input.duration_unit": self._unit or "seconds"} if self._name_of("duration") else {}
        found |= {"input.learner_from_file": True} if self.file_learner else {}
        found |= {"input.ignore": [*(self.settings.ignore or ()), *self.left_out]} if self.assumptions() else {}
        return super().chosen() | meanings.unusual(self.settings) | found

    @property
    def goes_by_file_name(self) -> bool:
        return bool(self.file_learner or (self.settings.file_is_quiz and not self._name_of("quiz")))

    def unused(self) -> list[str]:
        used = {name for _, theirs in self.names for name in theirs}
        return [name for name in self.layout.names if name not in used]

    def remarks(self, *, has_tags: bool) -> list[str]:
        suggested = [unused_columns.advice(*one) for one in self.suggestions if not (one[0] == "skills" and has_tags)]
        return [*super().remarks(has_tags=has_tags), *self.doubts, *suggested]

    def assumptions(self) -> list[str]:
        """A remark on the unused columns, unless the essential ones have our own names.

        Other names only suggest what a column is.
        """
        mapping = self.mapping()
        is_ours = all(plain(mapping.get(ours, ours)) == plain(ours) for ours in unused_columns.ESSENTIAL)
        return [unused_columns.left_out(mapping, self.left_out)] if self.left_out and not is_ours else []

    def _name_of(self, ours: str) -> str:
        return dict(self.names).get(ours, ("",))[0]

    @property
    def _unit(self) -> str | None:
        name = self._name_of("duration")
        is_known = plain(name).endswith(FIRST_MILLISECONDS) or re.search(
            "^msfirst|(elapsed|taken|spent)ms$", plain(name)
        )
        named, given = "milliseconds" if is_known else meanings.unit_named(name), self.settings.duration_unit
        # Unless the settings name this column too, their unit may be meant for another file's.
        return (given or named) if plain(self.settings.columns.duration or "") == plain(name) else (named or given)

    def _doubts(self, cells: Cells, unused_names: Sequence[str], file: LogFile, config: Config) -> Iterator[str]:
        rows = self.as_written(cells, file, config)
        if self.file_learner and not self.settings.learner_from_file:
            yield "its name is taken for its learner. If a column names the learners, set input.columns.learner_id"
        if not self.settings.tag_separator:
            yield from meanings.joined_tags(pc.unique(column(rows, "skills")).drop_null().to_pylist())
        if self._name_of("date") and not self.settings.columns.timestamp:
            yield from row_checks.small_hours(rows, self._name_of("timestamp"))
        if not self._unit:
            yield from meanings.unlikely_durations(rows, self._name_of("duration"))
        read = rows.filter(column(rows, "skip").is_null())
        yield from meanings.low_marks(read, self.settings) + meanings.lacking_maxima(read, self.settings)
        names = tuple(pair for pair in self.names if pair[0] != "quiz")
        unprefixed = replace(self, names=names, settings=self.settings.model_copy(update={"file_is_quiz": False}))
        yield from row_checks.of_a_log(unprefixed.as_written(cells, file, config), config)
        yield from row_checks.coarse_repeats(read, list(self.mapping()))
        if not {"timestamp", "order"} & set(self.mapping()) and attempts.go_backward(rows):
            yield "it has no times, and its attempts are out of order. Sort it, or set input.columns.order"
        for ours, theirs in self.names:
            given = columns.listed(getattr(config.input.columns, ours))
            if given and list(map(plain, given)) != list(map(plain, theirs)):
                yield f"it has no column {quoted(given)}, so {ours} is {quoted(theirs)}. See input.columns.{ours}"
            if ours in IDS and matching(column(rows, ours), r'\[?\{".*\}\]?').any():
                yield f"{quoted(theirs)} holds objects, and all the text of each is its id. Save the id by itself"
        unused = {name: values.text(cells.at(at)) for at, name in enumerate(cells.names) if name in unused_names}
        yield from unused_columns.Unused(unused, rows, self.mapping(), self.settings).remarks()


@dataclass(frozen=True)
class Csv(Plain):
    name = "csv"

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        return "\0" not in sample.text[:BINARY_SNIFF_LENGTH]

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        if not (layout := likeliest_layout(sample, config)):
            raise InputError(
                f"{sample.file.name} has no header of comma-, semicolon- or tab-separated names near its start. "
                f"Add one, or move the file out of the logs. {hints.hint(sample)}".strip()
            )
        return cls.laid_out(layout, sample, config)


@dataclass(frozen=True)
class Parquet(Plain):
    name = "parquet"

    had_utc_times: bool = False  # The first release took pandas' times without a zone for UTC.

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        return sample.table is not None

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        if sample.table is None:
            raise InputError(f"{sample.file.name} is not a whole Parquet file. Copy it again.")
        reader = cls.laid_out(Typed(tuple(sample.table.column_names)), sample, config)
        time = reader._name_of("timestamp")
        return replace(reader, had_utc_times=bool(time) and sample.table[time].type == pa.timestamp("ns"))

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        rows = super().as_written(cells, file, config)
        if self.had_utc_times and config.input.time_zone != "UTC" and "timestamp" not in self.further:
            return with_legacy(rows, timestamp=pc.binary_join_element_wise(column(rows, "timestamp"), "Z", ""))
        return rows


def likeliest_layout(sample: FileSample, config: Config) -> Delimited | None:
    """The likeliest header and delimiter. A line with several usual names is the header, wherever it is."""
    score = partial(known_name_count, config=config)
    named = find_layout(sample, lambda names: score(names) if score(names) > 1 else 0)
    return named or find_header(sample, score) or find_header(sample, lambda names: len(set(names)))


def known_name_count(names: Sequence[str], config: Config) -> int:
    configured = set(map(plain, columns.named_in(config.input.columns)))
    return len((KNOWN_NAMES | configured) & set(map(plain, names)))


def has_documented_columns(sample: FileSample) -> bool:
    """Whether the table has learner_id and item_id. It then has a row for each event, whatever else it has."""

    def are_documented(names: Sequence[str]) -> bool:
        return {"learnerid", "itemid"} <= set(map(plain, names))

    return bool(
        find_layout(sample, are_documented) if sample.table is None else are_documented(sample.table.column_names)
    )


def _from_folders(names: Names, file: LogFile, settings: Input) -> dict[str, str]:
    """For each of our columns that the file lacks, the key of a folder that gives it.

    A folder's date is too coarse to be a time, unless a setting or a clock time asks for it.
    """
    configured = settings.columns
    found = find_columns(list(file.partitions), configured, file.name)
    coarse = {ours for ours in ("timestamp", "order") if not getattr(configured, ours) and file.kind == "file"}
    folders = {ours: keys[0] for ours, keys in found.items() if ours not in names and ours not in {*coarse, "date"}}
    date = first_named(list(file.partitions), "date dt day")
    return folders | ({"date": date} if date and "timestamp" in names and "date" not in names else {})


def _further(header: Sequence[str], cells: Cells, settings: Input) -> Names:
    """The columns that have one of `columns.FURTHER_NAMES`. One for the time must also hold times."""
    found: Names = {
        ours: (theirs,) for ours, usual in columns.FURTHER_NAMES.items() if (theirs := first_named(header, usual))
    }
    if "timestamp" in found and not roles.holds_times(cells.named(*found["timestamp"]), settings):
        del found["timestamp"]
    return found
