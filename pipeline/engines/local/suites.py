"""Suites without Spark: stock expectations on pandas, and SQL and keys on DuckDB."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from great_expectations.execution_engine import PandasExecutionEngine
from great_expectations.expectations.metrics.metric_provider import metric_value

from pipeline.warehouse.validation import expectations
from pipeline.warehouse.validation.suites import Staged

# The functions of Spark SQL that the shipped suites use, and that DuckDB has under other names.
SPARK_FUNCTIONS = {
    "size(list)": "len(list)",
    "get(list, place)": "list[place + 1]",
    "sequence(first, last)": "generate_series(first, last)",
}
# Each batch has an execution engine to itself, which is all that a metric is told of it.
_stored_rows: WeakKeyDictionary[Any, pa.Table] = WeakKeyDictionary()


def batch(context: Any, staged: Staged, columns: Sequence[str]) -> Any:
    rows = staged.warehouse.dataset(staged.table, staged.files).to_table(list(columns))
    frame = pd.DataFrame({name: _for_pandas(rows[name]) for name in columns}, copy=False)
    source = context.data_sources.add_pandas(staged.table)
    _stored_rows[source.get_execution_engine()] = rows
    return expectations.batch_of(source, frame)


class CountInDuckdb(expectations.QueryCount):
    @metric_value(engine=PandasExecutionEngine)
    def _pandas(cls, execution_engine: Any, metric_value_kwargs: Any, **_: Any) -> int:
        with _connected(_stored_rows[execution_engine]) as database:
            # A filter that DuckDB hands down to Arrow would let NaN through, so it gets a copy of its own.
            database.execute("CREATE TEMP TABLE batch AS FROM stored")
            query = metric_value_kwargs["unexpected_rows_query"].format(batch="batch")
            return int(database.sql(_with_own_lambdas(query)).shape[0])


class RepeatsInDuckdb(expectations.RepeatedKeys):
    @metric_value(engine=PandasExecutionEngine)
    def _pandas(cls, execution_engine: Any, metric_value_kwargs: Any, **_: Any) -> int:
        key = ", ".join('"' + name.replace('"', '""') + '"' for name in metric_value_kwargs["key"])
        with _connected(_stored_rows[execution_engine]) as database:
            repeated = f"SELECT count(*) AS copies FROM stored GROUP BY {key} HAVING copies > 1"
            return int(database.sql(f"SELECT coalesce(sum(copies), 0) FROM ({repeated})").fetchall()[0][0])


@contextmanager
def _connected(rows: pa.Table) -> Iterator[duckdb.DuckDBPyConnection]:
    """A DuckDB connection that has the rows as the view `stored`, which no other connection sees."""
    with _database().cursor() as connection:
        connection.register("stored", rows)
        yield connection


@cache
def _database() -> duckdb.DuckDBPyConnection:
    """The one DuckDB database, since opening one takes longer than most queries. It can reach no file or extension."""
    database = duckdb.connect(config={"enable_external_access": False, "temp_directory": ""})
    database.execute("SET GLOBAL TimeZone = 'UTC'")
    for name, meaning in SPARK_FUNCTIONS.items():
        database.execute(f"CREATE MACRO {name} AS {meaning}")
    return database


def _with_own_lambdas(query: str) -> str:
    """Rewrite Spark's `x -> ...` as DuckDB's `lambda x: ...`, outside quoted text."""
    return re.sub(r"'[^']*'|\b(\w+) ->", lambda found: f"lambda {found[1]}:" if found[1] else found[0], query)


def _for_pandas(values: pa.ChunkedArray) -> pd.Series:
    """A column that pandas will judge as Spark would.

    pandas takes NaN for null. To Spark it is a value above every number, so infinity stands in for it.
    """
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), np.inf, values)
    elif pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp("us"))  # Spark's come without their zone too.
    return values.to_pandas()
