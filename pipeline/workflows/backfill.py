"""Load or correct a range of dates or a course, a bounded step at a time, or say what that would change."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import engagement, row_filters, shuffle
from pipeline.buckets.discrepancies import KINDS, Discrepancies
from pipeline.cleaning.batch import Batch
from pipeline.cleaning.differences import ADDED, CHANGED
from pipeline.cleaning.outcomes import OUTSIDE, Examples, Outcomes, require_few_rejects, tally
from pipeline.cleaning.replacing import Replacement
from pipeline.config import Config
from pipeline.core.progress import log
from pipeline.engines.base import Partitions
from pipeline.errors import InputError
from pipeline.models.protocol import Statistics
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.logs import Reading
from pipeline.reading.memory import Memory
from pipeline.reading.typing.parsing import PARSED
from pipeline.warehouse import settings
from pipeline.warehouse.store import Run, Warehouse
from pipeline.workflows.steps import (
    backfill_steps,
    catalog_changes,
    dry_runs,
    fitting,
    ingesting,
    learners,
    misreads,
    partitioning,
    publishing,
    ranges,
    sources,
)
from pipeline.workflows.steps.claims import StoredRows
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.publishing import drafting, publish, read_only_draft, writing
from pipeline.workflows.steps.ranges import BackfillRange, Census, Days


@dataclass(frozen=True)
class Logs:
    """A backfill's logs, which are read once for all of its steps."""

    files: list[LogFile]
    memory: Memory
    reading: Reading
    parsed: Partitions[pa.Table]


class Progress(NamedTuple):
    """What a job has published so far."""

    steps: int
    last_day: date | None
    first_run: int
    changed_events: dict[str, int]  # by kind of change


@dataclass(frozen=True)
class BackfillJob:
    logs: Logs
    wanted: BackfillRange
    census: Census
    replaces: bool
    config: Config

    @property
    def digest(self) -> str:
        """A hash of all that decides what the backfill does, by which a rerun knows that it can carry on."""
        readings = [known.readings[-1:] for known in self.logs.reading.entries.values()]
        given = self.logs.files, self.census.checksum, self.wanted, self.replaces, self.config.as_json(), readings
        return hashlib.sha256(f"{given!r} {self.logs.reading.catalog.to_csv()}".encode()).hexdigest()[:16]

    def steps(self, draft: Draft, after: date | None) -> list[Days]:
        """The steps that are left once the days up to `after` are done."""
        config, whole = self.config, self._covering(self.wanted.days)
        steps = backfill_steps.by_size(self.census, self.wanted.days, config.backfill.step_events)
        left = [days for days in steps if not after or days[0] > after]
        if len(left) < 2 or not self.census.has_ids:
            return left
        columns = ["event_id", "course_id", "timestamp"]
        stored = StoredRows.of(draft)
        rows = self.logs.parsed.map(lambda parsed: parsed.filter(ranges.USABLE).select(columns))
        if self.replaces:
            rows = rows.union(stored.rows("events", "set_aside", columns=columns, row_filter=whole))
        return backfill_steps.joined_by_ids(left, rows, whole, ranges.shares_for(self.census, stored, config), config)

    def step(self, draft: Draft, days: Days) -> tuple[Partitions[pa.Table], Replacement | None]:
        """A step's rows, and the stored rows that they replace. The first step also has the rows that lie in none."""
        whole, own = self._covering(self.wanted.days), self._covering(days)
        end = ranges.end_of(self.wanted.days, self.config)
        is_first = days[0] == self.wanted.days[0]
        names = [known.source for known in self.logs.reading.entries.values()] + list(self.logs.reading.entries)
        replaced = Replacement(own, names, end) if self.replaces else None
        if self.replaces:
            own |= ranges.later_regrades(end)
        if not is_first:
            return self.logs.parsed.map(partial(ranges.only, own)), replaced
        stored = StoredRows.of(draft) if self.replaces else None
        return ranges.with_moved_rows(self.logs.parsed, own, whole, self.census, stored, self.config), replaced

    def emptied_days(self, stored: StoredRows) -> list[str]:
        """A warning of the days that have stored events and no rows in these logs, and so would be emptied."""
        if not (self.replaces and stored.has("events")):
            return []
        config, within = self.config, self._covering(self.wanted.days)
        events = stored.rows("events", columns=["course_id", "timestamp"], row_filter=within)
        counts = events.sum(lambda rows: {"days": ranges.by_day(rows, config)}, {"days": Counter()})
        return misreads.of_emptied_days(counts["days"], self.census)

    def _covering(self, days: Days) -> row_filters.RowFilter:
        # A course that these logs say nothing of is not theirs to replace.
        in_courses = pc.field("course_id").isin(
            [self.wanted.course] if self.wanted.course else sorted({course for _, course, _ in self.census.days})
        )
        with_untimed = not self.wanted.is_dated and days[0] == self.wanted.days[0]
        return in_courses & ranges.on_days(days, self.config, with_untimed=with_untimed)


def backfill(
    paths: Sequence[str],
    warehouse: Warehouse,
    config: Config,
    wanted: BackfillRange,
    *,
    replace: bool = True,
    refit: bool = False,
) -> Run | None:
    """Load the range from these logs, and return the last run that was published.

    Each step is published, so a rerun carries on after the last one.
    """
    _require_range(wanted)
    run = None
    with writing(warehouse, config, paths) as (engine, config), ExitStack() as caches:
        with drafting(engine, warehouse, "backfill", config) as draft:
            job = _plan_job(draft, paths, wanted, replace, config, caches)
            catalog, keyless = draft.frame("catalog"), catalog_changes.keyless(draft)
            done, last_day, first_run, totals = _progress(warehouse, job.digest)
            steps = job.steps(draft, last_day)
        for number, days in enumerate(steps, done + 1):
            log.info("Backfill step %d of %d", number, done + len(steps))
            with _saying_how_far(last_day), drafting(engine, warehouse, "backfill", config) as draft:
                draft = publishing.with_settings_applied(draft, config)
                rows, replaced = job.step(draft, days)
                logs = job.logs
                then = [partial(engagement.update, config)]
                draft = ingesting.ingest_rows(draft, logs.reading, logs.memory, rows, config, then, replaced, first_run)
                draft = learners.trace(draft, config) if draft.model else draft
                totals = {kind: totals[kind] + draft.details[f"{kind}_events"] for kind in KINDS}
                place = {"job": job.digest, "step": number, "steps": done + len(steps), "first_run": first_run}
                place["last_day"] = days[1].isoformat()
                run = publish(draft.noting(backfill=place, backfill_events=totals), config) or run
                log.info("%s", _described(draft))
            last_day = days[1]

        with _saying_how_far(last_day), drafting(engine, warehouse, "backfill", config) as draft:
            warnings = catalog_changes.left_behind(draft, catalog, keyless - totals[ADDED])
            if totals[CHANGED] and not refit:
                warnings += catalog_changes.unfitted_tags(draft)
            for warning in warnings:
                log.warning("Warning: %s", warning)
            if (refit or not draft.model) and draft.frame("item_counts").graded.any():
                draft = learners.trace(fitting.fit(draft, config), config)
            return publish(draft.noting(backfill_events=totals), config) or run


def dry_run(
    paths: Sequence[str], warehouse: Warehouse, config: Config, wanted: BackfillRange, *, replace: bool = True
) -> tuple[Discrepancies, Outcomes]:
    _require_range(wanted)
    with read_only_draft(warehouse, config, paths) as (draft, config), ExitStack() as caches:
        for change in settings.changes(draft.earlier_runs, config).values():
            log.warning("Warning: %s", change)
        job = _plan_job(draft, paths, wanted, replace, config, caches)
        return _would_change(draft, job.logs, *job.step(draft, wanted.days), config, caches)


def compare(paths: Sequence[str], warehouse: Warehouse, config: Config) -> tuple[Discrepancies, Outcomes]:
    """What would change if these logs replaced all events. It goes on however many of their rows are rejected."""
    config = config.changed({"clean.max_reject_share": 1})
    with read_only_draft(warehouse, config, paths) as (draft, config), ExitStack() as caches:
        logs = _read_logs(draft, paths, config)
        return _would_change(draft, logs, logs.parsed, Replacement(row_filters.ALL), config, caches)


@contextmanager
def _saying_how_far(last_day: date | None) -> Iterator[None]:
    """An error says that nothing was published, which holds for its own step only."""
    try:
        yield
    except BaseException:
        if last_day:
            days = "all its days" if last_day == date.max else f"the days up to {last_day}"
            log.warning("Warning: the backfill stopped, but its earlier steps are published: %s.", days)
        raise


def _described(step: Draft) -> str:
    """A line on one step's rows, since the command's summary is of the last run alone."""
    left_out = [
        f"{count:,} {verb}: {reason}"
        for verb in ("skipped", "rejected")
        for reason, count in sorted(step.details[verb].items())
        if reason != OUTSIDE
    ]
    return "; ".join([f"Its rows: {step.run['kept']:,} kept", f"{step.run['duplicates']:,} duplicates", *left_out])


def _require_range(wanted: BackfillRange) -> None:
    if not (wanted.is_dated or wanted.course):
        raise InputError("Say what to backfill: --from and --to, or --course, or both.")
    if wanted.days[0] > wanted.days[1]:
        raise InputError(f"--from {wanted.first} is after --to {wanted.last}. Swap them.")


def _read_logs(draft: Draft, paths: Sequence[str], config: Config) -> Logs:
    files = ingesting.logs_at(draft, paths)
    memory = sources.memory_of(draft, files, config)
    # The files may hold other days too, so the nightly job must still read them if it is given them.
    reading = ingesting.read(draft, files, memory, config, in_part=True)
    return Logs(files, memory, reading, partitioning.parsed_rows(draft.engine, reading))


def _plan_job(
    draft: Draft, paths: Sequence[str], wanted: BackfillRange, replaces: bool, config: Config, caches: ExitStack
) -> BackfillJob:
    logs = _read_logs(draft, paths, config)
    # Cached as shuffle batches, which are compressed.
    kept = logs.parsed.map(lambda rows: shuffle.broadcast("parsed", rows.cast(PARSED))).kept(caches)
    logs = replace(logs, parsed=kept.map(lambda shuffle_batch: shuffle_batch.rows))
    census = ranges.census(logs.parsed, wanted, config)
    require_few_rejects(census.outcomes, census.examples, config)
    for warning in misreads.of_range(logs.reading, census, replaces=replaces):
        log.warning("Warning: %s", warning)
    dropped = _courses_of(draft, logs, wanted, config) - set(census.courses) if replaces else set()
    for course in sorted(dropped - {wanted.course}):
        log.warning(
            "Warning: these files gave events in the course '%s', and no longer have it on these days. "
            "If any of those are left after this, a backfill with that --course removes them.",
            course,
        )
    job = BackfillJob(logs, wanted, census, replaces, config)
    # A job that is resumed may have emptied the course already.
    if not (census.days or wanted.course in dropped or _progress(draft.warehouse, job.digest).steps):
        raise InputError(f"{', '.join(paths)}: no event falls in that range and course. Nothing was changed.")
    for warning in job.emptied_days(StoredRows.of(draft)):
        log.warning("Warning: %s", warning)
    return job


def _courses_of(draft: Draft, logs: Logs, wanted: BackfillRange, config: Config) -> set[str]:
    """The courses in which these files have delivered events before, and which have stored events on these days."""
    numbers = pa.array([known.number for known in logs.reading.earlier.values()], pa.int64())
    stored = StoredRows.of(draft)
    if not (len(numbers) and stored.has("origins")):
        return set()

    def courses(table: str, within: row_filters.RowFilter) -> set[str]:
        rows = stored.rows(table, columns=["course_id"], row_filter=within)
        return set(rows.sum(lambda some: {"courses": tally(some["course_id"])}, {"courses": Counter()})["courses"])

    on_days = ranges.on_days(wanted.days, config, with_untimed=not wanted.is_dated)
    return courses("origins", pc.field("source").isin(numbers)) & courses("events", on_days)


def _progress(warehouse: Warehouse, job: str) -> Progress:
    runs = warehouse.runs()
    details = json.loads(runs[-1]["details"]) if runs else {}
    if (last := details.get("backfill", {})).get("job") == job and "last_day" in last:
        last_day = date.fromisoformat(last["last_day"])
        return Progress(last["step"], last_day, last["first_run"], details["backfill_events"])
    return Progress(0, None, len(runs) + 1, dict.fromkeys(KINDS, 0))


def _would_change(
    draft: Draft,
    logs: Logs,
    rows: Partitions[pa.Table],
    replaced: Replacement | None,
    config: Config,
    caches: ExitStack,
) -> tuple[Discrepancies, Outcomes]:
    """Clean the rows against the warehouse, and count what they would change. Nothing is written."""
    partitioned = partitioning.partition(rows, 1, config, caches)
    load = ingesting.load_of(draft, logs.reading, logs.memory, partitioned.profile.ordering, config, draft.number)
    load = replace(load, replaced=replaced)

    def counted(batch: Batch) -> Statistics:
        found = Discrepancies.of(batch.differences, load)
        sums = {"outcomes": batch.outcomes, "examples": Examples.of(batch.rejects)}
        return sums | {"found": found, "replaced": tally(batch.differences.superseded["source"])}

    stored = StoredRows.of(draft)
    counts = dry_runs.batches(partitioned, load, stored).sum(counted)
    outcomes = partitioned.profile.passed_over + counts["outcomes"]
    require_few_rejects(outcomes, counts["examples"], config)
    of_others = misreads.of_other_files(counts["replaced"], load.files) if replaced and replaced.sources else []
    for warning in misreads.of_repeats(outcomes) + of_others:
        log.warning("Warning: %s", warning)
    return counts["found"], outcomes
