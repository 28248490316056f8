"""A row for each event, in the input columns or under their usual names: CSV, flat JSON, and typed tables."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import columns, times, values
from pipeline.ingest.arrays import column, each_distinct, holds, joined, matching, only, with_columns
from pipeline.ingest.columns import FORMER, INPUT_COLUMNS, POINTS, USUAL_NAMES, find_columns, first_named, with_former
from pipeline.ingest.readers import documents, shapes
from pipeline.ingest.readers.layouts import Cells, Delimited, Layout, Objects, Typed, find_layout
from pipeline.ingest.readers.tables import TableReader, as_rows, from_milliseconds
from pipeline.ingest.sources import decoding
from pipeline.ingest.sources.files import LogFile
from pipeline.ingest.sources.samples import Sample
from pipeline.ingest.sources.sheets import plain

KNOWN_NAMES = {plain(name) for name in [*INPUT_COLUMNS, *" ".join(map(" ".join, USUAL_NAMES.values())).split()]}
LEARNERS_FILE = re.compile(r"(u|user|student|learner)[ _-]?\d+", re.IGNORECASE)
FIRST_MILLISECONDS = ("timems", "durationms", "milliseconds")  # the endings that the first release knew
# What a column's name suggests that it holds, and how to say so.
SUGGESTIVE = {
    "duration": (
        "durations",
        r"duration|elapsed|latency|spent|taken|responsetime|timeontask|^rt$|^ms|secs?$|seconds$|time(in)?ms$",
    ),
    "timestamp": ("times", r"time|date|when|(ted|red|hed|ded)(at|on)$"),
    "skills": ("skills", r"skill|concept|topic|subject|^kcs?|knowledge|objective|standard|competenc|^tag|tags$"),
}


@dataclass(frozen=True)
class Plain(TableReader):
    names: tuple[tuple[str, str], ...] = ()  # ours, and the file's
    folders: tuple[tuple[str, str], ...] = ()  # ours, and the key of a folder such as course_id=algebra
    further: frozenset[str] = frozenset()  # those of ours that the first release did not find
    dated: tuple[str, ...] = ()  # unused columns that hold dates

    @classmethod
    def laid_out(cls, layout: Layout, sample: Sample, config: Config) -> Self:
        file, configured = sample.file, config.input.columns
        reader = cls(layout)
        cells = layout.cells(reader.sampled(sample, config)[:200]).without_faults()
        names = find_columns(layout.names, configured, file.name)
        for required in {"learner_id", "item_id"} & set(names):
            cells = cells.filtered(holds(cells.named(names[required]).is_valid()))
        folders = _from_folders(names, file, config)
        further = {ours: theirs for ours, theirs in _further(cells, config).items() if ours not in names | folders}
        names |= further
        if "correct" not in names | folders and "kind" not in names:
            marks = {"response": columns.RESPONSE_NAMES, "key": columns.KEY_NAMES}
            names |= {ours: theirs for ours, usual in marks.items() if (theirs := first_named(layout.names, usual))}
        is_named = config.input.learner_from_file or LEARNERS_FILE.fullmatch(file.stem) or reader.has("solving_id")
        try:
            columns.require_columns(
                [*names, *folders, *["learner_id"] * bool(is_named)], layout.names, configured, file.name
            )
        except InputError as error:
            raise InputError(f"{error} {shapes.hint(sample, layout.names)}".strip()) from None
        untimed = [] if "timestamp" in names else [name for name in layout.names if name not in names.values()]
        dated = tuple(name for name in untimed if _holds_times(cells.named(name), config))
        return cls(layout, tuple(names.items()), tuple(folders.items()), frozenset([*further, *folders]), dated)

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        given = {ours: cells.at(cells.names.index(theirs)) for ours, theirs in self.names}
        given |= {
            ours: pa.repeat(pa.scalar(file.partitions.get(key), pa.string()), len(cells)) for ours, key in self.folders
        }
        if "learner_id" not in given:
            given["learner_id"] = pa.repeat(file.stem, len(cells))
        if plain(dict(self.names).get("correct", "")) in columns.SCORE_NAMES:
            given["role"] = pa.repeat(POINTS, len(cells))
        if (date := given.pop("date", None)) is not None:
            time = given["timestamp"]
            given["timestamp"] = pc.if_else(matching(time, r"\s*\d\d?:\d\d.*"), joined([date, time], " "), time)
        rows = as_rows(cells, **given)
        unread = {name: pa.nulls(len(cells), pa.string()) for name in self.further if name in FORMER}
        return with_former(rows, **unread) if unread else rows

    def finished(self, rows: pa.Table, config: Config) -> pa.Table:
        name = plain(dict(self.names).get("duration", ""))
        if name.endswith(FIRST_MILLISECONDS):
            scaled = [one for one in ("duration", FORMER["duration"]) if one in rows.column_names]
            return with_columns(rows, **{one: from_milliseconds(column(rows, one)) for one in scaled})
        if re.search(r"^msfirst|(elapsed|taken|spent)ms$", name) or (name == "elapsedtime" and self.has("solving_id")):
            return with_columns(with_former(rows), duration=from_milliseconds(column(rows, "duration")))
        return rows

    def mapping(self) -> Mapping[str, str]:
        found = dict(self.names) | {ours: f"the folder {key}=" for ours, key in self.folders}
        return found if "learner_id" in found else {"learner_id": "the file's name"} | found

    def unused(self) -> list[str]:
        return [name for name in self.layout.names if name not in dict(self.names).values()]

    def remarks(self, *, has_tags: bool) -> list[str]:
        remarks, left = super().remarks(has_tags=has_tags), self.unused()
        for ours, (what, pattern) in SUGGESTIVE.items():
            likely = [
                name
                for name in left
                if (ours == "timestamp" if name in self.dated else re.search(pattern, plain(name)))
            ]
            left = [name for name in left if name not in likely]
            if likely and ours not in self.mapping() and not (ours == "skills" and has_tags):
                remarks.append(f"'{likely[0]}' may hold {what}, and is not used. If so, set input.columns.{ours} to it")
        return remarks


@dataclass(frozen=True)
class Csv(Plain):
    name = "csv"

    @classmethod
    def recognizes(cls, sample: Sample, config: Config) -> bool:
        return "\0" not in sample.text[:100]

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        if not (layout := likeliest_layout(sample, config)):
            raise InputError(
                f"{sample.file.name} has no header of comma-, semicolon- or tab-separated names near its start. "
                f"Add one, or move the file out of the logs. {shapes.hint(sample)}".strip()
            )
        return cls.laid_out(layout, sample, config)


@dataclass(frozen=True)
class JsonLines(Plain):
    name = "jsonl"

    is_spread: bool = False
    later: tuple[str, ...] = ()  # input columns that the sample lacks

    @classmethod
    def recognizes(cls, sample: Sample, config: Config) -> bool:
        return documents.is_json(sample)

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        if not sample.text.strip("[] \r\n"):
            return cls(Objects(()), is_spread=True)
        is_spread, counts = documents.is_spread(sample), Counter[str]()
        texts = list(islice(decoding.json_records(sample.text) if is_spread else sample.lines, 2000))
        for text in texts:
            with suppress(ValueError):
                counts.update(
                    key for one in documents.parse(text, config.limits) if isinstance(one, dict) for key in one
                )
        # A key that a damaged row misspells must not rival the right one.
        commonest = {plain(key): count for key, count in reversed(counts.most_common())}
        keys = [key for key, count in counts.items() if count * 10 > commonest[plain(key)]]
        one_a_line = "\n".join(re.sub(r"[\r\n]", " ", text) for text in texts).encode(errors="replace")
        reader = cls.laid_out(Objects(tuple(keys)), Sample(sample.file, one_a_line, is_whole=True), config)
        # An optional key may first turn up further down.
        later = [name for name in INPUT_COLUMNS if name not in reader.mapping() and name not in keys]
        return replace(reader, layout=Objects((*keys, *later)), later=tuple(later), is_spread=is_spread)

    @classmethod
    def learners_in(cls, text: str) -> Iterable[str]:
        names = {plain(name) for name in ["learner_id", *" ".join(USUAL_NAMES["learner_id"]).split()]}
        return [
            value for name, value in re.findall(r'"([^"]+)"\s*:\s*"?([^",{}\s]+)[",}]', text) if plain(name) in names
        ]

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        rows = super().as_written(cells, file, config)
        if (key := dict(self.names).get("learner_id")) and (broken := column(rows, "problem").is_valid()).true_count:
            # So that an erasure finds the row, whatever the key is called.
            pattern = rf'"\Q{key}\E"\s*:\s*"?(?P<id>[^",{{}}]+)[",}}]'
            (named,) = pc.extract_regex(only(column(rows, "raw"), broken), pattern).flatten()
            rows = with_columns(rows, learner_id=pc.coalesce(column(rows, "learner_id"), named))
        return with_columns(rows, **{name: cells.named(name) for name in self.later})

    def unused(self) -> list[str]:
        return [name for name in super().unused() if name not in self.later]

    @property
    def is_one_document(self) -> bool:
        return self.is_spread


@dataclass(frozen=True)
class Parquet(Plain):
    name = "parquet"

    had_utc_times: bool = False  # The first release took pandas' times without a zone for UTC.

    @classmethod
    def recognizes(cls, sample: Sample, config: Config) -> bool:
        return sample.table is not None

    @classmethod
    def for_file(cls, sample: Sample, config: Config) -> Self:
        if sample.table is None:
            raise InputError(f"{sample.file.name} is not a whole Parquet file. Copy it again.")
        reader = cls.laid_out(Typed(tuple(sample.table.column_names)), sample, config)
        time = dict(reader.names).get("timestamp")
        return replace(reader, had_utc_times=bool(time) and sample.table[time].type == pa.timestamp("ns"))

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        rows = super().as_written(cells, file, config)
        if self.had_utc_times and config.input.time_zone != "UTC" and "timestamp" not in self.further:
            return with_former(rows, timestamp=pc.binary_join_element_wise(column(rows, "timestamp"), "Z", ""))
        return rows


def likeliest_layout(sample: Sample, config: Config) -> Delimited | None:
    known = KNOWN_NAMES | {plain(name) for _, name in config.input.columns if name}
    return find_layout(sample, lambda names: len(known & set(map(plain, names)))) or find_layout(
        sample, lambda names: len(set(names))
    )


def _from_folders(names: Mapping[str, str], file: LogFile, config: Config) -> dict[str, str]:
    """What the file lacks. A folder's date is too coarse to be a time, unless a setting or a clock time asks for it."""
    configured = config.input.columns
    found = find_columns(list(file.partitions), configured, file.name)
    coarse = {ours for ours in ("timestamp", "order") if not getattr(configured, ours) and file.kind == "file"}
    folders = {ours: key for ours, key in found.items() if ours not in names and ours not in {*coarse, "date"}}
    date = first_named(list(file.partitions), "date dt day")
    return folders | ({"date": date} if date and "timestamp" in names and "date" not in names else {})


def _further(cells: Cells, config: Config) -> dict[str, str]:
    found = {}
    time = first_named(cells.names, columns.FURTHER_NAMES["timestamp"])
    if time and _holds_times(cells.named(time), config):
        found["timestamp"] = time
    # EdNet's elapsed_time is in milliseconds. Anyone else's could be in any unit.
    is_ednet = first_named(cells.names, "solving_id")
    if duration := first_named(cells.names, columns.FURTHER_NAMES["duration"] + " elapsed_time" * bool(is_ednet)):
        found["duration"] = duration
    return found


def _holds_times(given: pa.Array, config: Config) -> bool:
    """Whether nearly all are times of this century or just before it."""
    given = values.text(given[:40])
    if len(given) and matching(given, times.SERIAL).all() and not matching(given, r"\d+").all():
        return True
    if not matching(given, r".*\d.{6,}").any():
        return False
    for day_first in (False, True):
        respelled = each_distinct(given, partial(times.as_iso, day_first=day_first), pa.string())
        years = pc.year(values.timestamp(respelled, config.input.time_zone))
        if pc.is_in(years, pa.array(range(1990, 2100))).true_count >= 0.9 * len(given):
            return True
    return False
