"""A night without a refit: new and thinly answered questions learn, and the learners who met them are replayed."""

import json
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from pipeline.buckets import concerned
from pipeline.config import Config
from pipeline.core import progress
from pipeline.core.progress import log
from pipeline.models.fitting.updates import Update
from pipeline.warehouse.store import Run
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.passes import laid_out, over_blocks, over_buckets


def update(draft: Draft, config: Config) -> Draft:
    if not draft.model or config.refit.every_days is None:
        return draft
    if not (due := Update.due(draft.model, draft.frame("item_counts"))):
        return draft
    if _was_refused([*draft.earlier_runs, draft.row]):
        log.warning("The last refit was refused, so new questions are not learnt until one is accepted.")
        return draft
    return _apply(draft, due, config)


def _was_refused(runs: list[Run]) -> bool:
    """Whether the last refit was refused. After a rollback, the search goes on from the run that it restored."""
    run = runs[-1]
    while not run["fitted"]:
        run = runs[json.loads(run["details"]).get("restored_run", run["run"] - 1) - 1]
    return bool(json.loads(run["details"]).get("fit", {}).get("refused"))


@progress.step("update")
def _apply(draft: Draft, due: Update, config: Config) -> Draft:
    draft, layout = laid_out(draft, config)
    size = config.fit.block_events
    draft, found = over_buckets(draft, [partial(concerned.forget, due, size)], config)
    summary = {"questions": int(due.moving.sum()), "learners": found["tracks"]}
    log.info("Questions to update: %s. Learners who have met them: %s", *(f"{count:,}" for count in summary.values()))
    with ExitStack() as caches:
        blocks = draft.engine.spread(found["buckets"]).flat_map(partial(concerned.blocks, layout, due, size))
        model = due.made(over_blocks(blocks, found["events"], config, caches))
    draft = replace(draft.with_calibration(*found["calibration"]), model=model)
    return draft.recording(model_id=model.id).noting(update=summary)
