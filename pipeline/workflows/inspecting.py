"""Read logs without a warehouse, to see what a run would make of them."""

from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from pipeline.cleaning.batch import Batch, Load
from pipeline.cleaning.figures import Figures
from pipeline.cleaning.ordering import Ordering
from pipeline.cleaning.outcomes import Examples, Outcomes, require_few_rejects
from pipeline.cleaning.sessions import NO_ENDS, sessionize
from pipeline.config import Config
from pipeline.engines.base import Engine, Partitions
from pipeline.engines.choice import Job, engine_for
from pipeline.engines.local import LocalEngine
from pipeline.errors import InputError
from pipeline.events import UNPLACED
from pipeline.ingest.access import Access, Location
from pipeline.ingest.memory import Memory
from pipeline.ingest.readers import meanings
from pipeline.ingest.reading import Reading, read_files
from pipeline.ingest.sizes import unpacked_sizes
from pipeline.models.protocol import Statistics
from pipeline.paths import shown
from pipeline.workflows import arrivals, misreads, sources, trials
from pipeline.workflows.claims import Stored

# Up to this much, unpacked, on this machine, `inspect` needs no Spark, whatever else would call for it.
MOST_BYTES_HERE = 50_000_000


class Placed(NamedTuple):
    events: pa.Table
    rejects: pa.Table
    outcomes: Outcomes


@dataclass(frozen=True)
class Cleaned:
    batches: Partitions[Placed]  # one for each bucket
    outcomes: Outcomes
    ordering: Ordering
    figures: Figures


def read_alone(engine: Engine, paths: Sequence[Location], config: Config, caches: ExitStack) -> tuple[Reading, Cleaned]:
    """As a first run would. The batches are valid until `caches` closes."""
    reading = read_files(engine, engine.find(paths), config)
    if not reading.sources:
        raise _no_rows(paths)
    dealt = arrivals.deal(arrivals.parsed_rows(engine, reading), 1, config, caches)
    load = Load(sources.files_of(reading, Memory(), dealt.survey.ordering, run=1), config)

    def placed(batch: Batch) -> Placed:
        events = sessionize(batch.differences.after.select(UNPLACED.names), NO_ENDS, config.sessions)
        return Placed(events, batch.rejects, batch.outcomes)

    batches = trials.batches(dealt, load, Stored(engine)).map(placed).kept(caches)
    counts = batches.sum(_counts)
    outcomes = dealt.survey.passed_over + counts["outcomes"]
    require_few_rejects(outcomes, counts["examples"], config)
    return reading, Cleaned(batches, outcomes, dealt.survey.ordering, counts["figures"])


def inspect(paths: Sequence[str], config: Config) -> dict[str, Any]:
    """It goes on however many rows are rejected, since that is when it is needed."""
    config = config.changed({"clean.max_reject_share": 1})
    is_local = config.engine == "auto" and _are_small_and_here([*paths, *filter(None, [config.input.catalog])])
    with nullcontext(LocalEngine()) if is_local else engine_for(Job(paths), config) as engine, ExitStack() as caches:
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


def _counts(batch: Placed) -> Statistics:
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
