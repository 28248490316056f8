"""What a scheduler gets from `--json` or `api.run`: one object for the command, however it ends."""

import json
from collections.abc import Mapping
from typing import Any

from pipeline.core.paths import shown
from pipeline.core.progress import journal

COUNTS = ["rows_read", "kept", "duplicates", "skipped", "rejected"]


def of_run(warehouse: str, run: Mapping[str, Any] | None) -> dict[str, Any]:
    if run is None:
        return _result("nothing new", warehouse, counts=dict.fromkeys(COUNTS, 0))
    return _result(
        "published",
        warehouse,
        run=run["run"],
        model_id=run["model_id"],
        counts={name: run[name] for name in COUNTS},
        details=json.loads(run["details"]),
    )


def of_failure(warehouse: str, message: str, status: int) -> dict[str, Any]:
    return _result("failed", warehouse, exit_status=status, error=shown(message))


def _result(outcome: str, warehouse: str, **known: Any) -> dict[str, Any]:
    blank = dict.fromkeys(["error", "run", "model_id", "counts", "details"])
    result = {"outcome": outcome, "exit_status": 0, "warehouse": shown(warehouse), **blank, **known}
    return result | {"engine": journal().engine, "seconds": journal().seconds(), "warnings": journal().warnings}
