"""A source that has been read before: which part of it to read now, and which of its stored rows to take back."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.legacy import readers
from pipeline.reading.asking import Unsure
from pipeline.reading.file_digests import FileDigests
from pipeline.reading.files import delta_tables
from pipeline.reading.files.access import Access
from pipeline.reading.files.delta_tables import Changes, Extent
from pipeline.reading.files.log_file import FRAME, LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.plain import Plain
from pipeline.reading.formats.registry import reader_for
from pipeline.reading.formats.tabular.reader import TableReader
from pipeline.reading.formats.wide.reader import Wide
from pipeline.reading.memory import (
    CORRECTING,
    DATE_ORDER,
    DEFAULTS,
    OF_A_SHAPE,
    READING,
    ZONE,
    Memory,
    PastReading,
    Settings,
    SourceRecord,
    settings_of,
)
from pipeline.reading.plan import Route, Source, estimated_bytes
from pipeline.reading.planning import Part, Plan, make_plan

LEAVE_OUT = "input.leave_out"


class Seen(NamedTuple):
    """How a source is read now, and what was known of it."""

    way: PastReading  # how it is read now
    file_digests: FileDigests
    earlier: SourceRecord | None  # what was known of it, under its own name or another
    original: SourceRecord | None  # the file that it is a copy of, if it is new
    is_report: bool  # each export of it says anew how things stand


def new_rows(access: Access, table: LogFile, config: Config, memory: Memory, *, in_part: bool) -> LogFile:
    """A table of Spark's catalog, narrowed to its new rows.

    If its settings have changed, input.new_rows_column among them, all of it is read.
    """
    known, config = memory.of(table.name), memory.config_for(table.name, config)
    readings = (known.readings if known.shape else known.readings[-1:]) if known and not in_part else ()
    is_as_before = readings and not any(way.gives_other_rows(settings_of(config)) for way in readings)
    return access.narrowed(table, known.file if known and is_as_before else None, config)


def changes(table: LogFile, config: Config, memory: Memory, *, in_part: bool) -> Changes:
    """What a Delta table's commits have added and removed since it was read, or else all that it holds."""
    known = memory.of(table.name)
    if in_part or not known or known.size < 0:
        folders = [] if known else [part for part in table.name.split("/") if "=" in part]
        warnings = [f"{table.name} has only its own columns, so the folder {one} gives it none." for one in folders]
        return Changes(delta_tables.snapshot(table), extent=Extent.PART if in_part else Extent.WHOLE, warnings=warnings)
    if known.modified != table.modified:
        warning = (
            f"{table.name} is another table than when it was last read. Any stored rows that it does not have "
            "are still in the warehouse: `learntrace backfill` removes them."
        )
        return Changes(delta_tables.snapshot(table), extent=Extent.SUCCESSOR, warnings=[warning])
    settings = settings_of(memory.config_for(table.name, config))
    committed = delta_tables.committed(table, known.size) if known.is_in_past_of(table) else None
    if committed and known.in_step and not any(way.gives_other_rows(settings) for way in known.readings):
        return committed
    whole = Changes(delta_tables.snapshot(table), extent=Extent.WHOLE)
    if known.in_step is not None:
        return whole
    # Events from before format 4 are not known to be this table's, so only its removed files can take them back.
    if committed:
        return replace(whole, removed=committed.removed)
    warning = (
        f"{table.name} was vacuumed since an earlier release read its version {known.size}. "
        "Rows that were updated or deleted meanwhile are still in the warehouse: `learntrace backfill` removes them."
    )
    return replace(whole, warnings=[warning])


def as_before(access: Access, plan: Plan, seen: Mapping[str, Seen], *, in_part: bool) -> list[Source]:
    """The sources whose rows are taken back, unless they come again: each file as it was read before.

    That was with other settings, or up to the middle of a line.
    """
    withdrawn = []
    for source in plan.sources:
        known, file = seen[source.name].earlier, source.file
        for number, way in enumerate(known.readings if known else (), 1):
            settings = DEFAULTS | way.settings | (way.found or {})
            # Each earlier reading has two numbers: for the files that a table has removed, and for all others.
            part = Part(file, source.name, source.arrival, 2 * number + (source.withdrawal is None))
            parts = [part] if _is_read_otherwise(source, way) else []
            is_text = source.route not in (Route.PARQUET, Route.FRAME) and not source.reader.is_one_document
            if way.open_at and way.open_at < estimated_bytes(file) and is_text and not in_part:
                parts.append(part._replace(file=replace(file, cut_at=way.open_at), withdrawal=-number))
            withdrawn += [
                replace(found, number=source.number, until=way.until)
                for part in parts
                for found in _planned(access, part, source.config.changed(settings), plan, reader_for)
            ]
    return withdrawn


def as_released(access: Access, plan: Plan, seen: Mapping[str, Seen], memory: Memory) -> list[Source]:
    """More sources whose rows are taken back: each table as a release before format 4 would have read it.

    That release may have met the file under another name.
    """
    if not any(known.arrived_in is None for known in memory.sources):
        return []
    withdrawn = []
    for source in (source for source in plan.sources if isinstance(source.reader, Wide | Plain)):
        known = seen[source.name].earlier
        if source.withdrawal is not None or (known and known.shape):
            continue
        config = source.config.changed(known.settings if known and known.readings else {})
        choose = partial(readers.reading_of, now=source.reader)
        found = _planned(access, Part(source.file, source.name, source.arrival, 1), config, plan, choose)
        withdrawn += [replace(one, number=source.number) for one in found]
    return withdrawn


def remarks(source: Source, seen: Seen, command: Config, memory: Memory) -> list[str]:
    """Remarks where a source's settings are not the command's, or not those that it or its neighbours last had."""
    found = []
    known, now = seen.earlier, DEFAULTS | seen.way.settings
    others = DEFAULTS | settings_of(command)
    if recalled := [key for key in READING if not command.gives(key) and not now[key] == others[key] == DEFAULTS[key]]:
        found.append(f"it is read with {_listed(now, recalled)}, as remembered. Give another value to change that")
    if not known or not known.readings:
        found += _of_a_new_file(source, seen, command, memory)
    elif known.readings[-1].gives_other_rows(seen.way.settings):
        keys = [key for key in READING if now[key] != known.settings[key] and key != CORRECTING]
        new, old = _listed(now, keys), _listed(known.settings, keys)
        found.append(
            f"it is now read with {new}, and its rows take the place of any that were read with {old}, "
            "even where another file had them too"
        )
        if known.source != source.name and not memory.of(source.name):
            found.append(
                f"it begins as {known.source} did, which keeps its settings. Give a backfill of both the new ones"
            )
    elif not known.shape and any(way.gives_other_rows(seen.way.settings) for way in known.readings):
        found.append(
            "an earlier release read it, in runs whose settings differed and were not recorded for each file. "
            "If it is now read wrongly, give its settings and backfill it"
        )
    return found


def passed_over(files: Sequence[LogFile], config: Config, memory: Memory) -> dict[str, list[str]]:
    """The names of the unchanged files that the command would read differently, by the settings that differ."""
    given = config.values([key for key in READING if config.gives(key) and key != CORRECTING])
    found = defaultdict(list)
    for file in files:
        if (known := memory.of(file.name)) and known.shape:
            then = known.settings | (known.readings[-1].found or {})
            if keys := [key for key in given if given[key] != then[key]]:
                found[_listed(given, keys)].append(file.name)
    return found


def _of_a_new_file(source: Source, seen: Seen, command: Config, memory: Memory) -> Iterator[str]:
    now, shape = DEFAULTS | seen.way.settings, seen.file_digests.shape

    def differing(other: SourceRecord, keys: Sequence[str]) -> list[str]:
        return [key for key in keys if other.settings[key] != now[key] and not command.gives(key)]

    neighbour = memory.latest(source.name, None)
    if neighbour and neighbour.shape != shape:
        keys = [key for key in differing(neighbour, OF_A_SHAPE) if key in neighbour.readings[-1].settings]
        if theirs := _listed(neighbour.settings, keys):
            yield f"its header is not its neighbours', so it is not read with their {theirs}"
    last_of_feed = [(memory.latest(source.name, shape), key) for key in ("input.max_score", "input.max_scores", ZONE)]
    for other, key in [*last_of_feed, (memory.latest(None, None), LEAVE_OUT)]:
        if other and now[key] == DEFAULTS[key] and differing(other, [key]):
            yield f"it is not read with {_listed(other.settings, [key])}, as {other.source} was"
    like = memory.latest(source.name, shape) or memory.latest(None, shape)
    if shape and like and command.gives(ZONE) and like.settings[ZONE] != now[ZONE]:
        yield (
            f"it is not known as an earlier file. If it has rows that were read with {_listed(like.settings, [ZONE])}, "
            "they count again, unless a backfill without --keep-existing replaces their days"
        )
    for rival in memory.rivals(source.name, shape):
        if keys := differing(rival, [*OF_A_SHAPE, ZONE]):
            yield f"it is read with {_listed(now, keys)}, though {rival.source} is like it and has other settings"
    last = memory.of(FRAME) if source.name == FRAME else None
    if last and last.readings and last.readings[-1].gives_other_rows(seen.way.settings):
        old = _listed(last.settings, [key for key in READING if now[key] != last.settings[key]])
        yield f"the last one with these columns had {old}. Rows that both have may count twice"


def reranked(entries: Mapping[str, SourceRecord], seen: Mapping[str, Seen], memory: Memory) -> dict[str, SourceRecord]:
    """The entries, with rotated logs ranked anew.

    A place in the order of arrival goes with the content, not the name.
    """
    starts = {known.number: known.start for known in [*memory.sources, *entries.values()]}
    present = set(starts.values())
    found = dict(entries)
    for name, known in entries.items():
        own, earlier = memory.of(name), seen[name].earlier if name in seen else None
        if not earlier or not known.content:
            continue
        if earlier is not own and starts[earlier.number] != earlier.start:
            found[name] = replace(known, arrived_in=earlier.arrived_in, copy_of=earlier.rank[1])
        elif own and own.content and own.start and own.start != known.start and own.start in present:
            found[name] = replace(known, arrived_in=memory.run, copy_of=len(starts))  # after tonight's new files
    return found


def hazards(source: Source, seen: Mapping[str, Seen], memory: Memory) -> list[str]:
    """Warnings of the rows that reading all of a source again may bring back, or leave behind."""
    found = []
    known, now = memory.of(source.name), seen[source.name]
    if now.earlier and now.earlier.is_replaced:
        found.append("a backfill from other logs has replaced some of its rows, and they now come back with it")
    if not known and now.earlier and now.earlier.file.partitions != source.file.partitions:
        found.append(
            f"it begins as {now.earlier.source} did, but its folders give it other columns. "
            "If that changes its events, they count again: backfill both courses"
        )
    if not known or known.start in (None, now.file_digests.start) or not isinstance(source.reader, TableReader):
        return found
    if isinstance(source.reader, Plain) and not {"timestamp", "event_id"} & set(source.reader.mapping()):
        found.append(
            "it was written anew, and has no times or ids. A row that has another order than before counts again"
            if "order" in source.reader.mapping()
            else "it was written anew, and has no times, order or ids. A row like the one that stood in its place "
            "is a duplicate, so give each new file its own name"
        )
    if any(way.open_at for way in known.readings):
        is_carried_on = any(other.earlier is known for name, other in seen.items() if name != source.name)
        if not is_carried_on:
            found.append("it was written anew, and its last line then had no end. If that was half a row, it stays")
    return found


def lost_questions(sources: Sequence[Source], seen: Mapping[str, Seen], memory: Memory) -> Iterator[tuple[str, str]]:
    """Remarks on exports that lack questions of their quiz's last export, each after the name of its source."""
    exports = [known for known in memory.sources if known.readings and known.readings[-1].marked]
    last = {known.file.stem: known.readings[-1].marked for known in sorted(exports, key=lambda known: known.rank)}
    for source in (source for source in sources if seen[source.name].is_report):
        before, now = last.get(source.file.stem) or "", seen[source.name].way.marked or ""
        last[source.file.stem] = now
        earlier = seen[source.name].earlier
        # Under other settings its old rows are taken back.
        is_reread = earlier and any(way.gives_other_rows(seen[source.name].way.settings) for way in earlier.readings)
        if not is_reread and (lost := len(set(before.split()) - set(now.split()))):
            remark = (
                f"{lost:,} questions of the last export of that name are gone, reworded or no longer marked. "
                "Their answers stay, beside those under any new wording. To remove them, delete the earlier export, "
                "and backfill the course from all that are left. If it is another quiz, give it a name of its own"
            )
            yield source.name, remark


def remembered(
    known: SourceRecord, file: LogFile, seen: Seen | None, run: int, *, in_part: bool, is_whole: bool
) -> SourceRecord:
    """A source's entry in `sources` after this run.

    A source that was read only in part is still to be read by a night, and keeps its earlier readings.
    """
    if not in_part:
        start = delta_tables.commit_digest(file, file.size) if file.kind == "delta" else known.start
        known = replace(known, size=file.size, modified=file.modified, start=start, in_step=True)
        known = replace(known, is_replaced=None) if is_whole else known
    elif known.size < 0 or (known.in_step and known.size != file.size):
        known = replace(known, in_step=False)
    if not seen:
        return known
    last = seen.earlier if seen.earlier and seen.earlier.shape else None
    set_in = last.set_in if last and last.readings[-1].settings == seen.way.settings else run
    ways = (seen.earlier or known).readings if in_part else ()
    others = [way._replace(until=way.until or run) for way in ways if way._replace(until=None) != seen.way]
    known = replace(known, readings=(*others, seen.way), shape=seen.file_digests.shape, set_in=set_in)
    if file.kind != "file":
        return known
    if seen.original:
        known = replace(known, arrived_in=seen.original.arrived_in, copy_of=seen.original.rank[1])
    elif seen.is_report and known.content not in (None, seen.file_digests.content):
        known = replace(known, arrived_in=run, copy_of=None)
    return replace(known, start=seen.file_digests.start, content=seen.file_digests.content)


def found_in(source: Source) -> Settings | None:
    """The settings that a source's values, and not its header alone, have decided."""
    chosen, given = source.reader.chosen(), settings_of(source.config)
    keys = chosen if isinstance(source.reader, Wide) else chosen.keys() & {DATE_ORDER}
    return {key: chosen[key] for key in keys if key in READING and chosen[key] != given.get(key)} or None


def _is_read_otherwise(source: Source, way: PastReading) -> bool:
    """Whether the source gives other rows now than when it was read in this `way`.

    Besides new settings, a file that has grown can show that its dates or its columns are not what they were taken for.
    """
    now = found_in(source)
    return way.gives_other_rows(settings_of(source.config)) or bool(way.found and now and way.found != now)


def _listed(values: Mapping[str, Any], keys: Sequence[str]) -> str:
    return " and ".join(f"{key}={'null' if values[key] is None else values[key]}" for key in keys)


def _planned(
    access: Access, part: Part, config: Config, plan: Plan, reader_of: Callable[[FileSample, Config], Reader | None]
) -> list[Source]:
    """The sources that read a part with these settings.

    There are none if the file does not fit the settings, since what it now holds was then never read with them.
    """

    def choose(name: str, sample: FileSample) -> tuple[Reader | None, Config]:
        try:
            return reader_of(sample.read_as(config.input), config), config
        except InputError:
            return None, config

    try:
        sources = make_plan(access, [part], choose, config, plan.facts).sources
    except Unsure:
        return []
    # Spark's own reader of lines would not stop short.
    return [
        replace(one, route=Route.STREAM) if one.route == Route.LINES and part.file.cut_at else one for one in sources
    ]
