"""The nightly job inside someone else's program."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.failures import refusal_in
from pipeline.progress import keeping_journal
from pipeline.warehouse.store import Warehouse
from pipeline.workflows import nightly, results


@keeping_journal()
def run_night(
    logs: str | Path | Sequence[str | Path] | DataFrame, location: str, spark: SparkSession | None, config: Config
) -> dict[str, Any]:
    if isinstance(logs, pd.DataFrame):
        raise InputError("`run` takes paths or a Spark DataFrame. Pass spark.createDataFrame(log), or use `fit`.")
    sources: list[str | DataFrame]
    if isinstance(logs, str | Path):
        sources = [str(logs)]
    elif hasattr(logs, "sparkSession"):  # On Spark 3.5, Connect's DataFrame is a class apart.
        if spark is not None and spark is not logs.sparkSession:
            raise InputError("The DataFrame belongs to another session than `spark`. Leave `spark` out.")
        sources, spark = [cast(DataFrame, logs)], logs.sparkSession
    else:
        sources = [str(path) for path in logs]
    warehouse = Warehouse(location, create=True)
    try:
        return results.of_run(warehouse.name, nightly.run(sources, warehouse, config, spark=spark))
    except Exception as error:
        if refusal := refusal_in(error):
            raise refusal from None
        raise
