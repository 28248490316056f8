"""The 200th night of a small course against its 10th, with no upkeep by hand."""

import shutil
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks.commands import learntrace
from benchmarks.common import Table
from pipeline.config import Config
from pipeline.evaluation.simulation import designs, simulate
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.workflows import run

LEARNERS, EARLY, LATE, TURNS = 30, 10, 200, 2


def nights_table(scratch: Path) -> Table:
    rng = np.random.default_rng(0)
    log = simulate(designs.course(LEARNERS, LATE, rng), Config(), rng).log.sort_values("timestamp", ignore_index=True)
    for night, rows in log.groupby(log.index * LATE // len(log) + 1):
        rows.to_csv(scratch / f"{night}.csv", index=False)
    _live(scratch)

    times: dict[int, list[float]] = {EARLY: [], LATE: []}
    for turn in range(TURNS):
        for night in times:
            copy = shutil.copytree(scratch / f"before-{night}", scratch / f"after-{night}-{turn}")
            times[night].append(learntrace("run", scratch / f"{night}.csv", "--warehouse", copy).seconds)
    after = [Warehouse(str(scratch / f"after-{night}-0")) for night in times]
    measures: dict[str, list[float]] = {
        "seconds": [mean(own) for own in times.values()],
        "most files in a table": [max(len(warehouse.files(table)) for table in TABLES) for warehouse in after],
        "Parquet files on disk": [len(list(Path(warehouse.uri).rglob("part-*.parquet"))) for warehouse in after],
    }
    rows = [[name, f"{early:.0f}", f"{late:.0f}", f"{late / early:.2f}"] for name, (early, late) in measures.items()]
    return ["", f"night {EARLY}", f"night {LATE}", "ratio"], rows


def _live(scratch: Path) -> None:
    """The other nights share one process."""
    folder = scratch / "warehouse"
    for night in range(1, LATE):
        run.run([str(scratch / f"{night}.csv")], Warehouse(str(folder), create=True), Config())
        if night + 1 in (EARLY, LATE):
            shutil.copytree(folder, scratch / f"before-{night + 1}")
