"""Validate every table, commit each, and commit `runs` last.

Delta has no transaction across tables. So a run counts once its row is in `runs`, and the pipeline
reads only the table versions which that row names.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from threading import Thread

import pandas as pd
from pyspark.sql import SparkSession

from pipeline.config import Config
from pipeline.errors import ValidationFailed
from pipeline.models.fitted import Fitted
from pipeline.progress import log
from pipeline.spark.session import get_spark
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.lock import locked
from pipeline.warehouse.store import CHECKPOINTS, FORMAT_VERSION, LAST_VALIDATION, DataFile, Run, Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.warehouse.vacuum import vacuum
from pipeline.warehouse.validation import Staged, data_docs, great_expectations, validate


def publish_steps(command: str, warehouse: Warehouse, config: Config, steps: Callable[[Draft], None]) -> Run | None:
    with writing(warehouse, config) as spark, drafting(spark, warehouse) as draft:
        steps(draft)
        return publish(draft, command, config)


@contextmanager
def writing(warehouse: Warehouse, config: Config) -> Iterator[SparkSession]:
    """The lock and the format are checked before Spark starts, so that a refusal is quick."""
    with locked(warehouse):
        warehouse.runs()
        Thread(target=great_expectations).start()  # The import takes seconds, which pass while Spark starts.
        yield get_spark(config.spark)


@contextmanager
def drafting(spark: SparkSession, warehouse: Warehouse) -> Iterator[Draft]:
    """A draft of the next run. Whatever is not published by the end is cleared away."""
    repair(warehouse)
    draft = Draft(spark, warehouse)
    try:
        with draft.caches:
            yield draft
    except BaseException:
        with suppress(Exception):  # The next run tries again, and the first error is the one to report.
            repair(warehouse)
        raise


def publish(draft: Draft, command: str, config: Config) -> Run | None:
    """Returns the run's row, or None if the draft changes nothing."""
    if draft.files == draft.published and not draft.record.get("fitted"):
        return None
    warehouse = draft.warehouse
    versions = {table: warehouse.next_version(table, files) for table, files in draft.files.items() if table != "runs"}
    run = {
        "run": draft.number,
        "command": command,
        "started_at": draft.started_at,
        "finished_at": datetime.now(UTC),
        **dict.fromkeys(["rows_read", "kept", "duplicates", "skipped", "rejected"], 0),
        "fitted": False,
        **draft.record,
        "key_id": draft.key_id,
        "details": json.dumps(draft.details),
        "model_id": draft.model_id,
        "traced_run": draft.traced_run,
        "config": config.as_json(),
        "table_versions": json.dumps(versions),
        "format_version": FORMAT_VERSION,
    }
    draft.put("runs", pd.DataFrame([*warehouse.runs(), run]))
    draft.expected_rows["runs"] = (draft.number, draft.number)
    _check(draft, config)

    log.info("Publishing")
    commit(warehouse, draft.files, run, draft.model if run["fitted"] else None)
    return run


def commit(warehouse: Warehouse, files: Mapping[str, Sequence[DataFile]], run: Run, model: Fitted | None) -> None:
    if model:
        warehouse.put(f"models/{model.id}.npz", model.to_bytes())
    for table in TABLES:
        warehouse.commit(table, files[table])
    if run["command"] == "erase":
        vacuum(warehouse, keep_runs=1)
    elif model:
        warehouse.delete([entry.path for entry in warehouse.files_under(CHECKPOINTS)])


def repair(warehouse: Warehouse) -> None:
    """Undo whatever an interrupted run committed, delete what it staged, and finish an erasure."""
    runs = warehouse.runs()
    for table, files in warehouse.snapshot(runs[-1] if runs else None).items():
        if warehouse.files(table) != files:
            log.info("Restoring %s after an interrupted run", table)
            warehouse.commit(table, files)
    for folder in [*(table.folder for table in TABLES.values()), "validation"]:
        staged = f"{folder}/run-{len(runs) + 1:06}" + ("/" if folder == "validation" else "-")
        warehouse.delete([entry.path for entry in warehouse.files_under(folder) if entry.path.startswith(staged)])
    if runs and runs[-1]["command"] == "erase":
        vacuum(warehouse, keep_runs=1)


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
