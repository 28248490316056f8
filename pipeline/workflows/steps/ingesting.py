"""The ingest step: bring the files that have arrived into `events`, `sessions` and `rejects`."""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import compress

import pyarrow as pa

from pipeline.buckets import history
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.bucket import Bucket, Step
from pipeline.buckets.ingest import ingest_bucket
from pipeline.buckets.shuffle import BucketInput
from pipeline.cleaning.batch import Load
from pipeline.cleaning.differences import ADDED, CHANGED, REMOVED
from pipeline.cleaning.ordering import Ordering
from pipeline.cleaning.outcomes import CONFLICT, Outcomes, require_few_rejects
from pipeline.cleaning.replacing import Replacement
from pipeline.config import Config, values_in
from pipeline.core import progress
from pipeline.core.progress import log
from pipeline.engines.base import Partitions
from pipeline.reading import pseudonyms, rereading
from pipeline.reading.erased import Erased
from pipeline.reading.files.access import Location
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.logs import Reading, read_files, some_of
from pipeline.reading.memory import READING, Memory
from pipeline.warehouse.maintenance import erasure
from pipeline.warehouse.storage.layout import bucket_count
from pipeline.workflows.steps import catalog_changes, claims, counting, misreads, partitioning, passes, sources
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.partitioning import Partitioned


@progress.step("ingest")
def ingest(draft: Draft, paths: Sequence[Location], config: Config, then: Sequence[Step] = ()) -> Draft:
    """Ingest the new and changed files. Each bucket goes on to the steps in `then`, in the same task."""
    found = logs_at(draft, paths)
    memory = sources.memory_of(draft, found, config)
    is_read = [memory.has_read(file) for file in found]  # For a Delta table, that reads a commit.
    files = [file for file, known in zip(found, is_read, strict=True) if not known]
    if not files or _is_newly_set(draft, config):
        for settings, names in rereading.passed_over(list(compress(found, is_read)), config, memory).items():
            advice = "To apply that, backfill its days or `touch` it."
            _warn([f"{some_of(names)}: it has not changed, so it is not read again with {settings}. {advice}"])
    if not files and found and _were_read_in(config.input.time_zone, found, memory):
        draft = draft.noting(zone_is_of_feed=True)  # and so it says nothing of the other feeds
    if files:
        log.info("Reading %d new or changed file%s", len(files), "s" if len(files) > 1 else "")
    elif not (config.input.catalog and draft.earlier_runs):
        return draft
    reading = read(draft, files, memory, config)
    return ingest_rows(draft, reading, memory, partitioning.parsed_rows(draft.engine, reading), config, then)


def _were_read_in(zone: str, files: Sequence[LogFile], memory: Memory) -> bool:
    defaults = Config()
    return all(memory.config_for(file.name, defaults).input.time_zone == zone for file in files)


def _is_newly_set(draft: Draft, config: Config) -> bool:
    given = [key for key in READING if config.gives(key)]
    return any(values_in(json.loads(run["config"]), given) != config.values(given) for run in draft.earlier_runs[-1:])


def logs_at(draft: Draft, paths: Sequence[Location]) -> list[LogFile]:
    return [file for file in draft.engine.find(paths) if not draft.warehouse.holds(file.name)]


def read(draft: Draft, files: Sequence[LogFile], memory: Memory, config: Config, *, in_part: bool = False) -> Reading:
    """Plan to read the files as this warehouse does: with its catalog, and without the learners whom it has erased."""
    key = checked_key(draft, config)
    reading = read_files(draft.engine, files, config, draft.frame("catalog"), memory, in_part=in_part)
    _warn(reading.warnings + catalog_changes.unread(draft, config))
    parse, erased = reading.parse, Erased(set(draft.frame("erased").digest), key)
    return replace(reading, parse=lambda own, rows: erased.skipped(parse(own, rows)))


def load_of(draft: Draft, reading: Reading, memory: Memory, ordering: Ordering, config: Config, run: int) -> Load:
    known, now = (set(items.item_id[items.is_whole.eq(True)]) for items in (draft.frame("catalog"), reading.catalog))
    return Load(sources.files_of(reading, memory, ordering, run), config, wholes=sorted(now - known))


@progress.step("ingest")
def ingest_rows(
    draft: Draft,
    reading: Reading,
    memory: Memory,
    parsed: Partitions[pa.Table],
    config: Config,
    then: Sequence[Step] = (),
    replaced: Replacement | None = None,
    arriving_with: int | None = None,
) -> Draft:
    """Ingest these rows of the files, and remember the files. The rows may count as `arriving_with` an earlier run."""
    counts_before = draft.frame("item_counts")
    with ExitStack() as caches:
        if reading.sources or reading.may_withdraw or replaced:
            buckets = bucket_count(draft.files, draft.count("events"), config)
            partitioned = partitioning.partition(parsed, buckets, config, caches)
            load = load_of(draft, reading, memory, partitioned.profile.ordering, config, arriving_with or draft.number)
            draft, outcomes, superseded = _ingest_in_buckets(draft, partitioned, replace(load, replaced=replaced), then)
            draft, ordering = _with_outcomes(draft, outcomes), load.files.ordering
            item_ids = set(draft.frame("item_counts").item_id)
            _warn(misreads.of_repeats(outcomes) + misreads.of_other_files(superseded, load.files))
            if draft.run["command"] != "backfill":  # whose steps each see only a part of the files
                _warn(misreads.of_cleaning(reading, outcomes, partitioned.profile.ordering, item_ids, config))
                _warn(misreads.of_nights(reading, outcomes, is_first_run=not draft.published["events"]))
            else:
                _warn(misreads.of_conflicts(outcomes.rejected))
            if progress.journal().engine == "spark":
                _warn(misreads.of_growth(reading))
        else:
            ordering, superseded = Ordering(), Counter()
    _warn(catalog_changes.untagged(counts_before, draft.frame("item_counts")))
    earlier = draft.frame("catalog")
    draft = sources.with_sources(draft, reading, memory, ordering, superseded).with_rows("catalog", reading.catalog)
    if reading.catalogs and not reading.in_part:  # A backfill waits for its last step.
        _warn(catalog_changes.left_behind(draft, earlier, catalog_changes.keyless(draft)))
    return draft.recording(key_id=pseudonyms.key_id(checked_key(draft, config)))


@progress.step("ingest")
def cleaned_again(draft: Draft, config: Config, *, sessions_changed: bool = False) -> Draft:
    """Clean with no new rows: pass on ids whose owners have gone, and cut sessions anew if their settings changed."""
    memory, nothing = sources.memory_of(draft, [], config), Reading.of_nothing(draft.frame("catalog"))
    with ExitStack() as caches:
        partitioned = partitioning.partition(partitioning.parsed_rows(draft.engine, nothing), 1, config, caches)
        load = load_of(draft, nothing, memory, Ordering(), config, draft.number)
        return _ingest_in_buckets(draft, partitioned, replace(load, sessions_changed=sessions_changed), [])[0]


def checked_key(draft: Draft, config: Config) -> bytes | None:
    return erasure.checked_key(draft.warehouse, draft.run["key_id"], config)


def _ingest_in_buckets(
    draft: Draft, partitioned: Partitioned, load: Load, then: Sequence[Step]
) -> tuple[Draft, Outcomes, Counter[int]]:
    """Send each new row to its learner's bucket, clean it there, and stage `events`, `sessions` and `rejects`.

    Returns the draft, what became of the rows, and how many events of each source were replaced.
    """
    events_before, rejects_before = draft.count("events"), draft.count("rejects")
    draft, layout = passes.laid_out(draft, load.config, partitioned.profile.partitioned)
    stored = claims.StoredRows(draft.engine, layout.uri, draft.files)
    sent = partitioning.for_shuffle(partitioned, layout.buckets)

    def reader(bucket_input: BucketInput) -> history.Read:
        return history.of_bucket(Bucket(layout, bucket_input.number))

    sent = claims.with_verdicts(sent, partitioned, load, stored, layout.buckets, reader)

    def steps(bucket_input: BucketInput) -> list[Step]:
        return [partial(ingest_bucket, Arrivals.of(bucket_input), load), *then]

    log.info("Sessionizing %s", "every event" if load.sessions_changed else f"{partitioned.profile.partitioned:,} rows")
    draft, counts = passes.with_bucket_inputs(draft, layout, sent, steps)

    outcomes = partitioned.profile.passed_over + counts["outcomes"]
    require_few_rejects(outcomes, counts["examples"], load.config)
    _warn(misreads.of_absences(counts["absences"].by_file))
    changes: Counter[str] = counts["differences"]
    events = events_before + changes[ADDED] - changes[REMOVED]
    totals = {
        f"{kind}_events": changes[kind] + draft.details.get(f"{kind}_events", 0) for kind in (ADDED, CHANGED, REMOVED)
    }
    has_removals = bool(changes[CHANGED] or changes[REMOVED])
    draft = counting.with_item_counts(draft, counts["item_counts"], has_removals=has_removals).noting(**totals)
    draft = draft.expecting(
        events=(events, events),
        sessions=(draft.count("track_ends"), events),
        rejects=(outcomes.rejected.total() - outcomes.rejected[CONFLICT], rejects_before + counts["rejects"]),
    )
    return draft, outcomes, counts["replaced"]


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("Warning: %s", warning)


def _with_outcomes(draft: Draft, outcomes: Outcomes) -> Draft:
    draft = draft.recording(
        rows_read=outcomes.read,
        kept=outcomes.kept,
        duplicates=outcomes.duplicates,
        skipped=outcomes.skipped.total(),
        rejected=outcomes.rejected.total(),
    )
    return draft.noting(
        skipped=outcomes.skipped,
        rejected=outcomes.rejected,
        durations_cleared=outcomes.durations_cleared,
        unobserved=outcomes.unobserved,
        changed=outcomes.changed,
        corrected=outcomes.corrected,
    )
