"""Fit a model to a DataFrame of events, with the engine that the configuration names."""

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models import em
from pipeline.models.blocks import EVENT_COLUMNS, in_order, pack
from pipeline.models.checkpoints import Checkpoint
from pipeline.models.fitted import Fitted
from pipeline.spark.blocks import block_count, on_spark

MOST_LOCAL_EVENTS = 5_000_000


def fit_events(
    events: DataFrame,
    counts: pd.DataFrame,
    config: Config,
    current: Fitted | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fitted:
    """`counts` are the events' item counts. `current` gives a warm start, where it suits."""
    model, previous = em.prepare(config, counts, current)
    size = int(counts.uses.sum())
    if config.fit.engine == "spark":
        with on_spark(events, model.vocabulary, block_count(events, size, config.fit.block_events)) as total:
            return em.fit(model, total, previous, checkpoint)

    if size > MOST_LOCAL_EVENTS:
        raise InputError(
            f"fit.engine=local holds every event in the driver, so it takes up to {MOST_LOCAL_EVENTS:,}. "
            f"This log has {size:,}: set fit.engine=spark."
        )
    rows = events.withColumn("time", F.unix_micros("timestamp") / 1e6).select(*EVENT_COLUMNS)
    block = pack(in_order(rows.toArrow().to_pandas()), model.vocabulary)
    return em.fit(model, em.in_process([block]), previous, checkpoint)
