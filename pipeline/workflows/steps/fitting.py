"""The fit step, and the gate that a refit must pass to replace the current model."""

import hashlib
import json
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd

from pipeline.analytics.questions import CHECK_KEY, MIS_KEYED
from pipeline.buckets import comparison, frames
from pipeline.buckets.bucket import BucketLayout
from pipeline.config import Config, leaves
from pipeline.core import progress
from pipeline.core.progress import log
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import em
from pipeline.models.fitting.topics import with_topics
from pipeline.models.outputs import item_rows
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.vocabulary import ITEM, QUESTION, Vocabulary
from pipeline.warehouse.store import CHECKPOINTS, Warehouse
from pipeline.workflows.steps import items
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.passes import laid_out, over_blocks, over_buckets

# A refit is judged on held-out answers that the current model has not seen, if there are this many.
FEWEST_FRESH_ANSWERS = 100
# A question's difficulty counts towards `refit.max_drift` once it has this many graded answers.
FEWEST_ANSWERS_FOR_DRIFT = 50
# A rise in log loss refuses a refit only if it is above the limit by this many standard errors.
STANDARD_ERRORS_TO_REFUSE = 2


@dataclass(frozen=True)
class StoredCheckpoint:
    warehouse: Warehouse
    path: str

    def load(self) -> bytes | None:
        return self.warehouse.find(self.path)

    def save(self, content: bytes) -> None:
        self.warehouse.put(self.path, content)


def is_due(draft: Draft, config: Config) -> bool:
    """Whether the model is not the configured one, or its time is up and events have changed since the last try."""
    assert draft.model
    if config.model not in (None, draft.model.model.name):
        return True
    last = [run for run in draft.earlier_runs if run["fitted"]][-1]
    since = [*draft.earlier_runs[last["run"] :], draft.row]
    has_news = any(run["kept"] or json.loads(run["details"]).get("removed_events") for run in since)
    days, age = config.refit.every_days, draft.run["started_at"] - last["started_at"]
    # An hour's grace keeps a weekly refit from slipping a night because cron fired a little earlier.
    return has_news and days is not None and age >= timedelta(days=days, hours=-1)


def as_fitted(draft: Draft, config: Config) -> Config:
    """The settings for a refit that merely falls due: the model's own, unless the command gives any of them."""
    if not draft.model or config.model not in (None, draft.model.model.name):
        return config
    keys = leaves(*draft.model.model.sections)
    if any(map(config.gives, keys)) or (own := draft.model.model.config.values(keys)) == config.values(keys):
        return config
    log.info("Refitting with the settings under %s that the model has", " and ".join(draft.model.model.sections))
    return config.recalling(own)


@progress.step("fit")
def fit(draft: Draft, config: Config, *, force: bool = False) -> Draft:
    current = draft.model
    draft, layout = laid_out(draft, config)
    known = current.model.vocabulary if current else None
    counts = with_topics(draft.frame("item_counts"), draft.frame("catalog"), config, known)
    with ExitStack() as caches:
        fitter = Fitter(draft, layout, counts, config, caches)
        if current and not force and config.model in (None, current.model.name):
            fitted, refusal = _refit(fitter, current)
        else:
            fitted, refusal = fitter.fit(current), None
        summary = {"iterations": len(fitted.history), "converged": fitted.converged, "refused": refusal}
        draft = draft.recording(fitted=True).noting(fit=summary)
        if refusal:
            log.warning("The refit was refused, and the current model stays: %s", refusal)
            return draft
        return items.measure(items.describe(draft.with_model(fitted), fitted), fitted, fitter.total, config)


def blocks_of(
    draft: Draft,
    layout: BucketLayout,
    vocabulary: Vocabulary,
    config: Config,
    caches: ExitStack,
    held_out_share: float = 0,
) -> SumOverBlocks:
    """A way to sum over the events of a draft that is laid out. Each task packs its own buckets."""
    packer = partial(frames.blocks, layout, vocabulary, config.fit.block_events, held_out_share)
    blocks = draft.engine.spread(range(layout.buckets)).flat_map(packer)
    return over_blocks(blocks, draft.count("events"), config, caches)


@dataclass
class Fitter:
    """Fits to a draft's events. The blocks of its last fit stay in `total` until `caches` closes."""

    draft: Draft
    layout: BucketLayout
    counts: pd.DataFrame
    config: Config
    caches: ExitStack
    total: SumOverBlocks = field(init=False)

    def fit(self, start: Fitted | None, rest: pd.DataFrame | None = None) -> Fitted:
        """Fit from `start`. Given `rest`, the item counts of the learners who are not held out, fit to those alone."""
        counts, config = self.counts, self.config
        if rest is not None:
            tags = counts.groupby(ITEM, as_index=False).skills.agg(lambda sets: "|".join(filter(None, sets)))
            counts = rest.drop(columns="skills").merge(tags)
        ordered = counts.sort_values(list(counts)).to_csv(index=False)
        settings = config.changed({"fit.checkpoint_seconds": 0, "validation.suites": None}).as_json()
        name = hashlib.sha256(f"{version('learntrace')} {ordered} {settings} {start and start.id}".encode()).hexdigest()
        model, previous = em.prepare(config, counts, start)
        self.caches.close()
        held_out_share = 0 if rest is None else config.refit.held_out_share
        self.total = blocks_of(self.draft, self.layout, model.vocabulary, config, self.caches, held_out_share)
        return em.fit(
            model, self.total, previous, StoredCheckpoint(self.draft.warehouse, f"{CHECKPOINTS}/{name[:16]}.npz")
        )


def _refit(fitter: Fitter, current: Fitted) -> tuple[Fitted, str | None]:
    """The new model, and the reason to refuse it if there is one.

    It is first fitted without some learners, and compared on those of their answers that the current model
    has not seen either. With too few of those, both models are compared after seeing everything.
    """
    draft, config, limits = fitter.draft, fitter.config, fitter.config.refit
    counts, share = draft.frame("item_counts"), limits.held_out_share
    _, held = over_buckets(draft, [partial(comparison.count_held_out, current.covering(counts), share)], config)
    is_fair = held["fresh"] >= FEWEST_FRESH_ANSWERS and bool(held["rest"].rows.graded.any())
    fitted = fitter.fit(current, held["rest"].rows if is_fair else None)
    compare = partial(comparison.compare, current.covering(counts), fitted.covering(counts), share, is_fair)
    if refusal := _predicts_worse(over_buckets(draft, [compare], config)[1], config):
        return fitted, refusal
    if is_fair:
        fitted = fitter.fit(fitted)

    before, after = (item_rows(model, model.model.vocabulary.items)["questions"] for model in (current, fitted))
    both = before[before.graded_answers >= FEWEST_ANSWERS_FOR_DRIFT].merge(after, on=["course_id", "item_id"])
    # A question that changed has good reason to move, and so has one whose key may have been mended.
    flags = draft.frame("content_flags")
    doubted = flags[flags.flag.isin([MIS_KEYED, CHECK_KEY])]
    changed = pd.concat([rows[QUESTION] for rows in (doubted, current.changed_questions, fitted.changed_questions)])
    both = both.merge(changed, how="left", indicator=True).query("_merge == 'left_only'")
    drift = np.sqrt(((both.difficulty_x - both.difficulty_y) ** 2).mean())
    if drift > limits.max_drift:
        return fitted, f"difficulties moved by {drift:.3f}, which is above refit.max_drift ({limits.max_drift:g})"
    return fitted, None


def _predicts_worse(sums: Statistics, config: Config) -> str | None:
    tracks, limit = sums["tracks"], config.refit.max_loss_increase
    if tracks < 2:
        return None
    mean = sums["rise"] / tracks
    variance = max(sums["squares"] - tracks * mean**2, 0) / (tracks - 1)
    if mean <= limit + STANDARD_ERRORS_TO_REFUSE * np.sqrt(variance / tracks):
        return None
    return f"held-out log loss rose by {mean:.4f}, which is above refit.max_loss_increase ({limit:g})"
