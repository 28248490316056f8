"""Validate what a draft has written, and then commit it."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from pipeline.config import Config
from pipeline.core import progress
from pipeline.core.progress import log
from pipeline.engines.base import Engine
from pipeline.engines.choice import Workload, engine_for
from pipeline.errors import ValidationFailed
from pipeline.reading.files.access import Location
from pipeline.warehouse import settings
from pipeline.warehouse.commit.committing import attempt, commit, next_run, repair
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.commit.state import WarehouseState, published
from pipeline.warehouse.storage.datafiles import DataFile, new_folder
from pipeline.warehouse.storage.layout import is_unchecked
from pipeline.warehouse.store import LAST_VALIDATION, Run, Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.warehouse.validation.suites import Staged, data_docs, validate
from pipeline.workflows.steps import ingesting, learners
from pipeline.workflows.steps.draft import Draft


def publish_steps(
    command: str,
    warehouse: Warehouse,
    config: Config,
    steps: Callable[[Draft, Config], Draft],
    logs: Sequence[Location] = (),
    session: Any = None,
) -> Run | None:
    """Lock the warehouse, take a new draft through `steps`, and publish it. Returns None if nothing changed."""
    with (
        writing(warehouse, config, logs, session) as (engine, config),
        drafting(engine, warehouse, command, config) as draft,
    ):
        return publish(steps(with_settings_applied(draft, config), config), config)


@contextmanager
def writing(
    warehouse: Warehouse, config: Config, logs: Sequence[Location], session: Any = None
) -> Iterator[tuple[Engine, Config]]:
    """Lock and repair the warehouse, and yield an engine and the settings, with those that the warehouse remembers.

    The lock and the warehouse are checked before Spark starts, so that a refusal is quick.
    """
    with locked(warehouse):
        found = repair(warehouse)
        config = config.recalling(settings.in_force(found.runs))
        for change in settings.changes(found.runs, config).values():
            log.warning("Warning: %s", change)
        with engine_for(_workload(warehouse, found, logs, session), config) as engine:
            yield engine, config


@contextmanager
def read_only_draft(warehouse: Warehouse, config: Config, logs: Sequence[Location]) -> Iterator[tuple[Draft, Config]]:
    """A draft that is only to be read, and the settings that a run would have. It takes no lock."""
    found = published(warehouse)
    config = config.recalling(settings.in_force(found.runs))
    with engine_for(replace(_workload(warehouse, found, logs), reads_all=True), config) as engine:
        run = next_run(found.last, "", config)
        yield Draft(engine, warehouse, found.runs, found.files, "", run, None, found.files), config


@contextmanager
def drafting(engine: Engine, warehouse: Warehouse, command: str, config: Config) -> Iterator[Draft]:
    """A draft of the next run. Whatever is not published by the end is cleared away."""
    with attempt(warehouse) as before:
        run = next_run(before.last, command, config)
        model = warehouse.model(run["model_id"]) if run["model_id"] else None
        yield Draft(engine, warehouse, before.runs, before.files, new_folder(run["run"]), run, model, before.files)


def publish(draft: Draft, config: Config) -> Run | None:
    """Validate and commit the draft. Returns the run's row, or None if the draft changes nothing."""
    if draft.files == draft.published and not (draft.run["fitted"] or settings.changes(draft.earlier_runs, config)):
        return None
    draft = draft.recording(finished_at=datetime.now(UTC))
    # This `runs` is only for the suite to read. The commit writes its own, with the versions that the tables got.
    checked = draft.with_rows("runs", pd.DataFrame([*draft.earlier_runs, draft.row]))
    _check(checked.expecting(runs=(draft.number, draft.number)), config)
    written = ((table, file) for table, _, added, _ in checked.changes for file in added)
    superseded = [f"{TABLES[table].folder}/{file.path}" for table, file in written if file not in draft.files[table]]
    draft.warehouse.delete(superseded)

    log.info("Publishing")
    # An erasure takes the learner off the model's list.
    is_new = draft.run["fitted"] or "update" in draft.details or draft.run["command"] == "erase"
    model = draft.model if is_new else None
    return commit(draft.warehouse, draft.files, draft.row, model, _same_rows(draft))


def _workload(warehouse: Warehouse, found: WarehouseState, logs: Sequence[Location], session: Any = None) -> Workload:
    return Workload(logs, sum(file.rows for file in found.files["events"]), warehouse, found.files, session)


def _same_rows(draft: Draft) -> dict[str, list[DataFile]]:
    """The files that go and come without changing a row."""
    found: dict[str, list[DataFile]] = defaultdict(list)
    for table, removed, added, moves_only in draft.changes:
        if moves_only and set(removed) <= set(draft.published[table]) and set(added) <= set(draft.files[table]):
            found[table] += [*removed, *added]
    return found


@progress.step("validate")
def _check(draft: Draft, config: Config) -> None:
    """Run each suite on the rows that are new or changed. The others passed when they were written."""
    staged = []
    for table, files in draft.files.items():
        new = [file for file in files if is_unchecked(file, draft.number)]
        carried = draft.count(table) - sum(file.rows for file in new)
        least, most = draft.expected_rows.get(table, (0, None))
        miscounted = carried < least or (most is not None and carried > most)
        if not TABLES[table].internal and (new or miscounted):
            staged.append(
                Staged(draft.warehouse, table, new, least - carried, None if most is None else most - carried)
            )
    log.info("Validating %s", ", ".join(one.table for one in staged))
    verdicts = validate(staged, config.validation.suites, draft.engine.batch)
    failures = [failure for verdict in verdicts for failure in verdict.failures]
    summary = {
        "run": draft.number,
        "at": datetime.now(UTC).isoformat(timespec="seconds"),
        "passed": not failures,
        "expectations": {verdict.table: verdict.checked for verdict in verdicts},
        "failures": failures,
    }
    ending = "-failed" if failures else ""
    for name, content in data_docs(verdicts).items():
        draft.warehouse.put(f"validation/run-{draft.number:06}{ending}/{name}", content.encode())
    draft.warehouse.put(LAST_VALIDATION, json.dumps(summary).encode())
    if failures:
        raise ValidationFailed("\n  ".join(["Nothing was published, because these expectations failed:", *failures]))


def with_settings_applied(draft: Draft, config: Config) -> Draft:
    """Cut sessions and count engagement anew if their settings have changed.

    The learners whose sessions change are left for the next trace.
    """
    changed = set(settings.changes(draft.earlier_runs, config))
    if draft.count("events") and changed.intersection(settings.SESSIONS):
        draft = ingesting.cleaned_again(draft, config, sessions_changed=True)
    if draft.count("episodes") and changed.intersection(settings.CUTS):
        draft = learners.engage(draft, config, full=True)
    return draft
