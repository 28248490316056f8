"""Compact and vacuum."""

from pipeline.buckets import maintain
from pipeline.config import Config
from pipeline.core.progress import log
from pipeline.warehouse import settings
from pipeline.warehouse.commit.committing import repair
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.maintenance import vacuum as vacuuming
from pipeline.warehouse.store import Run, Warehouse
from pipeline.workflows.steps import learners
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.passes import over_buckets
from pipeline.workflows.steps.publishing import publish_steps

KEPT_BY_A_VACUUM = 7  # runs, where neither --keep-runs nor `upkeep.keep_runs` is given


def compact(warehouse: Warehouse, config: Config) -> Run | None:
    """Merge each bucket's small files, more eagerly than a night does. No row changes."""

    def steps(draft: Draft, config: Config) -> Draft:
        # It writes new files, but leaves nothing new to trace.
        was_traced = draft.run["traced_run"] and learners.is_traced(draft)
        draft, _ = over_buckets(draft, [maintain.compact], config)
        return draft.recording(traced_run=draft.number) if was_traced else draft

    return publish_steps("compact", warehouse, config, steps)


def vacuum(warehouse: Warehouse, keep_runs: int | None, config: Config, *, dry_run: bool = False) -> dict[str, int]:
    """Delete the files that only old runs need. Returns the size of each that is deleted, or would be."""
    if dry_run:
        keep_runs = keep_runs or _runs_to_keep(published(warehouse).runs, config)
        return {entry.path: entry.size for entry in vacuuming.vacuum(warehouse, keep_runs, dry_run=True)}
    with locked(warehouse):
        runs = repair(warehouse).runs
        keep_runs = keep_runs or _runs_to_keep(runs, config)
        return {entry.path: entry.size for entry in vacuuming.vacuum(warehouse, keep_runs)}


def _runs_to_keep(runs: list[Run], config: Config) -> int:
    if (setting := config.recalling(settings.in_force(runs)).upkeep.keep_runs) is None:
        return len(runs) + 1 - vacuuming.first_kept(runs, KEPT_BY_A_VACUUM)
    if settings.KEEP_RUNS in settings.changes(runs, config.recalling(settings.in_force(runs))):
        log.warning("Warning: a vacuum makes no run, so upkeep.keep_runs=%s is not remembered.", setting)
    log.info("Keeping the runs that upkeep.keep_runs=%s keeps. Give --keep-runs for fewer.", setting)
    return len(runs) + 1 - (1 if setting == "all" else vacuuming.first_kept(runs, setting))
