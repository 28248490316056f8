"""The settings that a warehouse remembers. Each run records those in force, so they are the last run's."""

import json
from collections.abc import Sequence
from typing import Any

from pipeline.config import Config, leaves, values_in
from pipeline.legacy.warehouses import likely_settings
from pipeline.warehouse.maintenance.vacuum import KEPT_RUNS
from pipeline.warehouse.store import Run

KEEP_RUNS = "upkeep.keep_runs"
SESSIONS = [*leaves("sessions"), "clean.max_duration_seconds"]
DAYS = ["input.time_zone", *leaves("engagement")]
# These decide where the tables' sessions, days and weeks begin and end, so they go back with a rollback.
CUTS = [*SESSIONS, *DAYS]
REMEMBERED = [KEEP_RUNS, *CUTS]


def in_force(runs: Sequence[Run]) -> dict[str, Any]:
    """The remembered settings, by dotted key. There are none before the first run."""
    if not runs:
        return {}
    if runs[-1]["format_version"] >= 4:
        return values_in(json.loads(runs[-1]["config"]), REMEMBERED)
    return likely_settings(runs, REMEMBERED, KEPT_RUNS)


def changes(runs: Sequence[Run], config: Config) -> dict[str, str]:
    """For each setting that `config` changes, a sentence that says so and what it affects."""
    before, now = in_force(runs), config.values(REMEMBERED)
    return {
        key: f"{key} changes from {spelled(value)} to {spelled(now[key])}, with this run. {_effect(key, now[key])}"
        for key, value in before.items()
        if value != now[key]
    }


def spelled(value: Any) -> str:
    return "null" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _effect(key: str, value: Any) -> str:
    if key == KEEP_RUNS:
        return "No more runs are vacuumed." if value == "all" else "Older runs are vacuumed, and cannot be restored."
    if key in SESSIONS:
        effect = "Sessions and uses of videos are cut anew for every learner, and so is all that is made from them."
        return effect + " If this command traces no one, their scores follow at the next `run` or `trace`."
    effect = "Episodes and engagement are counted anew for every learner."
    if key == "input.time_zone":
        effect += " Stored times stay. New files of the feeds that this command reads are read in this zone."
        effect += " If it reads no file, so are those of every feed."
    return effect
