"""Every table, declared once with all that the rest needs to know of it. docs/tables.md is written from these."""

from pipeline.warehouse.tables.declaration import CODED_TEXT, COUNT, NUMBER, NUMBERS, SQL_TYPES, TEXT, Filled, Table
from pipeline.warehouse.tables.internal import INTERNAL
from pipeline.warehouse.tables.public import PUBLIC, RUNS

__all__ = ["CODED_TEXT", "COUNT", "NUMBER", "NUMBERS", "SQL_TYPES", "TABLES", "TEXT", "Filled", "Table", "filled_by"]

# In the order of committing: `runs` is last.
TABLES = {table.name: table for table in [*PUBLIC, *INTERNAL, RUNS]}


def filled_by(step: Filled) -> list[str]:
    return [name for name, table in TABLES.items() if table.filled == step]
