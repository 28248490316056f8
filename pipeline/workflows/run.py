"""The nightly job and its single steps. Each returns the run that it published, or None if nothing changed."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.buckets import engagement
from pipeline.config import Config
from pipeline.core.failures import refusal_in
from pipeline.core.progress import keeping_journal
from pipeline.errors import InputError
from pipeline.reading.files.access import Location
from pipeline.warehouse.store import Run, Warehouse
from pipeline.workflows import results
from pipeline.workflows.steps import fitting, ingesting, learners, updating
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.monitoring import watch
from pipeline.workflows.steps.publishing import publish_steps


def run(
    paths: Sequence[Location],
    warehouse: Warehouse,
    config: Config,
    refit: bool | None = None,
    session: Any = None,
) -> Run | None:
    def steps(draft: Draft, config: Config) -> Draft:
        draft = ingesting.ingest(draft, paths, config, then=[partial(engagement.update, config)])
        if not draft.run["rows_read"]:
            draft = learners.engage(draft, config)
        wants_fit = not draft.model or (fitting.is_due(draft, config) if refit is None else refit)
        if wants_fit and draft.frame("item_counts").graded.any():
            draft = fitting.fit(draft, config if refit else fitting.as_fitted(draft, config))
        if refit is not False:
            draft = updating.update(draft, config)
        return watch(learners.trace(draft, config) if draft.model else draft, config)

    return publish_steps("run", warehouse, config, steps, paths, session)


def ingest(paths: Sequence[str], warehouse: Warehouse, config: Config) -> Run | None:
    def steps(draft: Draft, config: Config) -> Draft:
        return watch(ingesting.ingest(draft, paths, config), config)

    return publish_steps("ingest", warehouse, config, steps, paths)


def fit(warehouse: Warehouse, config: Config, force: bool = False) -> Run | None:
    return publish_steps("fit", warehouse, config, lambda draft, config: fitting.fit(draft, config, force=force))


def trace(warehouse: Warehouse, config: Config, full: bool = False) -> Run | None:
    def steps(draft: Draft, config: Config) -> Draft:
        return watch(learners.engage(learners.trace(draft, config, full=full), config, full=full), config)

    return publish_steps("trace", warehouse, config, steps)


@keeping_journal()
def run_night(logs: Any, location: str, spark: Any, config: Config) -> dict[str, Any]:
    """The nightly job for `api.run`, which says what `logs` and `spark` may be."""
    if isinstance(logs, pd.DataFrame):
        raise InputError("`run` takes paths or a Spark DataFrame. Pass spark.createDataFrame(log), or use `fit`.")
    sources: list[Location]
    if isinstance(logs, str | Path):
        sources = [str(logs)]
    elif hasattr(logs, "sparkSession"):  # On Spark 3.5, Connect's DataFrame is a class apart.
        if spark is not None and spark is not logs.sparkSession:
            raise InputError("The DataFrame belongs to another session than `spark`. Leave `spark` out.")
        sources, spark = [logs], logs.sparkSession
    else:
        sources = [str(path) for path in logs]
    warehouse = Warehouse(location, create=True)
    try:
        return results.of_run(warehouse.name, run(sources, warehouse, config, session=spark))
    except Exception as error:
        if refusal := refusal_in(error):
            raise refusal from None
        raise
