"""Validate what a draft has written, and then commit it."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from threading import Thread

import pandas as pd
from pyspark.sql import SparkSession

from pipeline.config import Config
from pipeline.errors import ValidationFailed
from pipeline.progress import log
from pipeline.spark.session import get_spark
from pipeline.warehouse.committing import attempt, commit, next_run, repair
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.lock import locked
from pipeline.warehouse.store import LAST_VALIDATION, Run, Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.warehouse.validation import Staged, data_docs, great_expectations, validate


def publish_steps(command: str, warehouse: Warehouse, config: Config, steps: Callable[[Draft], None]) -> Run | None:
    with writing(warehouse, config) as spark, drafting(spark, warehouse) as draft:
        steps(draft)
        return publish(draft, command, config)


@contextmanager
def writing(warehouse: Warehouse, config: Config) -> Iterator[SparkSession]:
    """The lock and the warehouse are checked before Spark starts, so that a refusal is quick."""
    with locked(warehouse):
        repair(warehouse)
        Thread(target=great_expectations).start()  # The import takes seconds, which pass while Spark starts.
        yield get_spark(config.spark)


@contextmanager
def drafting(spark: SparkSession, warehouse: Warehouse) -> Iterator[Draft]:
    """A draft of the next run. Whatever is not published by the end is cleared away."""
    with attempt(warehouse) as before, (draft := Draft(spark, warehouse, before)).caches:
        yield draft


def publish(draft: Draft, command: str, config: Config) -> Run | None:
    """Returns the run's row, or None if the draft changes nothing."""
    if draft.files == draft.published and not draft.record.get("fitted"):
        return None
    warehouse = draft.warehouse
    run = next_run(draft.last_run, command, config) | {
        "started_at": draft.started_at,
        **draft.record,
        "key_id": draft.key_id,
        "details": json.dumps(draft.details),
        "model_id": draft.model_id,
        "traced_run": draft.traced_run,
    }
    # This file is only for the suite to read. The commit writes its own, with the versions that the tables got.
    draft.put("runs", pd.DataFrame([*warehouse.runs(), run]))
    draft.expected_rows["runs"] = (draft.number, draft.number)
    _check(draft, config)
    warehouse.delete([f"runs/{file.path}" for file in draft.files["runs"]])

    log.info("Publishing")
    # An erasure takes the learner off the model's list.
    model = draft.model if run["fitted"] or command == "erase" else None
    return commit(warehouse, draft.files, run, model)


def _check(draft: Draft, config: Config) -> None:
    """Run each suite on the files that this run wrote. Earlier files passed when they were written."""
    staged = {}
    for table, files in draft.files.items():
        new = sorted(set(files) - set(draft.published[table]))
        carried = draft.count(table) - sum(file.rows for file in new)
        least, most = draft.expected_rows.get(table, (0, None))
        miscounted = carried < least or (most is not None and carried > most)
        if not TABLES[table].internal and (new or miscounted):
            staged[table] = Staged(draft.read(table, new), least - carried, None if most is None else most - carried)
    log.info("Validating %s", ", ".join(staged))
    verdicts = validate(staged, config.validation.suites)
    failures = [failure for verdict in verdicts for failure in verdict.failures]
    summary = {
        "run": draft.number,
        "at": datetime.now(UTC).isoformat(timespec="seconds"),
        "passed": not failures,
        "expectations": {verdict.table: verdict.checked for verdict in verdicts},
        "failures": failures,
    }
    for name, content in data_docs(verdicts).items():
        draft.warehouse.put(f"validation/run-{draft.number:06}{'-failed' * bool(failures)}/{name}", content.encode())
    draft.warehouse.put(LAST_VALIDATION, json.dumps(summary).encode())
    if failures:
        raise ValidationFailed("\n  ".join(["Nothing was published, because these expectations failed:", *failures]))
