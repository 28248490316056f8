"""Predict every answer of a DataFrame of events, in a pandas UDF."""

from contextlib import ExitStack
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame

from pipeline.frames import cached
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import trace_rows
from pipeline.spark.blocks import by_block
from pipeline.spark.groups import map_buckets


def predicted(events: DataFrame, fitted: Fitted, blocks: int, caches: ExitStack) -> DataFrame:
    buckets, schema = (
        by_block(events, blocks, "event_id", "session_id"),
        "event_id string, p_correct double, fresh boolean, correct int",
    )
    return cached(map_buckets(buckets, partial(_predictions, fitted), schema, caches), caches)


def _predictions(fitted: Fitted, events: pd.DataFrame) -> pd.DataFrame:
    return trace_rows(fitted, events)["predictions"][["event_id", "p_correct", "fresh", "correct"]]
