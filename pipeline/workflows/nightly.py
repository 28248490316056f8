"""The nightly job and its single steps. Each returns the run that it published, or None if nothing changed."""

from collections.abc import Callable, Sequence
from threading import Thread

from pipeline.config import Config
from pipeline.spark.session import get_spark
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.publishing import drafting, publish
from pipeline.warehouse.store import Run, Warehouse
from pipeline.warehouse.validation import great_expectations
from pipeline.workflows import ingesting, modelling


def run(paths: Sequence[str], warehouse: Warehouse, config: Config, refit: bool | None = None) -> Run | None:
    def steps(draft: Draft) -> None:
        ingesting.ingest(draft, paths, config)
        wants_fit = refit or draft.model is None or config.model not in (None, draft.model.model.name)
        if wants_fit and draft.frame("item_counts").graded.any():
            modelling.fit(draft, config)
        if draft.model:
            modelling.trace(draft, config)

    return _publish("run", warehouse, config, steps)


def ingest(paths: Sequence[str], warehouse: Warehouse, config: Config) -> Run | None:
    return _publish("ingest", warehouse, config, lambda draft: ingesting.ingest(draft, paths, config))


def fit(warehouse: Warehouse, config: Config) -> Run | None:
    return _publish("fit", warehouse, config, lambda draft: modelling.fit(draft, config))


def trace(warehouse: Warehouse, config: Config, full: bool = False) -> Run | None:
    return _publish("trace", warehouse, config, lambda draft: modelling.trace(draft, config, full=full))


def _publish(command: str, warehouse: Warehouse, config: Config, steps: Callable[[Draft], None]) -> Run | None:
    # The import takes seconds, which pass while Spark starts.
    Thread(target=great_expectations).start()
    with drafting(get_spark(config.spark), warehouse) as draft:
        steps(draft)
        return publish(draft, command, config)
