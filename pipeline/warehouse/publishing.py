"""Validate every table, commit each, and commit `runs` last.

Delta has no transaction across tables. So a run counts once its row is in `runs`, and the pipeline
reads only the table versions which that row names.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import pandas as pd
from pyspark.sql import SparkSession

from pipeline.config import Config
from pipeline.errors import ValidationFailed
from pipeline.progress import log
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.store import FORMAT_VERSION, LAST_VALIDATION, Run, Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.warehouse.validation import Staged, validate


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
    if draft.files == draft.published:
        return None
    warehouse = draft.warehouse
    versions = {table: warehouse.next_version(table, files) for table, files in draft.files.items() if table != "runs"}
    run = {
        "run": draft.number,
        "command": command,
        "started_at": draft.started_at,
        "finished_at": datetime.now(UTC),
        **dict.fromkeys(["rows_read", "kept", "duplicates", "skipped", "rejected"], 0),
        **draft.record,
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
    if draft.model_id and draft.model_id != (draft.last_run or {}).get("model_id") and draft.model:
        warehouse.put(f"models/{draft.model_id}.npz", draft.model.to_bytes())
    for table in TABLES:
        warehouse.commit(table, draft.files[table])
    return run


def repair(warehouse: Warehouse) -> None:
    """Undo whatever an interrupted run committed, and delete what it staged."""
    runs = warehouse.runs()
    for table, files in warehouse.snapshot(runs[-1] if runs else None).items():
        if warehouse.files(table) != files:
            log.info("Restoring %s after an interrupted run", table)
            warehouse.commit(table, files)
    for folder in (table.folder for table in TABLES.values()):
        for entry in warehouse.files_under(folder):
            if entry.path.startswith(f"{folder}/run-{len(runs) + 1:06}-"):
                warehouse.storage.delete_file(entry.path)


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
    draft.warehouse.put(LAST_VALIDATION, json.dumps(summary).encode())
    if failures:
        raise ValidationFailed("\n  ".join(["Nothing was published, because these expectations failed:", *failures]))
