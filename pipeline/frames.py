"""Two small habits of every Spark step."""

from contextlib import ExitStack

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

MOST_BROADCAST_ROWS = 500_000


def cached(frame: DataFrame, caches: ExitStack) -> DataFrame:
    """Keep `frame` until `caches` closes."""
    caches.callback(frame.unpersist)
    return frame.persist()


def small(frame: DataFrame, rows: int) -> DataFrame:
    """Broadcast `frame` if it has few enough rows, so that the history it is joined to is not shuffled."""
    return F.broadcast(frame) if rows <= MOST_BROADCAST_ROWS else frame
