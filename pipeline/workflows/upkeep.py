"""Roll back, compact, vacuum and erase."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import expressions, privacy
from pipeline.models.vocabulary import stable_keys
from pipeline.warehouse import vacuum as vacuuming
from pipeline.warehouse.draft import ROWS_A_FILE, Draft
from pipeline.warehouse.lock import locked
from pipeline.warehouse.publishing import publish_steps, repair
from pipeline.warehouse.store import Run, Warehouse, traced_run
from pipeline.warehouse.tables import TABLES
from pipeline.workflows import ingesting, items


def rollback(warehouse: Warehouse, number: int, config: Config) -> Run | None:
    """Publish an earlier run's tables and model as a new run."""

    def steps(draft: Draft) -> None:
        runs = warehouse.runs()
        if not 1 <= number <= len(runs):
            raise InputError(f"{warehouse.name} has no run {number}. `learntrace status` lists its runs.")
        earlier = runs[number - 1]
        snapshot = warehouse.snapshot(earlier)
        is_whole = all(warehouse.holds(table, [file.path for file in files]) for table, files in snapshot.items())
        has_model = not earlier["model_id"] or warehouse.find(f"models/{earlier['model_id']}.npz")
        if not (is_whole and has_model) or snapshot["erased"] != draft.files["erased"]:
            raise InputError(f"Run {number} has been vacuumed, or a learner erased since. Choose a later run.")
        draft.files |= snapshot
        draft.model_id, draft.traced_run, draft.key_id = earlier["model_id"], traced_run(earlier), earlier["key_id"]
        draft.details["restored_run"] = number

    return publish_steps("rollback", warehouse, config, steps)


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


def vacuum(warehouse: Warehouse, keep_runs: int) -> int:
    with locked(warehouse):
        repair(warehouse)
        return vacuuming.vacuum(warehouse, keep_runs)


def erase(warehouse: Warehouse, learner_ids: Sequence[str], config: Config) -> Run | None:
    """Remove the learners from every table, and remember to skip their rows. Publishing then vacuums all history."""

    def steps(draft: Draft) -> None:
        key = ingesting.checked_key(draft, config)
        ids = [privacy.pseudonym(key, one.strip()) if key else one.strip() for one in learner_ids]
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
        draft.details["erased_events"] = before - draft.count("events")
        if draft.model:
            courses = draft.model.model.vocabulary.courses
            theirs = stable_keys([one for one in ids for _ in courses], courses * len(ids))
            kept = ~np.isin(draft.model.learners, theirs)
            if not kept.all():
                draft.model = replace(draft.model, learners=draft.model.learners[kept], events=draft.model.events[kept])
                warehouse.put(f"models/{draft.model_id}.npz", draft.model.to_bytes())
            items.describe(draft, draft.model.covering(draft.frame("item_counts")))

    return publish_steps("erase", warehouse, config, steps)
