"""Read logs without a warehouse, to see what a run would make of them, and to write settings that read them."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import yaml

from pipeline.cleaning.batch import Batch, Load
from pipeline.cleaning.figures import Figures
from pipeline.cleaning.ordering import Ordering
from pipeline.cleaning.outcomes import Examples, Outcomes, require_few_rejects
from pipeline.cleaning.sessions import NO_ENDS, sessionize
from pipeline.config import Config
from pipeline.core.events import EVENT_FIELDS
from pipeline.core.paths import shown
from pipeline.core.progress import log
from pipeline.engines.base import Engine, Partitions
from pipeline.engines.choice import Workload, engine_for
from pipeline.engines.local import LocalEngine
from pipeline.errors import InputError
from pipeline.models.protocol import Statistics
from pipeline.reading.asking import Settings, Unsure
from pipeline.reading.files.access import Access, Location
from pipeline.reading.formats.tabular import meanings
from pipeline.reading.logs import Reading, read_files
from pipeline.reading.memory import Memory
from pipeline.reading.sizes import unpacked_sizes
from pipeline.workflows.steps import dry_runs, misreads, partitioning, sources
from pipeline.workflows.steps.claims import StoredRows

# Up to this much, unpacked, on this machine, `inspect` needs no Spark, whatever else would call for it.
MOST_BYTES_HERE = 50_000_000


HEADING = "# Correct what is wrong here, and give this file to --config. docs/configuration.md explains each setting.\n"
# Tables with different questions can share one file of settings.
LISTS = ("input.questions", "input.ignore", "input.summary_rows", "input.leave_out")


class CleanedBucket(NamedTuple):
    """One bucket's cleaned rows, with each event in its track and session."""

    events: pa.Table
    rejects: pa.Table
    outcomes: Outcomes


@dataclass(frozen=True)
class Cleaned:
    batches: Partitions[CleanedBucket]  # one for each bucket
    outcomes: Outcomes
    ordering: Ordering
    figures: Figures


def read_alone(engine: Engine, paths: Sequence[Location], config: Config, caches: ExitStack) -> tuple[Reading, Cleaned]:
    """Read and clean logs as a first run would, with no warehouse. The batches are valid until `caches` closes."""
    reading = read_files(engine, engine.find(paths), config)
    if not reading.sources:
        raise _no_rows(paths)
    partitioned = partitioning.partition(partitioning.parsed_rows(engine, reading), 1, config, caches)
    load = Load(sources.files_of(reading, Memory(), partitioned.profile.ordering, run=1), config)

    def sessionized(batch: Batch) -> CleanedBucket:
        events = sessionize(batch.differences.after.select(EVENT_FIELDS.names), NO_ENDS, config.sessions)
        return CleanedBucket(events, batch.rejects, batch.outcomes)

    batches = dry_runs.batches(partitioned, load, StoredRows(engine)).map(sessionized).kept(caches)
    counts = batches.sum(_counts)
    outcomes = partitioned.profile.passed_over + counts["outcomes"]
    require_few_rejects(outcomes, counts["examples"], config)
    return reading, Cleaned(batches, outcomes, partitioned.profile.ordering, counts["figures"])


def inspect(paths: Sequence[str], config: Config) -> dict[str, Any]:
    """Describe how the logs are read. It goes on however many rows are rejected, since that is when it is needed."""
    config = config.changed({"clean.max_reject_share": 1})
    is_local = config.engine == "auto" and _are_small_and_here([*paths, *filter(None, [config.input.catalog])])
    with (
        nullcontext(LocalEngine()) if is_local else engine_for(Workload(paths), config) as engine,
        ExitStack() as caches,
    ):
        reading, cleaned = read_alone(engine, paths, config, caches)
    item_ids = {item for _, item, _, _ in cleaned.figures.items}
    return {
        "formats": _formats(reading),
        "catalogs": [file.name for file in reading.catalogs],
        "outcomes": vars(cleaned.outcomes),
        **cleaned.figures.described(),
        "warnings": reading.warnings
        + misreads.of_cleaning(reading, cleaned.outcomes, cleaned.ordering, item_ids, config)
        + misreads.of_repeats(cleaned.outcomes),
    }


def _counts(batch: CleanedBucket) -> Statistics:
    figures = Figures.of(batch.events, batch.rejects)
    return {"outcomes": batch.outcomes, "examples": Examples.of(batch.rejects), "figures": figures}


def _no_rows(paths: Sequence[object]) -> InputError:
    return InputError(f"{shown(', '.join(map(str, paths)))}: there are no rows to read. Check the path.")


def _are_small_and_here(paths: Sequence[str]) -> bool:
    try:
        files = Access().find(paths)
    except InputError:
        return False  # Spark may know the path.
    are_here = all(file.kind == "file" and file.path for file in files)
    return are_here and sum(unpacked_sizes(files).values()) <= MOST_BYTES_HERE


def _formats(reading: Reading) -> list[dict[str, Any]]:
    formats: dict[str, dict[str, Any]] = {}
    for source in reading.sources:
        described = {"format": source.reader.name, "columns": source.reader.mapping(), "unused": source.reader.unused()}
        described["settings"] = meanings.unusual(source.config.input) | source.reader.chosen()
        formats.setdefault(repr(described), described | {"files": {}})["files"][source.name] = None
    return [described | {"files": list(described["files"])} for described in formats.values()]


def inspect_and_write(paths: Sequence[str], config: Config, path: Path) -> dict[str, Any]:
    if path.exists():
        raise InputError(f"{path} is there already, and may hold your corrections. Give --write-config a new name.")
    try:
        found = inspect(paths, config)
    except Unsure as error:
        if error.settings:
            _write(path, config, error.settings)
        raise
    _write(path, config, _merged(found["formats"]))
    return found


def _merged(readings: Sequence[Mapping[str, Any]]) -> Settings:
    merged: Settings = {}
    first = readings[0]
    for reading in readings:
        settings = reading["settings"]
        for key in {*first["settings"], *settings}:
            if key in LISTS:
                merged[key] = list(dict.fromkeys([*merged.get(key, []), *settings.get(key, [])]))
            elif key == "input.date_order" and (key not in settings or merged.get(key, settings[key]) == settings[key]):
                merged |= {key: settings[key]} if key in settings else {}
            elif settings.get(key) == first["settings"].get(key):
                merged[key] = settings[key]
            else:
                raise _unalike(first, reading, key)
    for reading in readings:
        if set(reading["settings"].get("input.questions", [])) & set(merged.get("input.ignore", [])):
            raise _unalike(first, reading, "input.questions")
    return merged


def _unalike(one: Mapping[str, Any], other: Mapping[str, Any], key: str) -> InputError:
    return InputError(
        f"{one['files'][0]} and {other['files'][0]} are read with different values of {key}, so no one file of "
        "settings fits both. Inspect each kind of log by itself."
    )


def _write(path: Path, config: Config, settings: Settings) -> None:
    """Write the settings, with any others that the command has set for reading.

    Spark's are left out, since they may hold credentials.
    """
    full = config.changed(meanings.unusual(config.input) | settings)
    sections = full.model_dump(mode="json", exclude_defaults=True, include={"input", "clean", "limits", "privacy"})
    path.write_text(HEADING + yaml.safe_dump(sections, allow_unicode=True, sort_keys=False, width=1000), "utf-8")
    log.info("Wrote %s", path)
