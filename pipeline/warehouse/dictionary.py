"""The data dictionary. `python -m pipeline.warehouse.dictionary > docs/tables.md` writes the page."""

from pipeline.warehouse.tables import SQL_TYPES, TABLES

INTRODUCTION = """# Tables

Each is a Delta table at `WAREHOUSE/<name>`, readable with `deltalake` or any Delta reader. Times are UTC.
Beside them, `models/` holds the fitted models, `validation/` each run's suite results, and `internal/` the
pipeline's own bookkeeping. This page is written by `python -m pipeline.warehouse.dictionary`."""


def page() -> str:
    parts = [INTRODUCTION]
    for table in (table for table in TABLES.values() if not table.internal):
        rows = [
            f"| `{name}` | {SQL_TYPES[kind].lower()} | {meaning} |" for name, (kind, meaning) in table.columns.items()
        ]
        parts += [
            f"## {table.name}",
            f"One row is {table.row}. Key: {', '.join(f'`{name}`' for name in table.key)}.",
            "\n".join(["| column | type | meaning |", "| --- | --- | --- |", *rows]),
        ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
