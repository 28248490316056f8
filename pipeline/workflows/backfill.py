"""Load or correct a range of dates or a course, a bounded step at a time."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.frames import cached
from pipeline.ingest.clean import USABLE
from pipeline.ingest.files import find_files
from pipeline.progress import log
from pipeline.warehouse.publishing import drafting, publish, writing
from pipeline.warehouse.store import Run, Warehouse
from pipeline.workflows import engaging, fitting, ingesting, tracing

Days = tuple[date, date]


@dataclass(frozen=True)
class Scope:
    first: date | None
    last: date | None
    course: str | None


def backfill(
    paths: Sequence[str],
    warehouse: Warehouse,
    config: Config,
    scope: Scope,
    *,
    replace: bool = True,
    refit: bool = False,
) -> Run | None:
    """Each step is published, so a rerun carries on after the last one. Returns the last run that it published."""
    if not (scope.first or scope.last or scope.course):
        raise InputError("Say what to backfill: --from and --to, or --course, or both.")
    days = scope.first or date.min, scope.last or date.max
    if days[0] > days[1]:
        raise InputError(f"--from {days[0]} is after --to {days[1]}. Swap them.")
    is_dated = bool(scope.first or scope.last)
    run = None
    with writing(warehouse, config) as spark, ExitStack() as caches:
        day = F.to_date(F.from_utc_timestamp("timestamp", config.input.time_zone))
        files = find_files(spark, paths)
        with drafting(spark, warehouse) as draft:
            parsed, catalog = ingesting.parse_files(draft, files, config), draft.frame("catalog")
        wanted = day.between(*days) if is_dated else F.lit(True)
        wanted &= F.col("course_id") == scope.course if scope.course else F.lit(True)
        parsed = parsed and cached(parsed, caches)
        counts = _daily_counts(parsed.where(wanted), day) if parsed else []
        if parsed is None or not counts:
            raise InputError(f"{', '.join(paths)}: no event falls in that range and course. Nothing was changed.")
        # A course that these logs say nothing of is not theirs to replace.
        in_courses = F.col("course_id").isin(sorted({course for _, course, _ in counts}))

        job = hashlib.sha256(repr((files, scope, replace, config.as_json())).encode()).hexdigest()[:16]
        steps = list(_steps(counts, days, config.backfill.step_events))
        for number in range(_steps_done(warehouse, job, len(steps)), len(steps)):
            log.info("Backfill step %d of %d", number + 1, len(steps))
            within = in_courses & F.coalesce(day.between(*steps[number]), F.lit(not is_dated and number == 0))
            with drafting(spark, warehouse) as draft:
                draft.details["backfill"] = {"job": job, "step": number + 1, "steps": len(steps)}
                draft.put("catalog", catalog)
                ingesting.ingest_range(draft, files, parsed, within, config, replace=replace)
                engaging.update(draft, config)
                if draft.model:
                    tracing.trace(draft, config)
                run = publish(draft, "backfill", config) or run

        with drafting(spark, warehouse) as draft:
            if (refit or not draft.model) and draft.frame("item_counts").graded.any():
                fitting.fit(draft, config)
                tracing.trace(draft, config)
            return publish(draft, "backfill", config) or run


def _daily_counts(parsed: DataFrame, day: Column) -> list[tuple[date | None, str, int]]:
    usable = parsed.where(USABLE)
    return [
        (row[0], row[1], row[2])
        for row in usable.groupBy(day.alias("day"), "course_id").count().orderBy("day").collect()
    ]


def _steps(counts: Sequence[tuple[date | None, str, int]], days: Days, most_events: int) -> Iterator[Days]:
    """Whole days that together cover the range, the empty ones too."""
    first, previous, events = days[0], None, 0
    for day, _, count in counts:
        if day and previous and day > previous and events + count > most_events:
            yield first, date.fromordinal(day.toordinal() - 1)
            first, events = day, 0
        previous, events = day, events + count
    yield first, days[1]


def _steps_done(warehouse: Warehouse, job: str, steps: int) -> int:
    """A step that is done again changes nothing, so this only saves time."""
    last = json.loads(runs[-1]["details"]).get("backfill", {}) if (runs := warehouse.runs()) else {}
    return min(int(last["step"]), steps) if last.get("job") == job else 0
