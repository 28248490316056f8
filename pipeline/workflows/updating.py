"""A night without a refit: new and thinly answered questions learn, and the learners who met them are replayed."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import pyarrow as pa

from pipeline import progress
from pipeline.buckets import concerned
from pipeline.config import Config
from pipeline.models.updates import Update
from pipeline.progress import log
from pipeline.workflows.draft import Draft
from pipeline.workflows.passes import laid_out, over_blocks, over_buckets


def update(draft: Draft, config: Config) -> Draft:
    assert draft.model
    due = Update.due(draft.model, draft.frame("item_counts"))
    return _made(draft, due, config) if due else draft


@progress.step("update")
def _made(draft: Draft, due: Update, config: Config) -> Draft:
    items = pa.Table.from_pandas(due.items, preserve_index=False)
    draft, layout = laid_out(draft, config)
    draft, found = over_buckets(draft, [partial(concerned.forget, items)], config)
    summary = {"questions": int(due.moving.sum()), "learners": found["tracks"]}
    log.info("Updating %s questions, which %s learners have met", *(f"{count:,}" for count in summary.values()))
    packer = partial(concerned.blocks, layout, items, due.vocabulary, config.fit.block_events)
    with ExitStack() as caches:
        blocks = draft.engine.spread(found["buckets"]).flat_map(packer)
        model = due.made(over_blocks(blocks, found["events"], config, caches))
    return replace(draft, model=model).recording(model_id=model.id).noting(update=summary)
