"""The fit step, and the gate that a refit must pass to replace the current model."""

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from importlib.metadata import version

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.models import em
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import item_rows
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.vocabulary import ITEM
from pipeline.progress import log
from pipeline.spark.blocks import block_count, count_items
from pipeline.spark.fitting import blocks_of
from pipeline.spark.topics import with_topics
from pipeline.spark.tracing import predicted
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.store import CHECKPOINTS, Warehouse
from pipeline.workflows import items

FEWEST_FRESH_ANSWERS = 100
FEWEST_ANSWERS_FOR_DRIFT = 50


@dataclass(frozen=True)
class StoredCheckpoint:
    warehouse: Warehouse
    path: str

    def load(self) -> bytes | None:
        return self.warehouse.find(self.path)

    def save(self, content: bytes) -> None:
        self.warehouse.put(self.path, content)


def is_due(draft: Draft, config: Config) -> bool:
    """Whether the model is not the configured one, or its time is up and events have arrived since the last try."""
    assert draft.model
    if config.model not in (None, draft.model.model.name):
        return True
    last = [run for run in draft.warehouse.runs() if run["fitted"]][-1]
    has_news = any(file.run > last["run"] for file in draft.files["events"])
    days = config.refit.every_days
    # An hour's grace keeps a weekly refit from slipping a night because cron fired a little earlier.
    return has_news and days is not None and draft.started_at - last["started_at"] >= timedelta(days=days, hours=-1)


def fit(draft: Draft, config: Config, *, force: bool = False) -> None:
    current = draft.model
    draft.record["fitted"] = True
    known = current.model.vocabulary if current else None
    counts = with_topics(draft.spark, draft.frame("item_counts"), draft.frame("catalog"), config, known)
    with ExitStack() as caches:
        fitter = Fitter(draft, counts, config, caches)
        if current and not force and config.model in (None, current.model.name):
            fitted, refusal = _refit(fitter, current)
        else:
            fitted, refusal = fitter.fit(current), None
        draft.details["fit"] = {"iterations": len(fitted.history), "converged": fitted.converged, "refused": refusal}
        if refusal:
            log.warning("The refit was refused, and the current model stays: %s", refusal)
        else:
            draft.adopt(fitted)
            items.describe(draft, fitted)
            items.measure(draft, fitted, fitter.total, config)


@dataclass
class Fitter:
    """Fits to a draft's events. The blocks of its last fit stay in `total` until `caches` closes."""

    draft: Draft
    counts: pd.DataFrame
    config: Config
    caches: ExitStack
    total: SumOverBlocks = field(init=False)

    def fit(self, start: Fitted | None, part: DataFrame | None = None) -> Fitted:
        events, counts, config = self.draft.read("events"), self.counts, self.config
        if part is not None:
            tags = counts.groupby(ITEM, as_index=False).skills.agg(lambda sets: "|".join(filter(None, sets)))
            events, counts = part, count_items(part).drop(columns="skills").merge(tags)
        ordered = counts.sort_values(list(counts)).to_csv(index=False)
        settings = config.changed({"fit.checkpoint_seconds": 0}).model_dump_json(exclude={"spark", "validation"})
        name = hashlib.sha256(f"{version('learntrace')} {ordered} {settings} {start and start.id}".encode()).hexdigest()
        model, previous = em.prepare(config, counts, start)
        self.caches.close()
        self.total = self.caches.enter_context(blocks_of(events, model.vocabulary, int(counts.uses.sum()), config))
        return em.fit(
            model, self.total, previous, StoredCheckpoint(self.draft.warehouse, f"{CHECKPOINTS}/{name[:16]}.npz")
        )


def _refit(fitter: Fitter, current: Fitted) -> tuple[Fitted, str | None]:
    """The new model, and the reason to refuse it if there is one.

    It is first fitted without some learners, and compared on those of their answers that the current model
    has not seen either. With too few of those, both models are compared after seeing everything.
    """
    draft, config, limits = fitter.draft, fitter.config, fitter.config.refit
    is_held = F.pmod(F.xxhash64("learner_id"), F.lit(1000)) < 1000 * limits.held_out_share
    held, rest = (draft.read("events").where(part) for part in (is_held, ~is_held))
    old = _losses(draft, held, current, config)
    fresh = old.where("fresh")
    is_fair = fresh.count() >= FEWEST_FRESH_ANSWERS and not rest.where("correct IS NOT NULL").isEmpty()
    fitted = fitter.fit(current, rest if is_fair else None)
    if refusal := _predicts_worse(fresh if is_fair else old, _losses(draft, held, fitted, config), config):
        return fitted, refusal
    if is_fair:
        fitted = fitter.fit(fitted)

    before, after = (item_rows(model, model.model.vocabulary.items)["questions"] for model in (current, fitted))
    both = before[before.graded_answers >= FEWEST_ANSWERS_FOR_DRIFT].merge(after, on=["course_id", "item_id"])
    drift = np.sqrt(((both.difficulty_x - both.difficulty_y) ** 2).mean())
    if drift > limits.max_drift:
        return fitted, f"difficulties moved by {drift:.3f}, which is above refit.max_drift ({limits.max_drift:g})"
    return fitted, None


def _losses(draft: Draft, events: DataFrame, fitted: Fitted, config: Config) -> DataFrame:
    blocks = block_count(events, int(draft.count("events") * config.refit.held_out_share), config.fit.block_events)
    covering = fitted.covering(draft.frame("item_counts"))
    rows = predicted(events, covering, blocks, draft.caches)
    loss = -F.log(F.when(F.col("correct") == 1, F.col("p_correct")).otherwise(1 - F.col("p_correct")))
    return rows.where("correct IS NOT NULL").select("event_id", "fresh", loss.alias("loss"))


def _predicts_worse(old: DataFrame, new: DataFrame, config: Config) -> str | None:
    paired = old.join(new.select("event_id", F.col("loss").alias("new_loss")), "event_id", "inner")
    increase = F.col("new_loss") - F.col("loss")
    mean, error = paired.agg(F.mean(increase), F.stddev(increase) / F.sqrt(F.count("*"))).collect()[0]
    limit = config.refit.max_loss_increase
    if error is None or mean <= limit + 2 * error:
        return None
    return f"held-out log loss rose by {mean:.4f}, which is above refit.max_loss_increase ({limit:g})"
