"""Removing learners for good."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pipeline.buckets import maintain
from pipeline.config import Config, leaves, values_in
from pipeline.models.fitted import Fitted
from pipeline.models.vocabulary import stable_keys
from pipeline.reading import pseudonyms
from pipeline.reading.erased import Erased, digest
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.maintenance import erasure
from pipeline.warehouse.store import Run, Warehouse, traced_run
from pipeline.workflows.steps import counting, ingesting, items, learners
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.passes import over_buckets
from pipeline.workflows.steps.publishing import publish_steps


def rows_to_erase(warehouse: Warehouse, given: Sequence[str], config: Config) -> tuple[dict[str, int], bool]:
    """How many rows `erase` would remove from each table, and whether any version has one. It starts no Spark."""
    found = published(warehouse)
    key = erasure.checked_key(warehouse, found.last["key_id"] if found.last else None, config)
    ids, is_there = erasure.looked_up(warehouse, found.files, given, key)
    return erasure.rows_of(warehouse, found.files, ids, key), is_there


def erase(warehouse: Warehouse, given: Sequence[str], config: Config) -> Run | None:
    """Remove the learners from every table, and remember to skip their rows. Publishing then vacuums all history.

    Ids that match nothing in any version are only remembered.
    """

    def steps(draft: Draft, config: Config) -> Draft:
        key = ingesting.checked_key(draft, config)
        ids, is_there = erasure.looked_up(warehouse, draft.files, given, key)
        digests = sorted({*draft.frame("erased").digest, *map(digest, ids)})
        draft = draft.with_rows("erased", pd.DataFrame({"digest": digests})).recording(key_id=pseudonyms.key_id(key))
        return _without(draft, ids, key, config) if is_there else draft.noting(erased_events=0, matched_nothing=True)

    return publish_steps("erase", warehouse, config, steps)


def _without(draft: Draft, ids: Sequence[str], key: bytes | None, config: Config) -> Draft:
    erased = Erased(set(map(digest, ids)), key)
    events_before = draft.count("events")
    sources = draft.warehouse.read("sources", draft.files["sources"]).to_pandas(integer_object_nulls=True)
    called = Erased({*erased.digests, *map(digest, filter(None, map(erasure.account_name, ids)))}, key)
    new_names = {name: erasure.withheld(name) for name in sources.source if called.is_named_in(name)}
    was_traced = learners.is_traced(replace(draft, files=draft.published))  # before any new setting cut sessions

    draft = replace(draft, expected_rows={})  # Any that a change of settings counted will no longer hold.
    draft, counts = over_buckets(draft, [partial(maintain.erase, ids, erased, new_names)], config)
    erased_events = events_before - draft.count("events")
    draft = counting.with_item_counts(draft, counts["item_counts"], has_removals=True)
    draft = draft.noting(erased_events=erased_events)
    draft = draft.with_rows("sources", sources.assign(source=[new_names.get(one, one) for one in sources.source]))
    if counts["claims"]:  # Another learner may have been waiting for one of their ids.
        draft = ingesting.cleaned_again(draft, config)
    if draft.model is None:
        return draft
    model = _without_learners(draft.model, ids)
    draft = replace(draft, model=model)
    # If only their events were waiting to be traced, the next trace would find nothing to do.
    if draft.run["traced_run"] and (was_traced or learners.is_traced(draft)):
        config = _as_last_traced(draft, config)
        draft = learners.engage(draft.recording(config=config.as_json()), config)
        return learners.trace(draft, config, after_erasing=True)
    return items.describe(draft, model.covering(draft.frame("item_counts")))


def _as_last_traced(draft: Draft, config: Config) -> Config:
    """With the settings that the others' rows were made with, so that an erasure needs no `--config`."""
    runs = {run["run"]: run for run in draft.earlier_runs}
    maker = runs[draft.run["traced_run"]]
    while maker["command"] == "compact":  # which counts as traced, but makes no rows
        maker = runs[traced_run(runs[maker["run"] - 1])]
    return config.recalling(values_in(json.loads(maker["config"]), leaves("recommendations", "fluency")))


def _without_learners(fitted: Fitted, learner_ids: Sequence[str]) -> Fitted:
    """The model, with these learners taken off its list of those that it was fitted on."""
    courses = fitted.model.vocabulary.courses
    theirs = stable_keys([one for one in learner_ids for _ in courses], courses * len(learner_ids))
    kept = ~np.isin(fitted.learners, theirs)
    return replace(fitted, learners=fitted.learners[kept], events=fitted.events[kept])
