"""Reading and updating the table `sources`, which remembers each log file and how it was read."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.cleaning.delivered import Files
from pipeline.cleaning.ordering import Ordering
from pipeline.config import Config, values_in
from pipeline.core.progress import log
from pipeline.legacy.warehouses import LikelyReadings
from pipeline.reading import pseudonyms
from pipeline.reading.erased import Erased
from pipeline.reading.files.delta_tables import Extent
from pipeline.reading.files.log_file import FRAME, LogFile
from pipeline.reading.formats.wide.reader import is_report
from pipeline.reading.logs import Reading
from pipeline.reading.memory import ZONE, Memory, SourceRecord
from pipeline.warehouse.maintenance import erasure
from pipeline.warehouse.store import Run
from pipeline.warehouse.tables import TABLES
from pipeline.workflows.steps.draft import Draft

# Each run has a range of this many arrival numbers, so a later run's rows always count as arriving later.
ARRIVALS_A_RUN = 1 << 32


def memory_of(draft: Draft, files: Sequence[LogFile], config: Config) -> Memory:
    """What the warehouse remembers of earlier files, as it bears on these."""
    rows = draft.warehouse.read("sources", draft.files["sources"]).to_pylist()
    erased = Erased(set(draft.frame("erased").digest), pseudonyms.pseudonym_key(config))
    stored = {row["source"] for row in rows}
    names = erasure.stored_names([file.name for file in files], stored, erased)
    new_folders = {name.rpartition("/")[0] for name in names if names[name] != name and names[name] not in stored}
    if any(map(erased.is_named_in, new_folders)):
        log.warning("Warning: a folder of logs is named like an erased learner, so its settings are not remembered.")
    names |= _moved_tables([file for file in files if file.kind == "delta"], names, rows)
    names |= {file.name: f"{FRAME} {file.size:08x}" for file in files if file.name == FRAME}
    given = set(names.values())
    guesses = LikelyReadings(draft.earlier_runs)
    # A new file may be a copy of an old one, or the next of its feed.
    sizes, last = {file.size for file in files}, {row["source"].rpartition("/")[0]: row["source"] for row in rows}
    given |= set(last.values())
    known = [
        replace(SourceRecord.of(row), readings=guesses.of(row))
        if row["readings"] is None and (row["source"] in given or row["size"] in sizes)
        else SourceRecord.of(row)
        for row in rows
    ]
    return Memory(known, names, draft.number, _zone_given_in(draft.earlier_runs))


def files_of(reading: Reading, memory: Memory, ordering: Ordering, run: int) -> Files:
    """What cleaning needs to know of the files that are read. Their rows count as arriving with `run`."""
    entries = reading.entries
    starts = {known.start for known in entries.values() if known.start}
    reports = {one.name for one in reading.sources if is_report(one.reader)}

    def is_again(name: str, known: SourceRecord) -> bool:
        if name in reports and (own := memory.of(name)) and own.content not in (None, known.content):
            return False  # It was exported anew, and says how things stand.
        # A backfill's own earlier steps do not count, or it would go on otherwise after a kill.
        return name in reading.earlier and max(known.size, reading.earlier[name].size) >= 0

    def is_whole(name: str, known: SourceRecord) -> bool:
        earlier = memory.of(name)
        is_same = earlier and earlier.start and earlier.start == known.start
        is_rotated = earlier and not is_same and earlier.start in starts
        if name in reading.extents:
            return reading.extents[name] == Extent.WHOLE
        return bool((is_same or is_rotated) and known.in_step)

    moved = [
        earlier.source
        for name, earlier in reading.earlier.items()
        if not memory.of(name) and earlier.content == entries[name].content and _has_left(earlier.source)
    ]
    # A table's new rows are held to what its earlier ones had.
    ordering += Ordering({name: known.ordered_by for name, known in entries.items() if known.ordered_by})
    return Files(
        ordering,
        numbers={name: known.number for name, known in entries.items()},
        names={known.number: known.source for known in [*memory.sources, *entries.values()]},
        first_arrival=run * ARRIVALS_A_RUN,
        extents={entries[name].number: extent for name, extent in reading.extents.items()},
        again=frozenset(known.number for name, known in entries.items() if is_again(name, known)),
        whole=[name for name, known in entries.items() if is_whole(name, known)] + moved,
        in_part=reading.in_part,
        misread_before={
            (one.number, one.withdrawal): (one.until or run) * ARRIVALS_A_RUN
            for one in reading.sources
            if one.withdrawal and one.withdrawal > 0
        },
        successors={} if reading.in_part else _successors(reading, memory, ordering.spans),
        rewritten=frozenset(name for name, known in reading.earlier.items() if known.start != entries[name].start),
    )


def _successors(reading: Reading, memory: Memory, timed: Collection[str]) -> dict[int, str]:
    """For each earlier file's number, the name of the file tonight that continues it.

    A file continues the earlier ones that began as it does, and otherwise the one that had its name.
    """
    names = [one.name for one in reading.sources if one.file.kind == "file" and one.name in timed and one.name != FRAME]
    by_start = {start: name for name in names if (start := reading.entries[name].start)}
    found = {known.number: name for name in names if (known := memory.of(name))}
    for known in memory.sources:
        name = by_start.get(known.start or "")
        if name and (known.number <= reading.entries[name].number or known is reading.earlier.get(name)):
            found[known.number] = name
    return found


def with_sources(
    draft: Draft, reading: Reading, memory: Memory, ordering: Ordering, replaced: Collection[int]
) -> Draft:
    """Record the files in `sources`. `replaced` has the sources whose events a backfill has changed or removed."""
    tables = {source.name for source in reading.sources if source.file.kind != "file" and source.name != FRAME}
    entries = [
        replace(known, ordered_by=ordering.by_source.get(name)) if name in tables else known
        for name, known in reading.entries.items()
    ]
    if not entries:
        return draft
    if reading.in_part:
        # If such a file is put back as a night last saw it, the stored rows are no longer those that it gave.
        files = [one.file for one in reading.sources if one.file.kind == "file"]
        changed = {known.number for file in files if (known := memory.of(file.name)) and not memory.has_read(file)}
        entries = [replace(known, modified=-1) if known.number in changed else known for known in entries]
    # Earlier steps of this backfill have marked some already.
    stored = draft.warehouse.read("sources", draft.files["sources"])
    marked = {*replaced, *stored["number"].filter(stored["is_replaced"]).to_pylist()} - {one.number for one in entries}
    # A later export that begins as a marked one does has its rows too.
    starts = {known.start for known in memory.sources if known.number in marked & set(replaced) and known.start}
    marked |= {known.number for known in memory.sources if known.start in starts} - {one.number for one in entries}
    entries += [replace(known, is_replaced=True) for known in memory.sources if known.number in marked]
    rows = [known.row for known in memory.with_sources(entries).sources]
    draft = draft.noting(files_read=len(reading.entries))
    return draft.with_rows("sources", pd.DataFrame(rows, columns=list(TABLES["sources"].columns), dtype=object))


def _zone_given_in(runs: Sequence[Run]) -> int:
    """The last run that changed the time zone without reading a file, and so for every feed; or 0."""
    number = len(runs)
    while number > 1 and runs[number - 2]["format_version"] >= 4:
        details = json.loads(runs[number - 1]["details"])
        zones = {values_in(json.loads(run["config"]), [ZONE])[ZONE] for run in runs[number - 2 : number]}
        if len(zones) > 1 and not any(map(details.get, ["files_read", "zone_is_of_feed", "restored_run"])):
            return number
        number = details.get("restored_run", number - 1)
    return 0


def _moved_tables(
    tables: Sequence[LogFile], names: Mapping[str, str], rows: Sequence[Mapping[str, Any]]
) -> dict[str, str]:
    """What `sources` calls each table that has left its folder on this machine. A table is known by its id."""
    known = {row["source"] for row in rows}
    by_id = {row["modified"]: row["source"] for row in rows}
    moved = {}
    for table in (table for table in tables if names[table.name] not in known and table.modified in by_id):
        if _has_left(name := by_id[table.modified]):
            moved[table.name] = name
        else:
            log.warning(
                "Warning: %s is a copy of %s, whose rows stay until a backfill replaces them.", table.name, name
            )
    return moved


def _has_left(name: str) -> bool:
    return name.startswith("/") and not Path(name).exists()
