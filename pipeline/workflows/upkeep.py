"""Compact, vacuum and erase."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest import expressions, privacy
from pipeline.models.vocabulary import stable_keys
from pipeline.warehouse import erasure
from pipeline.warehouse import vacuum as vacuuming
from pipeline.warehouse.committing import repair
from pipeline.warehouse.draft import ROWS_A_FILE, Draft
from pipeline.warehouse.lock import locked
from pipeline.warehouse.publishing import publish_steps
from pipeline.warehouse.store import Run, Warehouse
from pipeline.warehouse.survey import published
from pipeline.warehouse.tables import TABLES
from pipeline.workflows import ingesting, items


def compact(warehouse: Warehouse, config: Config) -> Run | None:
    """Merge each table's small files. No row changes."""

    def steps(draft: Draft) -> None:
        is_traced = all(file.run <= draft.traced_run for file in draft.files["events"])
        for name, files in list(draft.files.items()):
            small = [file for file in files if file.rows < ROWS_A_FILE // 4]
            if len(small) > 1:
                rows, total = draft.read(name, small), draft.count(name)
                draft.files[name] = [file for file in files if file not in small]
                draft.append(name, rows.coalesce(math.ceil(sum(file.rows for file in small) / ROWS_A_FILE)))
                draft.expected_rows[name] = (total, total)
        if draft.traced_run and is_traced:
            draft.traced_run = draft.number

    return publish_steps("compact", warehouse, config, steps)


def vacuum(warehouse: Warehouse, keep_runs: int, *, dry_run: bool = False) -> dict[str, int]:
    """Returns the size of each file that is deleted, or would be."""
    if dry_run:
        return {entry.path: entry.size for entry in vacuuming.vacuum(warehouse, keep_runs, dry_run=True)}
    with locked(warehouse):
        repair(warehouse)
        return {entry.path: entry.size for entry in vacuuming.vacuum(warehouse, keep_runs)}


def rows_to_erase(warehouse: Warehouse, learner_ids: Sequence[str], config: Config) -> dict[str, int]:
    """How many rows `erase` would remove from each table. It changes nothing, and starts no Spark."""
    found = published(warehouse)
    key = erasure.checked_key(warehouse, found.last["key_id"] if found.last else None, config)
    return erasure.rows_of(warehouse, found.files, [erasure.stored_id(one.strip(), key) for one in learner_ids])


def erase(warehouse: Warehouse, learner_ids: Sequence[str], config: Config) -> Run | None:
    """Remove the learners from every table, and remember to skip their rows. Publishing then vacuums all history."""

    def steps(draft: Draft) -> None:
        key = ingesting.checked_key(draft, config)
        ids = [erasure.stored_id(one.strip(), key) for one in learner_ids]
        digests = sorted(set(map(privacy.erasure_digest, ids)))
        is_theirs, before = F.col("learner_id").isin(ids), draft.count("events")
        known = draft.frame("erased").digest.tolist()
        if set(digests) - set(known):
            draft.put("erased", pd.DataFrame({"digest": sorted({*known, *digests})}))

        ingesting.update_item_counts(draft, removed=draft.read("events").where(is_theirs))
        for name, table in TABLES.items():
            if "learner_id" in table.columns:
                mentioned = expressions.mentions_erased(F.col("raw"), digests) if name == "rejects" else F.lit(False)
                draft.replace(name, None, is_theirs | mentioned)
        _withhold_names(draft, erasure.Erased(digests, key))
        draft.details["erased_events"] = before - draft.count("events")
        if draft.model:
            courses = draft.model.model.vocabulary.courses
            theirs = stable_keys([one for one in ids for _ in courses], courses * len(ids))
            kept = ~np.isin(draft.model.learners, theirs)
            if not kept.all():
                draft.model = replace(draft.model, learners=draft.model.learners[kept], events=draft.model.events[kept])
            items.describe(draft, draft.model.covering(draft.frame("item_counts")))

    return publish_steps("erase", warehouse, config, steps)


def _withhold_names(draft: Draft, erased: erasure.Erased) -> None:
    """Put a digest in the place of each file name that has a learner's id in it."""
    sources = draft.frame("sources")
    names: dict[Any, Any] = {name: erasure.withheld(name) for name in sources.source if erased.is_named_in(name)}
    if names:
        draft.put("sources", sources.replace({"source": names}))
        is_named = F.col("source").isin(list(names))
        draft.replace("rejects", draft.read("rejects").where(is_named).replace(names, subset=["source"]), is_named)
