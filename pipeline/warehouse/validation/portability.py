"""The expectations that pandas and Spark are known to judge alike. A user's suite with any other keeps to Spark."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.warehouse.tables import COUNT, NUMBER, TABLES, TEXT, Table
from pipeline.warehouse.validation.suites import suite_entries, suite_path

NUMERIC = (COUNT, pa.int32(), NUMBER)
# With the types of column that each may be about, or None for any. Spark converts between types where pandas does not.
PORTABLE: dict[str, tuple[pa.DataType, ...] | None] = {
    "expect_table_columns_to_match_set": None,
    "expect_table_row_count_to_be_between": None,
    "expect_table_row_count_to_equal": None,
    "expect_key_to_be_unique": None,
    "expect_column_to_exist": None,
    "expect_column_values_to_be_null": None,
    "expect_column_values_to_not_be_null": None,
    "expect_column_proportion_of_non_null_values_to_be_between": None,
    "expect_column_values_to_be_between": NUMERIC,
    "expect_column_min_to_be_between": NUMERIC,
    "expect_column_max_to_be_between": NUMERIC,
    "expect_column_mean_to_be_between": NUMERIC,
    "expect_column_sum_to_be_between": NUMERIC,
    "expect_column_values_to_be_in_set": (TEXT, *NUMERIC),
    "expect_column_values_to_not_be_in_set": (TEXT, *NUMERIC),
    "expect_column_values_to_be_unique": (TEXT, *NUMERIC),
    "expect_column_unique_value_count_to_be_between": (TEXT, *NUMERIC),
    "expect_column_value_lengths_to_be_between": (TEXT,),
}


def written_for_spark(folder: Path | None) -> str | None:
    """The first entry of a user's suite that is neither portable nor as the shipped suite has it, in words."""
    for table in (table for table in TABLES.values() if folder and not table.internal):
        path, shipped = suite_path(table.name, folder), suite_entries(suite_path(table.name, None))
        for kind, arguments in suite_entries(path):
            if (kind, arguments) not in shipped and not is_portable(table, kind, arguments):
                return f"{path} has its own {kind}"
    return None


def is_portable(table: Table, kind: str, arguments: Mapping[str, Any]) -> bool:
    if kind not in PORTABLE or "row_condition" in arguments:
        return False
    allowed, name = PORTABLE[kind], str(arguments.get("column"))
    if allowed is None or name.lower() not in table.columns:  # A misspelled column fails on both.
        return True
    column = table.columns.get(name, (None,))[0]
    values, fitting = arguments.get("value_set", []), (str,) if column == TEXT else (int, float)
    return column in allowed and isinstance(values, list) and all(type(value) in fitting for value in values)
