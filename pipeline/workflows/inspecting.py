"""Read logs without a warehouse, to see what a run would make of them."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest.batch import Batch, History, clean_batch
from pipeline.ingest.files import find_files
from pipeline.ingest.reading import Reading, read_files
from pipeline.ingest.sessions import SORT_KEY
from pipeline.spark.session import get_spark

EXAMPLES = 5


def read_alone(spark: SparkSession, paths: Sequence[str], config: Config, caches: ExitStack) -> tuple[Reading, Batch]:
    files = find_files(spark, paths)
    reading = read_files(spark, files, config)
    if reading.parsed is None:
        raise InputError(f"{', '.join(paths)}: there are no rows to read. Check the path.")
    numbers = {file.name: number for number, file in enumerate(files)}
    return reading, clean_batch(reading.parsed, numbers, History(), config, caches)


def inspect(paths: Sequence[str], config: Config) -> dict[str, Any]:
    """It goes on however many rows are rejected, since that is when it is needed."""
    with ExitStack() as caches:
        reading, batch = read_alone(
            get_spark(config.spark), paths, config.changed({"clean.max_reject_share": 1}), caches
        )
        kinds = batch.events.groupBy("kind").agg(F.count("*"), F.sum("correct")).collect()
        first = batch.events.orderBy("learner_id", *SORT_KEY).limit(EXAMPLES)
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
