"""Read logs without a warehouse, to see what a run would make of them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.buckets.arrivals import Arrivals
from pipeline.cleaning.batch import Files, History, clean_batch
from pipeline.cleaning.outcomes import Examples, Outcomes, require_few_rejects
from pipeline.cleaning.sessions import NO_ENDS, sessionize
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.events import EVENTS, SORT_KEY
from pipeline.ingest.files import find_files
from pipeline.ingest.reading import Reading, read_files
from pipeline.spark import tasks
from pipeline.spark.parcels import Delivery, Parcel, of_sums, undealt
from pipeline.spark.session import get_spark
from pipeline.warehouse.layout import buckets_for
from pipeline.warehouse.tables import TABLES
from pipeline.workflows import arrivals

EXAMPLES = 5


@dataclass(frozen=True)
class Cleaned:
    events: DataFrame
    rejects: DataFrame
    outcomes: Outcomes


def read_alone(spark: SparkSession, paths: Sequence[str], config: Config, caches: ExitStack) -> tuple[Reading, Cleaned]:
    """As a first run would. The frames are valid until `caches` closes."""
    found = find_files(spark, paths)
    reading = read_files(spark, found, config)
    if reading.rows is None:
        raise InputError(f"{', '.join(paths)}: there are no rows to read. Check the path.")
    dealt = arrivals.deal(reading.rows, reading.parse, 1, caches)
    files = Files(dealt.survey.ordering, {file.name: number for number, file in enumerate(found)})

    def each_bucket(delivery: Delivery) -> list[Parcel]:
        arrived = Arrivals.of(delivery)
        history = History(voided=arrived.voids["event_id"], taken=arrived.taken)
        batch = clean_batch(arrived.rows, files, history, config)
        return [
            undealt("events", sessionize(batch.events, NO_ENDS, config.sessions)),
            undealt("rejects", batch.rejects),
            of_sums(delivery.number, {"outcomes": batch.outcomes, "examples": Examples.of(batch.rejects)}),
        ]

    buckets = buckets_for(dealt.survey.dealt, config)
    cleaned = tasks.kept(tasks.delivered(arrivals.with_taken_ids(dealt), buckets, each_bucket), caches)
    counts = tasks.total(cleaned, buckets)
    outcomes = dealt.survey.passed_over + counts["outcomes"]
    require_few_rejects(outcomes, counts["examples"], config)
    rejects = tasks.as_rows(cleaned, "rejects", TABLES["rejects"].schema)
    return reading, Cleaned(tasks.as_rows(cleaned, "events", EVENTS), rejects, outcomes)


def inspect(paths: Sequence[str], config: Config) -> dict[str, Any]:
    """It goes on however many rows are rejected, since that is when it is needed."""
    with ExitStack() as caches:
        reading, batch = read_alone(
            get_spark(config.spark), paths, config.changed({"clean.max_reject_share": 1}), caches
        )
        kinds = batch.events.groupBy("kind").agg(F.count("*"), F.sum("correct")).collect()
        first = batch.events.drop("position", "session_id", "score").orderBy("learner_id", *SORT_KEY).limit(EXAMPLES)
        events = first.withColumn("timestamp", F.concat(F.col("timestamp").cast("string"), F.lit("Z"))).collect()
        rejects = batch.rejects.select("source", "reason", F.left("raw", F.lit(200)).alias("raw")).head(EXAMPLES)
    formats: dict[str, dict[str, Any]] = {}
    for reader, files in reading.readers.items():
        described = {"format": reader.name, "columns": reader.mapping()}
        formats.setdefault(repr(described), described | {"files": []})["files"] += [file.name for file in files]
    return {
        "formats": list(formats.values()),
        "outcomes": vars(batch.outcomes),
        "kinds": {kind: count for kind, count, _ in sorted(kinds)},
        "correct_answers": sum(right or 0 for _, _, right in kinds),
        "events": [row.asDict() for row in events],
        "rejects": [row.asDict() for row in rejects],
    }
