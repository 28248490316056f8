"""Files and tables to typed rows: plan how to read each, and apply the catalog and the pseudonyms."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import pyarrow as pa

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.reading import catalog, name_clashes, pseudonyms, rereading
from pipeline.reading.file_digests import FileDigests
from pipeline.reading.files import delta_tables
from pipeline.reading.files.access import Access
from pipeline.reading.files.delta_tables import Extent
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.registry import reader_for
from pipeline.reading.formats.tabular.reader import TableReader
from pipeline.reading.formats.wide.reader import Wide, is_report
from pipeline.reading.formats.xapi import WHOLE
from pipeline.reading.memory import Memory, PastReading, SourceRecord, settings_of
from pipeline.reading.plan import Source
from pipeline.reading.planning import Part, make_plan, whole_sample
from pipeline.reading.typing import parsing

Parse = Callable[[Config, pa.Table], pa.Table]


@dataclass(frozen=True)
class Reading:
    """How a run's files are to be read, and what it should remember of them."""

    sources: list[Source]
    entries: dict[str, SourceRecord]  # by name, for all the files that were given, as they should be remembered
    extents: dict[str, Extent]  # of the Delta tables among them
    earlier: dict[str, SourceRecord]  # what was known of each, under its own name or another
    catalogs: list[LogFile]
    catalog: pd.DataFrame
    parse: Parse  # a batch of the sources' rows of text to `parsing.PARSED`, with pseudonyms and the catalog's tags
    warnings: list[str]
    in_part: bool = False  # only some of the rows are to be taken

    @classmethod
    def of_nothing(cls, items: pd.DataFrame) -> "Reading":
        return cls([], {}, {}, {}, [], items, lambda _, rows: rows, [])

    @property
    def may_withdraw(self) -> bool:
        """Even with no rows, as when a table has been emptied."""
        return any(extent in (Extent.WHOLE, Extent.SUCCESSOR) for extent in self.extents.values())


def read_files(
    access: Access,
    files: Sequence[LogFile],
    config: Config,
    known_items: pd.DataFrame | None = None,
    memory: Memory | None = None,
    *,
    in_part: bool = False,
) -> Reading:
    """Plan how to read the files, and what to withdraw of earlier readings.

    `known_items` is the catalog so far, which tonight's adds to.

    Of a table in `memory`, only the changes are read. With `in_part` it is read whole, for some rows to be chosen.
    """
    memory = memory or Memory()
    named = access.find([config.input.catalog]) if config.input.catalog else []
    entries, by_name = memory.entries(files), {file.name: file for file in files}
    parts, changes = list[Part](), dict[str, delta_tables.Changes]()
    for name in (name for name in entries if by_name[name] not in named):
        if by_name[name].kind == "table":
            by_name[name] = rereading.new_rows(access, by_name[name], config, memory, in_part=in_part)
        if by_name[name].kind != "delta":
            parts.append(Part(by_name[name], name, len(parts)))
            continue
        changes[name] = rereading.changes(by_name[name], config, memory, in_part=in_part)
        for some, withdrawal in [(changes[name].added, None), (changes[name].removed, 0)]:
            parts += [Part(file, name, len(parts) + n, withdrawal) for n, file in enumerate(some)]

    choices = _Choices(memory, config)
    made = make_plan(access, parts, choices.choose, config)
    # A backfill meets the logs' own catalog again, and it must not undo a later one.
    is_known = known_items is not None and len(known_items)
    catalogs = [*named, *(file for file in choices.catalogs if not (is_known and memory.has_read(file)))]
    listed = {
        file.name: catalog.read(whole_sample(access, file, catalog.MOST_BYTES, config), config.input)
        for file in catalogs
    }
    is_keyed = any(_needs_keys(source) for source in made.sources)
    doubts = catalog.doubts(listed, config.input, needs_keys=is_keyed)
    items = catalog.updated(known_items, list(listed.values()), {item for fact, item in made.facts if fact == WHOLE})
    for source in made.sources:
        _require_usable(source, items)

    def is_whole(name: str) -> bool:
        return extents.get(name) != Extent.CHANGES

    extents = {name: found.extent for name, found in changes.items()}
    remarked, seen = defaultdict(list, choices.remarks), choices.seen
    firsts: dict[str | None, LogFile] = {}
    for source in made.sources:
        now = seen[source.name]
        seen[source.name] = now._replace(way=now.way._replace(found=rereading.found_in(source)))
        first = firsts.setdefault(
            now.file_digests.start or source.name, now.earlier.file if now.earlier else source.file
        )
        twin = (
            first
            if first.name != source.file.name and now.file_digests.has_records and not memory.of(source.name)
            else None
        )
        remarks = source.reader.remarks(has_tags=bool(items.skills.notna().any())) + _repeat_remarks(source, twin)
        remarks += [] if memory.latest(None, now.file_digests.shape) else source.reader.assumptions()
        remarks += rereading.hazards(source, seen, memory) if is_whole(source.name) and not in_part else []
        for remark in remarks + rereading.remarks(source, now, config, memory):
            remarked[remark].append(source.name)
    lost = () if in_part else rereading.lost_questions(made.sources, seen, memory)
    for name, remark in [*name_clashes.remarks(made.sources, memory), *lost]:
        remarked[remark].append(name)
    for name, entry in entries.items():
        is_partly_read = in_part and by_name[name] not in choices.catalogs
        entries[name] = rereading.remembered(
            entry, by_name[name], seen.get(name), memory.run, in_part=is_partly_read, is_whole=is_whole(name)
        )
    entries = rereading.reranked(entries, seen, memory)
    in_order = sorted(made.sources, key=lambda source: (entries[source.name].rank, source.arrival))
    numbered = [replace(one, arrival=place, number=entries[one.name].number) for place, one in enumerate(in_order)]
    made = replace(made, sources=numbered)
    withdrawn = rereading.as_before(access, made, seen, in_part=in_part)
    withdrawn += rereading.as_released(access, made, seen, memory)
    warnings = doubts + catalog.changed_keys(known_items, items)
    warnings += [warning for found in changes.values() for warning in found.warnings]
    warnings += [f"{some_of(names)}: {remark}." for remark, names in remarked.items() if names]

    parse = partial(_parse, pseudonyms.pseudonym_key(config), catalog.Lookup.of(items))
    # A table that has been emptied has no file to be seen.
    earlier = {name: known for name in changes if (known := memory.of(name))}
    earlier |= {name: one.earlier for name, one in seen.items() if one.earlier}
    return Reading([*made.sources, *withdrawn], entries, extents, earlier, catalogs, items, parse, warnings, in_part)


def some_of(names: Sequence[str]) -> str:
    first, *others = dict.fromkeys(names)
    return " and ".join([first, *others]) if len(others) < 2 else f"{first}, {others[0]} and {len(others) - 1:,} more"


class _Choices:
    """Chooses each file's settings and reader, and notes what it saw."""

    def __init__(self, memory: Memory, config: Config) -> None:
        self.memory, self.config = memory, config
        self.catalogs: list[LogFile] = []
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self.seen: dict[str, rereading.Seen] = {}

    def choose(self, name: str, sample: FileSample) -> tuple[Reader | None, Config]:
        if catalog.comes_with_logs(sample):
            self.catalogs.append(sample.file)
            self.remarks["it is read as a catalog of questions, and not as a log"].append(sample.file.name)
            return None, self.config
        file_digests = FileDigests.of(sample.read_as(self.memory.config_for(name, self.config).input))
        config = self.memory.config_for(name, self.config, sample.file, file_digests)
        is_empty = (as_text := sample.read_as(config.input)).is_empty
        for remark in as_text.remarks:
            self.remarks[remark].append(sample.file.name)
        if is_empty:
            self.remarks["it is empty"].append(sample.file.name)
            return None, config
        try:
            reader = reader_for(as_text, config)
        except InputError:
            if config is self.config:
                raise
            # Another kind of file has taken the name, and what was remembered does not fit it.
            reader, config = reader_for(sample.read_as(self.config.input), self.config), self.config
        for remark in reader.other_tables(as_text) if isinstance(reader, TableReader) else ():
            self.remarks[remark].append(sample.file.name)
        open_at = sample.file.size if sample.is_open and not reader.is_one_document else None
        marked = " ".join(reader.marked) if isinstance(reader, Wide) else None
        way = PastReading(settings_of(config), open_at, marked=marked or None)
        earlier = self.memory.earlier(name, sample.file, file_digests)
        if isinstance(reader, TableReader) and (order := self.memory.date_order(name, earlier, file_digests.shape)):
            reader = reader.expecting(order)
        original = None if self.memory.of(name) else self.memory.original(sample.file, file_digests)
        self.seen[name] = rereading.Seen(way, file_digests, earlier, original, is_report(reader))
        return reader, config


def _needs_keys(source: Source) -> bool:
    return "response" in (mapping := source.reader.mapping()) and "correct_answer" not in mapping


def _require_usable(source: Source, items: pd.DataFrame) -> None:
    mapping = source.reader.mapping()
    if _needs_keys(source) and items.answer_key.isna().all():
        raise InputError(
            f"{source.name} has chosen answers, and nothing says which are right. Give input.catalog a file with "
            "item_id and correct_answer, or name a column of results in input.columns.correct. "
            "If they are marks and not answers, give input.right_words and input.wrong_words."
        )
    if source.file.kind != "file" and not {"timestamp", "order", "event_id"} & set(mapping):
        raise InputError(
            f"{source.name} has no times, and the rows of a table have no order of their own. "
            "Name a column with --set input.columns.timestamp=NAME or input.columns.order=NAME."
        )


def _repeat_remarks(source: Source, twin: LogFile | None) -> list[str]:
    """Remarks where a file's name or the order of its rows shows in its events, so that a copy would count again.

    `twin` is an earlier file that begins as it does.
    """
    reader, mapping = source.reader, source.reader.mapping()
    if is_report(reader) or "timestamp" in mapping:
        renamed = "it begins as a file of another name did. If it is that file, give it that name, or it counts again"
        return [renamed] if twin and twin.stem != source.file.stem and reader.goes_by_file_name else []
    if "order" in mapping:
        return []
    if source.file.kind != "file":
        return ["it has no times and no order, so its rows follow as they are first read"]
    twice = "it begins as an earlier file did, and has no times, order or ids. If it is a copy, its rows count again"
    return [twice] if twin and "event_id" not in mapping else []


def _parse(key: bytes | None, items: catalog.Lookup, config: Config, rows: pa.Table) -> pa.Table:
    rows = items.marked(rows)
    return items.tagged(parsing.parse(pseudonyms.with_pseudonyms(rows, key) if key else rows, config))
