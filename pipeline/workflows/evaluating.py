"""Held-out prediction, beside a baseline that only counts right and wrong answers."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models import DEFAULT_MODEL, em, metrics, model_class, next_visit, ties
from pipeline.models.blocks import in_order, pack
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.vocabulary import Vocabulary
from pipeline.progress import log
from pipeline.spark import blocks, tasks
from pipeline.spark.groups import by_track, count_items, group_count, map_groups
from pipeline.spark.session import get_spark
from pipeline.spark.splits import BY_LEARNER, Split, split
from pipeline.spark.topics import with_topics
from pipeline.workflows.inspecting import read_alone

NEXT_VISIT = "next-visit"
# `skill` and `baseline` are filled under that protocol, and `tied` under the others.
PREDICTED = {"event_id": "string", "p_correct": "double", "tied": "boolean", "skill": "string", "baseline": "double"}
PREDICTED_SCHEMA = ", ".join(f"{name} {kind}" for name, kind in PREDICTED.items())
NOTABLE_TIES = 0.01

Predictor = Callable[[pd.DataFrame], pd.DataFrame]
BASELINE_PSEUDO_ANSWERS = 2


def evaluate(
    train: Sequence[str], test: Sequence[str], models: Sequence[str], config: Config, predictions: Path | None
) -> dict[str, Any]:
    """The first model's scores, with every model's under `models`. `predictions` gets the first model's."""
    names = [model_class(name).name for name in models or [config.model or DEFAULT_MODEL]]
    if test and config.evaluate.protocol not in BY_LEARNER:
        raise InputError(f"The {config.evaluate.protocol} protocol splits one log. Leave out --test.")
    spark = get_spark(config.spark)
    with ExitStack() as caches:
        events, catalog = _read_events(spark, train, config, caches)
        splits = [Split(events, _read_events(spark, test, config, caches)[0])] if test else split(events, config)
        scored = [_predict(splits, catalog, config.changed({"model": name}), caches) for name in names]
        baseline_name, plain = _baseline(splits, scored[0], config)
        tallies = {
            name: _tally(rows, config) for name, rows in zip([*names, baseline_name], [*scored, plain], strict=True)
        }
        answers = int(tallies[baseline_name].answers.sum())
        _warn_of_ties(scored[0], answers, config)
        if predictions:
            _write_predictions(scored[0], predictions, config)
    *results, baseline = (
        {"model": name, **metrics.score(tally), "intervals": metrics.intervals(tally, config.fit.seed)}
        for name, tally in tallies.items()
    )
    summary = {"protocol": config.evaluate.protocol, "answers": answers}
    return summary | results[0] | {"models": results, "baseline": baseline}


def tune(train: Sequence[str], config: Config) -> tuple[dict[str, Any], float]:
    """The `sparfa` settings with the least held-out log loss, searched one after another, and that loss."""
    config = config.changed({"model": "sparfa"})
    with ExitStack() as caches:
        events, catalog = _read_events(get_spark(config.spark), train, config, caches)
        splits, candidates = split(events, config), dict(config.tune)
        if count_items(events).query("kind == 'resource'").uses.lt(config.sparfa.min_uses).all():
            del candidates["transition_sparsity"]  # No resource has a D for it to act on.

        @cache
        def loss(*settings: tuple[str, float]) -> float:
            with ExitStack() as trial:
                tried = config.changed({f"sparfa.{key}": value for key, value in settings})
                found = metrics.score(_tally(_predict(splits, catalog, tried, trial), tried))["log_loss"] or 0.0
            log.info("Log loss %.4f with %s", found, ", ".join(f"{key}={value}" for key, value in settings))
            return found

        best = {key: getattr(config.sparfa, key) for key in candidates}
        for key, values in candidates.items():
            best = min((best | {key: value} for value in values or [best[key]]), key=lambda trial: loss(*trial.items()))
        return {"model": "sparfa", "sparfa": best}, loss(*best.items())


def _read_events(
    spark: SparkSession, paths: Sequence[str], config: Config, caches: ExitStack
) -> tuple[DataFrame, pd.DataFrame]:
    """Also returns the catalog."""
    reading, batch = read_alone(spark, paths, config, caches)
    log.info("Kept %s of %s rows", f"{batch.outcomes.kept:,}", f"{batch.outcomes.read:,}")
    return tasks.kept(batch.events, caches), reading.catalog


def _predict(splits: Sequence[Split], catalog: pd.DataFrame, config: Config, caches: ExitStack) -> DataFrame:
    """Each held-out answer that the protocol scores, with the columns of `PREDICTED`."""
    parts = []
    for part in splits:
        counts, seen = count_items(part.traced), count_items(part.train)
        model, _ = em.prepare(config, with_topics(part.train.sparkSession, seen, catalog, config), None)
        with _blocks_of(part.train, model.vocabulary, int(seen.uses.sum()), config) as total:
            predictor = _predictor(em.fit(model, total).covering(counts), total, config)
        count = group_count(part.traced, int(counts.uses.sum()), config.fit.block_events)
        chances = map_groups(by_track(part.traced, count, "event_id"), predictor, PREDICTED_SCHEMA)
        parts.append(part.answers.join(chances, "event_id", "inner"))
    return tasks.kept(reduce(DataFrame.unionByName, parts), caches)


def _blocks_of(
    events: DataFrame, vocabulary: Vocabulary, size: int, config: Config
) -> AbstractContextManager[SumOverBlocks]:
    count = group_count(events, size, config.fit.block_events)
    return blocks.of_groups(by_track(events, count), lambda rows: pack(in_order(rows), vocabulary), count, size, config)


def _predictor(fitted: Fitted, total: SumOverBlocks, config: Config) -> Predictor:
    """A plain function from a bucket's events to their rows of `PREDICTED`. `total` sums over the training log."""
    if config.evaluate.protocol == NEXT_VISIT:
        counts = next_visit.Counts.fit(fitted.model.vocabulary, total, config)
        predict = partial(next_visit.foretold, fitted, counts, config)
    else:
        predict = partial(ties.predicted, fitted, hide_ties=config.evaluate.hide_ties)
    return partial(_as_predicted, predict)


def _as_predicted(predict: Predictor, events: pd.DataFrame) -> pd.DataFrame:
    rows = predict(events)
    return pd.DataFrame({name: rows.get(name) for name in PREDICTED}, rows.index)


def _baseline(splits: Sequence[Split], scored: DataFrame, config: Config) -> tuple[str, DataFrame]:
    if config.evaluate.protocol == NEXT_VISIT:
        return "counts", scored.withColumn("p_correct", F.col("baseline"))
    return "question-mean", _question_means(splits)


def _warn_of_ties(scored: DataFrame, answers: int, config: Config) -> None:
    is_hidden = config.evaluate.hide_ties or config.evaluate.protocol == NEXT_VISIT
    if not is_hidden and (tied := scored.where("tied").count()) > NOTABLE_TIES * answers:
        log.warning(
            "%s of the answers were predicted after seeing another of the same timestamp. "
            "If a quiz is graded at once, that flatters the scores: add --hide-ties.",
            f"{tied / answers:.0%}",
        )


def _question_means(splits: Sequence[Split]) -> DataFrame:
    parts = []
    for part in splits:
        overall = part.train.agg((F.sum("correct") + 1) / (F.count("correct") + 2)).collect()[0][0]
        rate = (F.sum("correct") + BASELINE_PSEUDO_ANSWERS * overall) / (F.count("correct") + BASELINE_PSEUDO_ANSWERS)
        rates = part.train.where(F.col("kind") == "answer").groupBy("course_id", "item_id").agg(rate.alias("p_correct"))
        parts.append(part.answers.join(rates, ["course_id", "item_id"], "left").fillna({"p_correct": overall}))
    return reduce(DataFrame.unionByName, parts)


def _tally(scored: DataFrame, config: Config) -> pd.DataFrame:
    def tally_batches(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield from map(metrics.tally, batches)

    schema = ", ".join([f"{key} long" for key in metrics.TALLY_KEY] + [f"{name} double" for name in metrics.TALLY_SUMS])
    parts = scored.select("learner_id", "correct", "p_correct").mapInPandas(tally_batches, schema)
    sums = parts.groupBy(*metrics.TALLY_KEY).agg(*(F.sum(name).alias(name) for name in metrics.TALLY_SUMS))
    tally = pd.DataFrame(sums.collect(), columns=sums.columns)
    if tally.empty and config.evaluate.protocol == NEXT_VISIT:
        raise InputError(
            "No held-out learner came back to a skill in a later session, so there is no next visit to foretell. "
            "Lower sessions.idle_minutes, or use another --protocol."
        )
    if tally.empty:
        raise InputError("No graded answer was held out. Check the `correct` column, and that the log is long enough.")
    return tally


def _write_predictions(scored: DataFrame, path: Path, config: Config) -> None:
    order = F.coalesce("order", F.col("position") - 1).alias("order")
    rows = scored.orderBy("learner_id", "course_id", "position", "skill")
    more = ["skill", "baseline"] if config.evaluate.protocol == NEXT_VISIT else []
    rows = rows.select("learner_id", order, "item_id", "correct", "p_correct", *more)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows.columns)
        writer.writerows(map(_inert, row) for row in rows.toLocalIterator())


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running an id as a formula."""
    is_formula = isinstance(cell, str) and re.match(r"[=@\t\r]|[+-](?!\d+$)", cell)
    return f"'{cell}" if is_formula else cell
