"""One EM iteration on Spark, beside the bare kernels, one core, and a UDF call for each learner."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import pandas as pd
import psutil
from pyspark.sql import DataFrame

from benchmarks.common import Table, seconds, seconds_in_turns
from pipeline.buckets.frames import stored_columns
from pipeline.config import Config
from pipeline.core.events import TRACK
from pipeline.engines.spark.engine import SparkEngine
from pipeline.engines.spark.frames import of_files
from pipeline.engines.spark.session import get_spark
from pipeline.models.blocks import EVENT_COLUMNS, Block
from pipeline.models.protocol import Statistics
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.store import Warehouse
from pipeline.workflows.steps.fitting import blocks_of
from pipeline.workflows.steps.passes import laid_out
from pipeline.workflows.steps.publishing import drafting

TURNS = 10
# Forked workers find the work here, and so are sent nothing.
_work: list[Callable[[], Statistics]] = []


def iteration_table(warehouse: Warehouse) -> Table:
    config = Config()
    spark = get_spark(config.spark)
    with locked(warehouse), drafting(SparkEngine(spark), warehouse, "fit", config) as draft:
        assert draft.model
    model, parameters = draft.model.model, draft.model.parameters
    events = of_files(spark, warehouse, "events", draft.files["events"])
    e_step = partial(model.e_step, parameters=parameters)
    with ExitStack() as caches:
        total = blocks_of(*laid_out(draft, config), model.vocabulary, config, caches)

        def iteration() -> None:
            model.m_step(total(e_step), parameters)

        def on_one_core() -> None:
            with _one_core():
                iteration()

        with _bare(e_step, total(_whole)["blocks"]) as kernels:
            works = {
                "on Spark, with the M-step": iteration,
                "the bare kernels, on the same cores": kernels,
                "on Spark, on one core": on_one_core,
            }
            times = dict(zip(works, seconds_in_turns(list(works.values()), TURNS), strict=True))
    times["`applyInPandas` for each learner, doing nothing"] = _a_call_a_learner(events)
    spark.stop()
    ours = times["on Spark, with the M-step"]
    rows = [[name, f"{time:.1f}", f"{time / ours:.2f}"] for name, time in times.items()]
    return [f"one `skills` iteration on {draft.count('events'):,} events", "seconds", "ratio"], rows


def _whole(block: Block) -> Statistics:
    return {"blocks": [block]}


def _do(number: int) -> None:
    _work[number]()


@contextmanager
def _bare(e_step: Callable[[Block], Statistics], blocks: list[Block]) -> Iterator[Callable[[], object]]:
    _work[:] = [partial(e_step, block) for block in blocks]
    with multiprocessing.get_context("fork").Pool() as pool:
        yield lambda: pool.map(_do, range(len(blocks)), chunksize=1)


def _a_call_a_learner(events: DataFrame) -> float:
    rows = events.select(stored_columns(EVENT_COLUMNS)).repartition(8, *TRACK).sortWithinPartitions(*TRACK).persist()
    rows.count()
    return seconds(rows.groupBy(*TRACK).applyInPandas(lambda _: pd.DataFrame({"n": [1]}), "n long").count)


@contextmanager
def _one_core() -> Iterator[None]:
    def pin(cores: set[int]) -> None:
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                for thread in process.threads():
                    with suppress(ProcessLookupError):
                        os.sched_setaffinity(thread.id, cores)

    cores = os.sched_getaffinity(0)
    pin({min(cores)})
    try:
        yield
    finally:
        pin(cores)
