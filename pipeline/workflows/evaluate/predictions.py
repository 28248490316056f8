"""An evaluation's predictions, as one CSV file in the order of the learners."""

import csv
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.buckets import shuffle
from pipeline.engines.base import Partitions

ROWS_A_TASK, ROWS_A_BATCH = 1_000_000, 10_000
ORDER = "learner_id, course_id, position, skill"


def write_predictions(scored: Partitions[pa.Table], count: int, more: Sequence[str], path: Path) -> None:
    """Write the scored answers. They pass through the driver a share at a time, and DuckDB sorts them on disk."""
    shares = 1 << (count // ROWS_A_TASK).bit_length()
    partitioned = scored.flat_map(lambda rows: shuffle.partitioned("scored", rows, rows["learner_id"], shares))
    parts = partitioned.shuffled(shares).flat_map(lambda bucket_input: bucket_input.parts("scored"))
    order = 'coalesce("order"::BIGINT, position - 1) AS "order"'
    columns = ["learner_id", order, "item_id", "correct", "p_correct", *more]
    with tempfile.TemporaryDirectory() as folder, duckdb.connect(config={"temp_directory": folder}) as database:
        for number, rows in enumerate(parts.stream()):
            pq.write_table(rows, Path(folder, f"{number}.parquet"))
        database.execute("SET memory_limit = '1GB'")
        query = f"SELECT {', '.join(columns)} FROM read_parquet(?, union_by_name = true) ORDER BY {ORDER}"
        ordered = database.execute(query, [str(Path(folder, "*.parquet"))])
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(name for name, *_ in ordered.description)
            while batch := ordered.fetchmany(ROWS_A_BATCH):
                writer.writerows(map(_escaped_formula, row) for row in batch)


def _escaped_formula(cell: object) -> object:
    """Keep a spreadsheet from running an id as a formula."""
    is_formula = isinstance(cell, str) and re.match(r"[=@\t\r]|[+-](?!\d+$)", cell)
    return f"'{cell}" if is_formula else cell
