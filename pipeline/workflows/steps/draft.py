"""The next run while it is being made. Its files are written, but not yet committed.

A draft is a value. Each step takes one and returns the next, and `publishing` commits the last.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from pipeline.engines.base import Engine
from pipeline.models.fitted import Fitted
from pipeline.warehouse.storage import staging
from pipeline.warehouse.storage.layout import FileKind, Place
from pipeline.warehouse.storage.staging import Change
from pipeline.warehouse.store import Run, Snapshot, Warehouse
from pipeline.warehouse.tables import TABLES

RowRange = tuple[int, int | None]


@dataclass(frozen=True)
class Draft:
    engine: Engine
    warehouse: Warehouse
    earlier_runs: Sequence[Run]
    published: Snapshot
    folder: str  # for this run's files, within each table's folder
    run: Run  # its row of `runs` so far, except for `details`
    model: Fitted | None
    files: Snapshot
    changes: Sequence[Change] = ()  # which lead from `published` to `files`
    details: Mapping[str, Any] = field(default_factory=dict)
    # The least and the most rows that a table should end with, counted some other way than by writing it.
    expected_rows: Mapping[str, RowRange] = field(default_factory=dict)
    # Of the answers that this run has predicted for the first time: the chances less the outcomes, and their number.
    calibration: tuple[float, int] = (0.0, 0)

    @property
    def number(self) -> int:
        return int(self.run["run"])

    @property
    def row(self) -> Run:
        return self.run | {"details": json.dumps(self.details)}

    def count(self, table: str) -> int:
        return sum(file.rows for file in self.files[table])

    def frame(self, table: str) -> pd.DataFrame:
        """Read a table into the driver. It is only for one that does not grow with events or learners."""
        return self.warehouse.read(table, self.files[table]).to_pandas()

    def with_changes(self, changes: Iterable[Change]) -> Self:
        files, changes = dict(self.files), list(changes)
        for table, removed, added, _ in changes:
            files[table] = sorted(set(files[table]).difference(removed).union(added))
        return replace(self, files=files, changes=[*self.changes, *changes])

    def with_rows(self, table: str, rows: pd.DataFrame) -> Self:
        """With these rows as the whole of a small table. Its file stays if it already holds them."""
        arrow = staging.as_arrow(table, rows).cast(TABLES[table].schema)
        if arrow.equals(self.warehouse.read(table, self.files[table])):
            return self
        path = f"{self.folder}/{Place(0, 1, FileKind.NEW).new_name()}"
        added = [staging.stage(self.warehouse, table, path, arrow)] if len(rows) else []
        return self.with_changes([Change(table, self.files[table], added)])

    def emptied(self, *tables: str) -> Self:
        return self.with_changes(Change(table, self.files[table], []) for table in tables)

    def with_model(self, model: Fitted) -> Self:
        return replace(self, model=model).recording(model_id=model.id, traced_run=0)

    def recording(self, **columns: Any) -> Self:
        """With these columns set in the run's row."""
        return replace(self, run=self.run | columns)

    def noting(self, **details: Any) -> Self:
        """With these entries added to the run's `details`."""
        return replace(self, details={**self.details, **details})

    def with_calibration(self, excess: float, answers: float) -> Self:
        return replace(self, calibration=(self.calibration[0] + float(excess), self.calibration[1] + int(answers)))

    def expecting(self, **rows: RowRange) -> Self:
        """With the least and the most rows that validation should find in each of these tables."""
        return replace(self, expected_rows={**self.expected_rows, **rows})
