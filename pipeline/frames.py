"""Two small habits of every Spark step."""

import re
from contextlib import ExitStack

from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

MOST_BROADCAST_ROWS = 500_000


def cached(frame: DataFrame, caches: ExitStack) -> DataFrame:
    """Keep `frame` until `caches` closes."""
    if not re.fullmatch(r"local(\[.*)?", frame.sparkSession.sparkContext.master or ""):
        caches.callback(frame.unpersist)
        return frame.persist()
    # With no executor to lose, the lineage can go. Planning it again for each query would be most of a small run.
    kept = frame.localCheckpoint(eager=False, storageLevel=StorageLevel.MEMORY_AND_DISK)
    caches.callback(kept._jdf.logicalPlan().rdd().unpersist, False)
    return kept


def small(frame: DataFrame, rows: int) -> DataFrame:
    """Broadcast `frame` if it has few enough rows, so that the history it is joined to is not shuffled."""
    return F.broadcast(frame) if rows <= MOST_BROADCAST_ROWS else frame
