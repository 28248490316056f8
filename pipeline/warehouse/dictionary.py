"""The data dictionary. `python -m pipeline.warehouse.dictionary > docs/tables.md` writes the page."""

from pipeline.warehouse.tables import SQL_TYPES, TABLES

INTRODUCTION = """# Tables

This page defines every column. [Which table answers which question](analysis.md#which-table-answers-which-question) is
the place to start, and the [glossary](glossary.md) has the words.

Each table is a Delta table at `WAREHOUSE/<name>`, readable with any Delta reader. Times are UTC.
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
