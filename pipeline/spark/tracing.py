"""Predict every answer of a DataFrame of events, in a pandas UDF."""

from contextlib import ExitStack
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from pipeline.models.fitted import Fitted
from pipeline.models.outputs import trace_rows
from pipeline.spark.blocks import by_block
from pipeline.spark.groups import tables_of

PREDICTED = pa.schema({"event_id": pa.string(), "correct": pa.int32(), "p_correct": pa.float64(), "fresh": pa.bool_()})


def predicted(events: DataFrame, fitted: Fitted, blocks: int, caches: ExitStack) -> DataFrame:
    groups = by_block(events, blocks, "event_id", "session_id")
    tables = tables_of(groups, partial(trace_rows, fitted), {"predictions": PREDICTED})
    return caches.enter_context(tables)["predictions"]
