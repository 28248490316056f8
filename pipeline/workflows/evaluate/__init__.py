"""Held-out prediction, beside a baseline that only counts right and wrong answers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from pipeline.analytics.groups import Sums
from pipeline.buckets import frames
from pipeline.config import Config
from pipeline.core.arrays import holds, with_columns
from pipeline.core.events import EVENTS, TRACK
from pipeline.core.progress import log
from pipeline.engines.base import Engine, Partitions, united
from pipeline.engines.choice import Workload, engine_for
from pipeline.errors import InputError
from pipeline.evaluation import metrics, ties
from pipeline.models import DEFAULT_MODEL, model_class
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import em
from pipeline.models.fitting.topics import with_topics
from pipeline.models.mastery import next_visit
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.report.roster import Grouping
from pipeline.warehouse.storage.datafiles import conformed
from pipeline.warehouse.storage.staging import as_arrow
from pipeline.workflows.evaluate import fairness, nights
from pipeline.workflows.evaluate.predictions import write_predictions
from pipeline.workflows.evaluate.splits import BY_LEARNER, Events, Split, item_counts, split, with_test
from pipeline.workflows.inspect import read_alone
from pipeline.workflows.steps.passes import over_blocks

NEXT_VISIT, NIGHTS = "next-visit", "nights"
BASELINES = {NEXT_VISIT: "counts", NIGHTS: "elo"}
# `skill` is filled under the next-visit protocol, and `tied` under the others.
ADDED = {"p_correct": pa.float64(), "baseline": pa.float64(), "skill": pa.string(), "tied": pa.bool_()}
SCORED = pa.schema([*map(EVENTS.field, [*TRACK, "position", "order", "item_id", "correct"]), *ADDED.items()])
ADDED_TO_FILE = {NEXT_VISIT: ["skill", "baseline"], NIGHTS: ["baseline"]}
# Above this share of answers that follow another of the same timestamp, the user is warned.
NOTABLE_TIES = 0.01
# The baseline shrinks each question's share right towards the overall one, by this many answers.
BASELINE_PSEUDO_ANSWERS = 2

Predictor = Callable[[pd.DataFrame], pd.DataFrame]


def evaluate(
    train: Sequence[str],
    test: Sequence[str],
    models: Sequence[str],
    config: Config,
    predictions: Path | None,
    grouping: Grouping | None = None,
) -> dict[str, Any]:
    """The first model's scores, with every model's under `models`. `predictions` and `grouping` are for the first."""
    names = [model_class(name).name for name in models or [config.model or DEFAULT_MODEL]]
    if test and config.evaluate.protocol not in BY_LEARNER:
        raise InputError(f"The {config.evaluate.protocol} protocol splits one log. Leave out --test.")
    with engine_for(Workload([*train, *test]), config) as engine, ExitStack() as caches:
        events, catalog = _read_events(engine, train, config, caches)
        held_out = _read_events(engine, test, config, caches)[0] if test else None
        compared = fairness.comparison(events, held_out, grouping, caches) if grouping else None
        scored = [_predict(events, held_out, catalog, config.changed({"model": name}), caches) for name in names]
        tallies = {name: _tally(rows, "p_correct", config) for name, rows in zip(names, scored, strict=True)}
        tallies[BASELINES.get(config.evaluate.protocol, "question-mean")] = _tally(scored[0], "baseline", config)
        answers = int(tallies[names[0]].answers.sum())
        _warn_of_ties(scored[0], answers, config)
        by_group = {"fairness": compared(scored[0])} if compared else {}
        if predictions:
            write_predictions(scored[0], answers, ADDED_TO_FILE.get(config.evaluate.protocol, []), predictions)
    *results, baseline = (
        {"model": name, **metrics.score(tally), "intervals": metrics.intervals(tally, config.fit.seed)}
        for name, tally in tallies.items()
    )
    summary = {"protocol": config.evaluate.protocol, "answers": answers}
    return summary | results[0] | {"models": results, "baseline": baseline} | by_group


def tune(train: Sequence[str], config: Config) -> tuple[dict[str, Any], float]:
    """The `sparfa` settings with the least held-out log loss, searched one after another, and that loss."""
    config = config.changed({"model": "sparfa"})
    with engine_for(Workload(train), config) as engine, ExitStack() as caches:
        events, catalog = _read_events(engine, train, config, caches)
        candidates = dict(config.tune)
        if item_counts(events).query("kind == 'resource'").uses.lt(config.sparfa.min_uses).all():
            del candidates["transition_sparsity"]  # No resource has a D for it to act on.

        @cache
        def loss(*settings: tuple[str, float]) -> float:
            with ExitStack() as trial:
                tried = config.changed({f"sparfa.{key}": value for key, value in settings})
                tally = _tally(_predict(events, None, catalog, tried, trial), "p_correct", tried)
            found = metrics.score(tally)["log_loss"] or 0.0
            log.info("Log loss %.4f with %s", found, ", ".join(f"{key}={value}" for key, value in settings))
            return found

        best = {key: getattr(config.sparfa, key) for key in candidates}
        for key, values in candidates.items():
            best = min((best | {key: value} for value in values or [best[key]]), key=lambda trial: loss(*trial.items()))
        return {"model": "sparfa", "sparfa": best}, loss(*best.items())


def _read_events(
    engine: Engine, paths: Sequence[str], config: Config, caches: ExitStack
) -> tuple[Events, pd.DataFrame]:
    """Read and clean the logs. Returns their events and the catalog."""
    reading, cleaned = read_alone(engine, paths, config, caches)
    log.info("Kept %s of %s rows", f"{cleaned.outcomes.kept:,}", f"{cleaned.outcomes.read:,}")
    return cleaned.batches.map(lambda batch: as_arrow("events", batch.events)).kept(caches), reading.catalog


def _predict(
    events: Events, test: Events | None, catalog: pd.DataFrame, config: Config, caches: ExitStack
) -> Partitions[pa.Table]:
    """Each held-out answer that the protocol scores, with the columns of `SCORED`."""
    parts: Iterator[tuple[Events, Predictor]]
    if config.evaluate.protocol == NIGHTS:
        parts = nights.replayed(events, catalog, config, caches)
    else:
        splits = split(events, config) if test is None else [with_test(events, test)]
        parts = ((part.traced, _fitted_predictor(part, catalog, config)) for part in splits)
    scored = [traced.flat_map(partial(_scored, predictor, config.fit.block_events)) for traced, predictor in parts]
    return united(scored).kept(caches)


def _fitted_predictor(part: Split, catalog: pd.DataFrame, config: Config) -> Predictor:
    counts, seen = item_counts(part.traced), item_counts(part.train)
    model, _ = em.prepare(config, with_topics(seen, catalog, config), None)
    blocks = part.train.flat_map(partial(frames.packed, model.vocabulary, config.fit.block_events))
    with ExitStack() as fitting:
        total = over_blocks(blocks, int(seen.uses.sum()), config, fitting)
        return _predictor(em.fit(model, total).covering(counts), total, seen, config)


def _predictor(fitted: Fitted, total: SumOverBlocks, seen: pd.DataFrame, config: Config) -> Predictor:
    """A function from whole tracks to their answers, with `p_correct` and `baseline`.

    `total` sums over the blocks that the model was fitted on, and `seen` has their item counts.
    """
    if config.evaluate.protocol == NEXT_VISIT:
        counts = next_visit.CountsBaseline.fit(fitted.model.vocabulary, total, config)
        return partial(next_visit.predicted_visits, fitted, counts, config)
    overall = (seen.right.sum() + 1) / (seen.graded.sum() + 2)
    questions = seen[seen.kind == "answer"].groupby(["course_id", "item_id"])[["right", "graded"]].sum()
    means = (questions.right + BASELINE_PSEUDO_ANSWERS * overall) / (questions.graded + BASELINE_PSEUDO_ANSWERS)

    def predict(events: pd.DataFrame) -> pd.DataFrame:
        answers = ties.predicted(fitted, events, hide_ties=config.evaluate.hide_ties)
        asked = pd.MultiIndex.from_frame(answers[["course_id", "item_id"]].astype(object))
        return answers.assign(baseline=means.reindex(asked).fillna(overall).to_numpy())

    return predict


def _scored(predict: Predictor, most_events: int, traced: pa.Table) -> Iterator[pa.Table]:
    for events in frames.whole_tracks(traced, most_events):
        # pandas would round a large `order`, so the rows' own columns are taken from Arrow.
        predicted = predict(frames.as_frame(events).assign(row=range(len(events)))).dropna(subset="truth")
        rows = with_columns(events, correct=events["truth"]).take(predicted.row.to_numpy())
        added = {name: pa.array(predicted[name], kind) for name, kind in ADDED.items() if name in predicted}
        yield conformed(with_columns(rows, **added), SCORED)


def _warn_of_ties(scored: Partitions[pa.Table], answers: int, config: Config) -> None:
    if config.evaluate.hide_ties or config.evaluate.protocol == NEXT_VISIT:
        return
    tied = scored.sum(lambda rows: {"tied": int(holds(rows["tied"]).sum())})["tied"]
    if tied > NOTABLE_TIES * answers:
        log.warning(
            "%s of the answers were predicted after seeing another of the same timestamp. "
            "If a quiz is graded at once, that flatters the scores: add --hide-ties.",
            f"{tied / answers:.0%}",
        )


def _tally(scored: Partitions[pa.Table], chance: str, config: Config) -> pd.DataFrame:
    def of(rows: pa.Table) -> Statistics:
        predictions = rows.select(["learner_id", "correct", chance]).to_pandas().rename(columns={chance: "p_correct"})
        return {"tally": Sums.of(metrics.tally(predictions), metrics.TALLY_KEY)}

    tally = scored.sum(of, of(SCORED.empty_table()))["tally"]
    if tally.rows.empty and config.evaluate.protocol == NEXT_VISIT:
        raise InputError(
            "No held-out learner came back to a skill in a later session, so there is no next visit to foretell. "
            "Lower sessions.idle_minutes, or use another --protocol."
        )
    if tally.rows.empty:
        raise InputError("No graded answer was held out. Check the `correct` column, and that the log is long enough.")
    return tally.rows.reset_index()
