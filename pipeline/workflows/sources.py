"""The table `sources`, as the memory that files are read with."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from pipeline.cleaning.delivered import Files
from pipeline.cleaning.ordering import Ordering
from pipeline.config import Config, values_in
from pipeline.ingest import privacy
from pipeline.ingest.erased import Erased
from pipeline.ingest.memory import READING, Earlier, Known, Memory, Settings, unusual
from pipeline.ingest.reading import Reading
from pipeline.ingest.sources.files import FRAME, LogFile
from pipeline.warehouse import erasure
from pipeline.warehouse.store import Run
from pipeline.warehouse.tables import TABLES
from pipeline.workflows.draft import Draft

ARRIVALS_A_RUN = 1 << 32


def memory_of(draft: Draft, files: Sequence[LogFile], config: Config) -> Memory:
    """As it bears on these files."""
    rows = draft.warehouse.read("sources", draft.files["sources"]).to_pylist()
    erased = Erased(set(draft.frame("erased").digest), privacy.pseudonym_key(config))
    names = erasure.stored_names([file.name for file in files], {row["source"] for row in rows}, erased)
    given, guesses = set(names.values()), _Guesses(draft.earlier_runs)
    known = [
        replace(Known.of(row), readings=guesses.of(row))
        if row["readings"] is None and row["source"] in given
        else Known.of(row)
        for row in rows
    ]
    return Memory(known, names)


def files_of(reading: Reading, memory: Memory, ordering: Ordering, run: int) -> Files:
    """`run` is the one that these rows count as arriving with."""
    entries = reading.entries
    # A table's new rows are held to what its earlier ones had.
    ordering += Ordering({name: known.ordered_by for name, known in entries.items() if known.ordered_by})
    return Files(
        ordering,
        numbers={name: known.number for name, known in entries.items()},
        names={known.number: known.source for known in [*memory.sources, *entries.values()]},
        first_arrival=run * ARRIVALS_A_RUN,
        extents={entries[name].number: extent for name, extent in reading.extents.items()},
        # A backfill's own earlier steps do not count, or it would go on otherwise after a kill.
        again=frozenset(known.number for name, known in entries.items() if memory.of(name) and known.size >= 0),
    )


def with_sources(draft: Draft, reading: Reading, memory: Memory, ordering: Ordering) -> Draft:
    tables = {source.name for source in reading.sources if source.file.kind != "file" and source.name != FRAME}
    entries = [
        replace(known, ordered_by=ordering.by_source.get(name)) if name in tables else known
        for name, known in reading.entries.items()
    ]
    rows = [known.row for known in memory.with_sources(entries).sources]
    return draft.with_rows("sources", pd.DataFrame(rows, columns=list(TABLES["sources"].columns), dtype=object))


class _Guesses:
    """Before format 4 only runs recorded their settings, so a file may have been read with those of any of them."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs: list[tuple[range, Settings]] = []
        self._settings: list[Settings] = []
        count = 0 if runs and runs[0]["format_version"] == 3 else None
        for run in (run for run in runs if run["format_version"] < 4):
            before, count = count, json.loads(run["details"]).get("rows", {}).get("sources")
            if not run["rows_read"]:
                continue
            settings = unusual(values_in(json.loads(run["config"]), READING))
            self._settings = [*(other for other in self._settings if other != settings), settings]
            if before is not None and count:
                self._runs.append((range(before, count), settings))

    def of(self, row: Mapping[str, int]) -> tuple[Earlier, ...]:
        """The last is the likeliest: that of the run that first listed the file, or else of the last to read any."""
        first = [settings for numbers, settings in self._runs if row["number"] in numbers][-1:]
        every = [*(settings for settings in self._settings if settings not in first), *first]
        return tuple(Earlier(settings, max(row["size"], 0) or None) for settings in every)
