"""A source that has been read before: which part of it to read now, and which of its stored rows to take back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest.access import Access
from pipeline.ingest.memory import CORRECTING, DEFAULTS, Earlier, Known, Memory, settings_of
from pipeline.ingest.plan import Route, Source
from pipeline.ingest.planning import Part, Plan, make_plan
from pipeline.ingest.readers import reader_for
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.sources import lakes
from pipeline.ingest.sources.files import LogFile
from pipeline.ingest.sources.lakes import Changes, Extent
from pipeline.ingest.sources.samples import Sample

WATERMARK = "input.new_rows_column"


class Seen(NamedTuple):
    """How a source is read now."""

    way: Earlier
    shape: str
    start: str | None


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
    committed = lakes.committed(table, known.size)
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


def as_before(
    access: Access, plan: Plan, readings: Mapping[str, Sequence[Earlier]], *, in_part: bool
) -> tuple[list[Source], list[tuple[str, str]]]:
    """The sources whose rows are taken back, unless they come again: each file as it was read before.

    That was with other settings, or up to the middle of a line. Also returns remarks, each with its source's name.
    """
    withdrawn, remarks = [], []
    for source in plan.sources:
        for number, way in enumerate(readings[source.name], 1):
            earlier = replace(source, withdrawal=2 * number + (source.withdrawal is None))
            if way.gives_other_rows(settings_of(source.config)):
                config = source.config.changed(DEFAULTS | way.settings)
                if not (found := _planned(access, earlier, config, plan)):
                    continue
                withdrawn.append(earlier := found)
                remarks.append((source.name, _as_changed(source.config, config)))
            has_lines = earlier.route in (Route.LINES, Route.STREAM)
            if way.open_at and way.open_at < source.file.size and has_lines and not in_part:
                start = replace(source.file, size=way.open_at)
                withdrawn.append(replace(earlier, file=start, route=Route.STREAM, withdrawal=-number))
    return withdrawn, remarks


def remembered(known: Known, file: LogFile, seen: Seen | None, *, in_part: bool) -> Known:
    """A source that was read only in part is still to be read by a night, and keeps its earlier readings."""
    if not in_part:
        known = replace(known, size=file.size, modified=file.modified, in_step=True)
    elif known.size < 0 or (known.in_step and known.size != file.size):
        known = replace(known, in_step=False)
    if not seen:
        return known
    others = [way for way in known.readings if in_part and way != seen.way]
    return replace(known, readings=(*others, seen.way), shape=seen.shape, start=seen.start)


def as_remembered(config: Config, commands: Config) -> str | None:
    found = config is not commands and _differences(config, commands)
    return f"it is read with {found}, as before. Give another value to change that" if found else None


def _as_changed(config: Config, earlier: Config) -> str:
    now, then = (_differences(*pair, but=CORRECTING) for pair in [(config, earlier), (earlier, config)])
    return f"it is now read with {now}, and its rows take the place of any that were read with {then}"


def _differences(config: Config, other: Config, but: str = "") -> str:
    ours, theirs = DEFAULTS | settings_of(config), DEFAULTS | settings_of(other)
    changed = {key: "null" if value is None else value for key, value in ours.items() if value != theirs[key]}
    return " and ".join(f"{key}={value}" for key, value in changed.items() if key != but)


def _planned(access: Access, source: Source, config: Config, plan: Plan) -> Source | None:
    """None if the file does not fit these settings, so that what it now holds was never read with them."""

    def choose(name: str, sample: Sample) -> tuple[Reader | None, Config]:
        try:
            return reader_for(sample, config), config
        except InputError:
            return None, config

    part = Part(source.file, source.name, source.arrival, source.withdrawal)
    return next(iter(make_plan(access, [part], choose, config, plan.facts).sources), None)
