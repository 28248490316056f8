"""Spark's Python daemon for a local session, made quicker for the many short tasks of an EM fit."""

import gc
import importlib
import sys

if __name__ == "__main__":
    # Spark puts its own archives on the path, and every task would read their directories again.
    sys.path = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()

    from pyspark import daemon

    # Workers are forked from here, so they start with this imported. Frozen, it is spared the
    # garbage collection that follows each task.
    for module in ("pipeline.workflows.run", "pipeline.workflows.inspect", "pipeline.engines.spark.engine"):
        importlib.import_module(module)

    gc.freeze()
    daemon.manager()
