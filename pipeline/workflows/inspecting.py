"""Read logs without a warehouse, to see what a run would make of them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from pipeline.buckets.arrivals import Arrivals
from pipeline.cleaning.batch import Batch, Files, History, clean_batch
from pipeline.cleaning.figures import Figures
from pipeline.cleaning.ordering import Ordering
from pipeline.cleaning.outcomes import Examples, Outcomes, require_few_rejects
from pipeline.cleaning.sessions import NO_ENDS, sessionize
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.events import EVENTS
from pipeline.ingest.parsing import require_maximum
from pipeline.ingest.plan import weight
from pipeline.ingest.reading import Reading, read_files
from pipeline.ingest.sources.listing import find_files
from pipeline.paths import shown
from pipeline.spark import tasks
from pipeline.spark.parcels import Delivery, Parcel, of_sums, undealt
from pipeline.spark.session import get_spark
from pipeline.warehouse.layout import buckets_for
from pipeline.warehouse.tables import TABLES
from pipeline.workflows import arrivals, misreads

# Up to this much, the logs are read before Spark would have started.
MOST_BYTES_HERE = 50_000_000


@dataclass(frozen=True)
class Cleaned:
    events: DataFrame
    rejects: DataFrame
    outcomes: Outcomes
    ordering: Ordering
    figures: Figures


def read_alone(
    spark: SparkSession, paths: Sequence[str | DataFrame], config: Config, caches: ExitStack
) -> tuple[Reading, Cleaned]:
    """As a first run would. The frames are valid until `caches` closes."""
    found = find_files(spark, paths)
    reading = read_files(spark, found, config)
    if reading.rows is None:
        raise _no_rows(paths)
    dealt = arrivals.deal(reading.rows, reading.parse, 1, config, caches)
    files = Files(dealt.survey.ordering, {file.name: number for number, file in enumerate(found)})

    def each_bucket(delivery: Delivery) -> list[Parcel]:
        arrived = Arrivals.of(delivery)
        history = History(voided=arrived.voids["event_id"], taken=arrived.taken)
        batch = clean_batch(arrived.rows, files, history, config)
        placed = sessionize(batch.events, NO_ENDS, config.sessions)
        counts = {
            "outcomes": batch.outcomes,
            "examples": Examples.of(batch.rejects),
            "figures": Figures.of(placed, batch.rejects),
        }
        return [
            undealt("events", placed),
            undealt("rejects", batch.rejects),
            of_sums(delivery.number, counts),
        ]

    buckets = buckets_for(dealt.survey.dealt, config)
    cleaned = tasks.kept(tasks.delivered(arrivals.for_shuffle(dealt, buckets), buckets, each_bucket), caches)
    counts = tasks.total(cleaned, buckets)
    outcomes = dealt.survey.passed_over + counts["outcomes"]
    require_few_rejects(outcomes, counts["examples"], config)
    rejects = tasks.as_rows(cleaned, "rejects", TABLES["rejects"].schema)
    events = tasks.as_rows(cleaned, "events", EVENTS)
    return reading, Cleaned(events, rejects, outcomes, files.ordering, counts["figures"])


def read_here(paths: Sequence[str], config: Config) -> tuple[Reading, Ordering, Batch]:
    """The same for files on this machine, without Spark, and with all learners in one bucket."""
    found = find_files(None, paths)
    reading = read_files(None, found, config)
    if not reading.sources:
        raise _no_rows(paths)
    parsed = reading.parsed_here(config)
    require_maximum(parsed)
    files = Files(Ordering.of(parsed), {file.name: number for number, file in enumerate(found)})
    batch = clean_batch(parsed, files, History(voided=parsed["voids"].drop_null()), config)
    require_few_rejects(batch.outcomes, Examples.of(batch.rejects), config)
    return reading, files.ordering, replace(batch, events=sessionize(batch.events, NO_ENDS, config.sessions))


def inspect(paths: Sequence[str], config: Config) -> dict[str, Any]:
    """It goes on however many rows are rejected, since that is when it is needed."""
    config = config.changed({"clean.max_reject_share": 1})
    if _are_small_and_here([*paths, *filter(None, [config.input.catalog])]):
        reading, ordering, batch = read_here(paths, config)
        outcomes, figures = batch.outcomes, Figures.of(batch.events, batch.rejects)
    else:
        with ExitStack() as caches:
            reading, cleaned = read_alone(get_spark(config.spark), paths, config, caches)
        outcomes, ordering, figures = cleaned.outcomes, cleaned.ordering, cleaned.figures
    found = misreads.of_cleaning(reading, outcomes, ordering, {item for _, item, _, _ in figures.items}, config)
    return {
        "formats": _formats(reading),
        "catalogs": [file.name for file in reading.catalogs],
        "outcomes": vars(outcomes),
        **figures.described(),
        "warnings": reading.warnings + found,
    }


def _no_rows(paths: Sequence[object]) -> InputError:
    return InputError(f"{shown(', '.join(map(str, paths)))}: there are no rows to read. Check the path.")


def _are_small_and_here(paths: Sequence[str]) -> bool:
    try:
        files = find_files(None, paths)
    except InputError:
        return False  # Spark may know the path.
    return all(file.kind == "file" and file.path for file in files) and sum(map(weight, files)) <= MOST_BYTES_HERE


def _formats(reading: Reading) -> list[dict[str, Any]]:
    formats: dict[str, dict[str, Any]] = {}
    for source in reading.sources:
        described = {"format": source.reader.name, "columns": source.reader.mapping(), "unused": source.reader.unused()}
        formats.setdefault(repr(described), described | {"files": {}})["files"][source.name] = None
    return [described | {"files": list(described["files"])} for described in formats.values()]
