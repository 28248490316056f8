"""What a warehouse holds. It starts no Spark."""

import json
from typing import Any

from pipeline.warehouse import settings
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.store import Run, Warehouse
from pipeline.warehouse.tables import TABLES


def status(warehouse: Warehouse) -> dict[str, Any]:
    found = published(warehouse)
    runs, last = found.runs, found.last
    rows = {table: sum(file.rows for file in files) for table, files in found.files.items() if table != "runs"}
    model = warehouse.model(last["model_id"]) if last and last["model_id"] else None
    return {
        "warehouse": warehouse.name,
        "runs": [describe_run(run) for run in runs],
        "model": model
        and {
            "id": model.id,
            "name": model.model.name,
            "learners": len(model.learners),
            "iterations": len(model.history),
            "converged": model.converged,
            "history": model.history,
        },
        "rows": {table: count for table, count in rows.items() if not TABLES[table].internal} | {"runs": len(runs)},
        "settings": settings.in_force(runs),
        "last_validation": warehouse.last_validation(),
    }


def describe_run(run: Run) -> dict[str, Any]:
    times = {name: run[name].isoformat(timespec="seconds") for name in ("started_at", "finished_at")}
    plain = {name: value for name, value in run.items() if name not in ("config", "table_versions")}
    return plain | times | {"details": json.loads(run["details"])}
