"""A DataFrame of events as blocks to fit on, with the engine that the configuration names."""

from contextlib import AbstractContextManager, nullcontext

from pyspark.sql import DataFrame

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models import em
from pipeline.models.blocks import EVENT_COLUMNS, in_order, pack
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.vocabulary import Vocabulary
from pipeline.spark.blocks import block_count, on_spark
from pipeline.spark.groups import timed

MOST_LOCAL_EVENTS = 5_000_000


def blocks_of(
    events: DataFrame, vocabulary: Vocabulary, size: int, config: Config
) -> AbstractContextManager[SumOverBlocks]:
    """A way to sum over the blocks of `size` events."""
    if config.fit.engine == "spark":
        return on_spark(events, vocabulary, block_count(events, size, config.fit.block_events))
    if size > MOST_LOCAL_EVENTS:
        raise InputError(
            f"fit.engine=local holds every event in the driver, so it takes up to {MOST_LOCAL_EVENTS:,}. "
            f"This log has {size:,}: set fit.engine=spark."
        )
    rows = timed(events).select(*EVENT_COLUMNS).toArrow().to_pandas()
    return nullcontext(em.in_process([pack(in_order(rows), vocabulary)]))
