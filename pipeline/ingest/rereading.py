"""A source that has been read before: which part of it to read now, and which of its stored rows to take back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest.access import Access
from pipeline.ingest.likeness import Likeness
from pipeline.ingest.memory import CORRECTING, DEFAULTS, READING, Earlier, Known, Memory, Settings, settings_of
from pipeline.ingest.plan import Route, Source, weight
from pipeline.ingest.planning import Part, Plan, make_plan
from pipeline.ingest.readers import reader_for
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.tables import TableReader
from pipeline.ingest.sources import lakes
from pipeline.ingest.sources.files import LogFile
from pipeline.ingest.sources.lakes import Changes, Extent
from pipeline.ingest.sources.samples import Sample

WATERMARK, DATE_ORDER = "input.new_rows_column", "input.date_order"


class Seen(NamedTuple):
    """How a source is read now, and what was known of it."""

    way: Earlier
    likeness: Likeness
    earlier: Known | None
    original: Known | None  # of a new file that is a copy


def new_rows(access: Access, table: LogFile, config: Config, memory: Memory, *, in_part: bool) -> LogFile:
    """Of a catalog's table. The highest value of another column says nothing of which rows are new."""
    known, config = memory.of(table.name), memory.config_for(table.name, config)
    is_marked = known and any(
        way.settings.get(WATERMARK) == config.input.new_rows_column for way in known.readings[-1:]
    )
    return access.narrowed(table, known.file if known and is_marked and not in_part else None, config)


def changes(table: LogFile, config: Config, memory: Memory, *, in_part: bool) -> Changes:
    """Of a Delta table: what its commits have added and removed, or else all that it holds."""
    known = memory.of(table.name)
    if in_part or not known or known.size < 0:
        return Changes(lakes.snapshot(table), extent=Extent.PART if in_part else Extent.WHOLE)
    if known.modified != table.modified:
        warning = (
            f"{table.name} is another table than when it was last read. The rows that only the earlier table had "
            "are still in the warehouse: `learntrace backfill` removes them."
        )
        return Changes(lakes.snapshot(table), extent=Extent.SUCCESSOR, warnings=[warning])
    settings = settings_of(memory.config_for(table.name, config))
    # A table that is restored from a backup goes on with other commits under the same numbers.
    has_its_past = known.start in (None, lakes.commit_digest(table, known.size))
    committed = lakes.committed(table, known.size) if has_its_past else None
    if committed and known.in_step and not any(way.gives_other_rows(settings) for way in known.readings):
        return committed
    whole = Changes(lakes.snapshot(table), extent=Extent.WHOLE)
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
            settings = DEFAULTS | way.settings | ({DATE_ORDER: way.date_order} if way.date_order else {})
            part = Part(file, source.name, source.arrival, 2 * number + (source.withdrawal is None))
            parts = [part] * _is_read_otherwise(source, way)
            is_text = source.route not in (Route.PARQUET, Route.FRAME) and not source.reader.is_one_document
            if way.open_at and way.open_at < weight(file) and is_text and not in_part:
                parts.append(part._replace(file=replace(file, cut_at=way.open_at), withdrawal=-number))
            withdrawn += [
                found for part in parts for found in _planned(access, part, source.config.changed(settings), plan)
            ]
    return withdrawn


def remarks(source: Source, seen: Seen, command: Config, *, in_part: bool) -> list[str]:
    """Where its settings are not the command's, or not those that it was last read with."""
    found, known = [], seen.earlier
    if recalled := {key: value for key, value in seen.way.settings.items() if not command.gives(key)}:
        found.append(
            f"it is read with {_listed(recalled)}, which the warehouse remembers. Give another value to change that"
        )
    if not known or not known.readings:
        return found
    if known.readings[-1].gives_other_rows(seen.way.settings):
        now, then = DEFAULTS | seen.way.settings, DEFAULTS | known.readings[-1].settings
        keys = [key for key in READING if now[key] != then[key] and key != CORRECTING]
        new, old = (_listed({key: values[key] for key in keys}) for values in (now, then))
        found.append(f"it is now read with {new}, and its rows take the place of any that were read with {old}")
    elif not known.shape and any(way.gives_other_rows(seen.way.settings) for way in known.readings):
        found.append(
            "an earlier release read it, in runs whose settings differed and were not recorded for each file. "
            "If it is now read wrongly, give its settings and backfill it"
        )
    if known.is_replaced and source.file.kind != "delta" and not in_part:
        found.append("a backfill from other logs has replaced some of its rows, and they now come back with it")
    return found


def remembered(known: Known, file: LogFile, seen: Seen | None, *, in_part: bool) -> Known:
    """A source that was read only in part is still to be read by a night, and keeps its earlier readings."""
    if not in_part:
        start = lakes.commit_digest(file, file.size) if file.kind == "delta" else known.start
        known = replace(known, size=file.size, modified=file.modified, start=start, in_step=True, is_replaced=None)
    elif known.size < 0 or (known.in_step and known.size != file.size):
        known = replace(known, in_step=False)
    if not seen:
        return known
    others = [way for way in known.readings if in_part and way != seen.way]
    known = replace(known, readings=(*others, seen.way), shape=seen.likeness.shape)
    if file.kind != "file":
        return known
    copy_of = seen.original.rank[0] if seen.original else known.copy_of
    return replace(known, start=seen.likeness.start, content=seen.likeness.content, copy_of=copy_of)


def date_order(source: Source) -> str | None:
    day_first = source.reader.spelling.day_first if isinstance(source.reader, TableReader) else None
    return None if day_first is None else "dmy" if day_first else "mdy"


def _is_read_otherwise(source: Source, way: Earlier) -> bool:
    """A file that has grown can also show that its dates have another order than it was taken to have."""
    has_other_dates = bool(way.date_order) and date_order(source) not in (None, way.date_order)
    return way.gives_other_rows(settings_of(source.config)) or has_other_dates


def _listed(settings: Settings) -> str:
    return " and ".join(f"{key}={'null' if value is None else value}" for key, value in settings.items())


def _planned(access: Access, part: Part, config: Config, plan: Plan) -> list[Source]:
    """None if the file does not fit these settings, so that what it now holds was never read with them."""

    def choose(name: str, sample: Sample) -> tuple[Reader | None, Config]:
        try:
            return reader_for(sample, config), config
        except InputError:
            return None, config

    # Spark's own reader of lines would not stop short.
    return [
        replace(source, route=Route.STREAM) if source.route == Route.LINES and part.file.cut_at else source
        for source in make_plan(access, [part], choose, config, plan.facts).sources
    ]
