"""Held-out prediction, beside a baseline that knows only how often each question is answered right."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.frames import cached
from pipeline.ingest.batch import clean_batch
from pipeline.ingest.files import find_files
from pipeline.ingest.readers import read_rows
from pipeline.ingest.sessions import sessionize
from pipeline.models import DEFAULT_MODEL, metrics
from pipeline.progress import log
from pipeline.spark.blocks import block_count, count_items
from pipeline.spark.fitting import fit_events
from pipeline.spark.session import get_spark
from pipeline.spark.tracing import traced
from pipeline.warehouse.tables import TABLES

BASELINE = "question-mean"
BASELINE_PSEUDO_ANSWERS = 2


def evaluate(train: Sequence[str], test: Sequence[str], config: Config, predictions: Path | None) -> dict[str, Any]:
    spark = get_spark(config.spark)
    with ExitStack() as caches:
        events = _read_events(spark, train, config, caches)
        if test:
            splits = [(events, _read_events(spark, test, config, caches))]
        else:
            fold = F.pmod(F.xxhash64("learner_id", F.lit(config.fit.seed)), F.lit(config.evaluate.folds))
            splits = [(events.where(fold != n), events.where(fold == n)) for n in range(config.evaluate.folds)]
        scored = reduce(DataFrame.unionByName, [_predict(*split, config, caches) for split in splits])
        model, baseline = (_tally(scored, column) for column in ("p_correct", "p_baseline"))
        if model.empty:
            raise InputError(f"{', '.join(test)}: no graded answer to predict. Check the `correct` column.")
        if predictions:
            _write_predictions(scored, predictions)
    return {
        "model": config.model or DEFAULT_MODEL,
        "answers": int(model.answers.sum()),
        **metrics.score(model),
        "baseline": {"model": BASELINE, **metrics.score(baseline)},
    }


def _read_events(spark: SparkSession, paths: Sequence[str], config: Config, caches: ExitStack) -> DataFrame:
    files = find_files(spark, paths)
    rows = read_rows(spark, files, config.input)
    if rows is None:
        raise InputError(f"{', '.join(paths)}: there are no rows to read. Check the path.")
    batch = clean_batch(rows, {file.name: number for number, file in enumerate(files)}, None, config, caches)
    log.info("Kept %s of %s rows", f"{batch.outcomes.kept:,}", f"{batch.outcomes.read:,}")
    return cached(sessionize(batch.events, None, config.sessions), caches)


def _predict(train: DataFrame, test: DataFrame, config: Config, caches: ExitStack) -> DataFrame:
    counts, test_counts = count_items(train), count_items(test)
    fitted = fit_events(train, counts, config).covering(test_counts)
    blocks = block_count(test, int(test_counts.uses.sum()), config.fit.block_events)
    tables = caches.enter_context(traced(test, fitted, blocks, {"predictions": TABLES["predictions"].schema}))

    overall = (counts.right.sum() + 1) / (counts.graded.sum() + 2)
    rate = (F.sum("correct") + BASELINE_PSEUDO_ANSWERS * overall) / (F.count("correct") + BASELINE_PSEUDO_ANSWERS)
    rates = train.groupBy("course_id", "item_id").agg(rate.alias("p_baseline"))
    rows = tables["predictions"].join(test.select("event_id", "order"), "event_id", "inner")
    return cached(rows.join(rates, ["course_id", "item_id"], "left").fillna({"p_baseline": overall}), caches)


def _tally(scored: DataFrame, column: str) -> pd.DataFrame:
    def tally_batches(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield from map(metrics.tally, batches)

    schema = ", ".join([f"{key} long" for key in metrics.TALLY_KEY] + [f"{name} double" for name in metrics.TALLY_SUMS])
    parts = scored.select("correct", F.col(column).alias("p_correct")).mapInPandas(tally_batches, schema)
    sums = parts.groupBy(*metrics.TALLY_KEY).agg(*(F.sum(name).alias(name) for name in metrics.TALLY_SUMS))
    return sums.toArrow().to_pandas()


def _write_predictions(scored: DataFrame, path: Path) -> None:
    order = F.coalesce("order", F.col("position") - 1).alias("order")
    rows = scored.where(F.col("correct").isNotNull()).orderBy("learner_id", "course_id", "position")
    rows = rows.select("learner_id", order, "item_id", "correct", "p_correct")
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows.columns)
        writer.writerows(map(_inert, row) for row in rows.toLocalIterator())


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running an id as a formula."""
    is_formula = isinstance(cell, str) and re.match(r"[=@\t\r]|[+-](?!\d+$)", cell)
    return f"'{cell}" if is_formula else cell
