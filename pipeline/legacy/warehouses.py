"""What has to be inferred of a warehouse of an earlier format, because its runs did not record it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pyarrow.fs import FileInfo

from pipeline.config import values_in
from pipeline.errors import Damaged
from pipeline.reading.memory import READING, PastReading, Settings, unusual
from pipeline.warehouse.storage.datafiles import DataFile, run_of
from pipeline.warehouse.store import FROM_BACKUP, Run, Warehouse
from pipeline.warehouse.tables import TABLES


def likely_settings(runs: Sequence[Run], keys: Sequence[str], default_kept_runs: int) -> dict[str, Any]:
    """The settings in force. Before format 4, a run recorded just what its command was given."""
    keep_runs = "upkeep.keep_runs"
    last_read = next((run for run in reversed(runs) if run["rows_read"]), runs[-1])
    recorded = values_in(json.loads(last_read["config"]), keys)
    if recorded[keep_runs] is None:  # It may have been left out just that once, so the safer of the two holds.
        given = (values_in(json.loads(run["config"]), [keep_runs])[keep_runs] for run in reversed(runs))
        kept = next(filter(None, given), 0)
        if kept == "all" or (kept > default_kept_runs and runs[0]["format_version"] >= 3):
            recorded[keep_runs] = kept
    return recorded


class LikelyReadings:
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
                # A backfill that met no new file was most likely a correction of those that were known.
                is_correction = run["command"] == "backfill" and before == count
                is_later_step = json.loads(run["details"]).get("backfill", {}).get("step", 1) > 1
                numbers = range(0 if is_correction and not is_later_step else before, count)
                self._runs.append((numbers, settings))

    def of(self, row: Mapping[str, int]) -> tuple[PastReading, ...]:
        """The ways in which this row of `sources` may have been read, with the likeliest last.

        That is the way of the run that listed or corrected the file, or else of the last run to read any.
        """
        first = [settings for numbers, settings in self._runs if row["number"] in numbers][-1:]
        every = [*(settings for settings in self._settings if settings not in first), *first]
        return tuple(PastReading(settings, max(row["size"], 0) or None) for settings in every)


def unrecorded_run(warehouse: Warehouse, runs: Sequence[Run], pending: int | None) -> DataFile | None:
    """The file for `runs` of an interrupted run before format 3, which left no mark but wrote that file first."""
    number = len(runs) + 1
    if pending == number or (runs and runs[-1]["format_version"] >= 3):
        return None
    later = {
        path: entry.size
        for entry in warehouse.files_under("runs")
        if (run_of(path := entry.path.removeprefix("runs/")) or 0) >= number and path.endswith(".parquet")
    }
    if not later:
        return None
    staged = DataFile(max(later), later[max(later)], number)
    is_earlier = staged.run == number and warehouse.runs([staged])[-1]["format_version"] < 3
    has_lost_logs = not warehouse.delta("events") and (warehouse.last_validation() or {}).get("passed")
    if not is_earlier or has_lost_logs:
        raise Damaged(f"runs/_delta_log lacks run {staged.run}, which has files. {FROM_BACKUP}")
    return staged


def retired_files(warehouse: Warehouse, runs: Sequence[Run], kept: Sequence[Run]) -> list[FileInfo]:
    """The files of internal tables that an earlier release had, once no kept run names them."""

    def named(some: Sequence[Run]) -> set[str]:
        return {table for run in some for table in json.loads(run["table_versions"])}

    earlier = [run for run in runs if run["format_version"] < 3][-1:]
    retired = named(earlier) - named(kept) - set(TABLES)
    return [entry for table in sorted(retired) for entry in warehouse.files_under(f"internal/{table}")]
