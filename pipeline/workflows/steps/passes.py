"""A pass takes every bucket of a draft through some steps, and adds up what they give. On Spark it is one job."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from pipeline.buckets import maintain
from pipeline.buckets.bucket import BucketLayout, Step, perform
from pipeline.buckets.shuffle import BucketInput, ShuffleBatch
from pipeline.config import Config
from pipeline.core.progress import log
from pipeline.engines.base import Partitions, T
from pipeline.errors import Damaged, InputError
from pipeline.models.fitting import em
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.storage.layout import BUCKETED, SMALLEST_SHARE, bucket_count, misplaced
from pipeline.warehouse.storage.staging import Change
from pipeline.workflows.steps.draft import Draft

MOST_DRIVER_EVENTS = 5_000_000


def over_buckets(draft: Draft, steps: Sequence[Step], config: Config) -> tuple[Draft, Statistics]:
    """Run the steps on every bucket. Each task reads its own buckets' files, so nothing is shuffled."""
    draft, layout = laid_out(draft, config)
    counts = draft.engine.spread(range(layout.buckets)).sum(partial(perform, layout, steps))
    return draft.with_changes(counts.pop("changes")), counts


def with_bucket_inputs(
    draft: Draft,
    layout: BucketLayout,
    shuffle_batches: Partitions[ShuffleBatch],
    steps: Callable[[BucketInput], Sequence[Step]],
) -> tuple[Draft, Statistics]:
    """Shuffle the batches to their buckets, and run on each bucket the steps that `steps` makes of its input."""
    counts = shuffle_batches.shuffled(layout.buckets).sum(
        lambda bucket_input: perform(layout, steps(bucket_input), bucket_input.number)
    )
    return draft.with_changes(counts.pop("changes")), counts


def over_blocks(blocks: Partitions[T], events: int, config: Config, caches: ExitStack) -> SumOverBlocks:
    """A way to sum over the blocks many times, until `caches` closes. They have this many `events` in all."""
    if config.fit.engine == "local" and events > MOST_DRIVER_EVENTS:
        raise InputError(
            f"fit.engine=local holds every event in the driver, so it takes up to {MOST_DRIVER_EVENTS:,}. "
            f"This log has {events:,}: set fit.engine=spark."
        )
    # One small block has nothing to share out, and a job would cost more than its sum.
    if config.fit.engine == "local" or events <= min(config.fit.block_events, SMALLEST_SHARE):
        return em.in_process(blocks.collect())
    return blocks.kept(caches).sum


def laid_out(draft: Draft, config: Config, arriving: int = 0) -> tuple[Draft, BucketLayout]:
    """Give the draft enough buckets for its events and those `arriving`, and put every row in its bucket's files.

    This is how a warehouse grows, and how it takes over the files of an earlier format or of Delta's OPTIMIZE.
    """
    buckets = bucket_count(draft.files, draft.count("events") + arriving, config)
    to_move = {table: files for table in BUCKETED if (files := misplaced(draft.files[table], buckets))}
    if to_move:
        log.info("Laying out %s in %d bucket%s", ", ".join(to_move), buckets, "s" if buckets > 1 else "")
        layout = _layout(draft, buckets)
        pieces = draft.engine.spread([(table, file) for table, files in to_move.items() for file in files])
        shuffle_batches = pieces.flat_map(lambda piece: maintain.partition_file(layout, *piece))
        bucket_inputs = shuffle_batches.shuffled(buckets, by_kind=True)
        written = bucket_inputs.sum(
            lambda bucket_input: perform(layout, [partial(maintain.write_rows, bucket_input)], bucket_input.number)
        )
        draft = draft.with_changes(_moved(table, files, written["changes"]) for table, files in to_move.items())
    return draft, _layout(draft, buckets)


def _moved(table: str, to_move: list[DataFile], written: Sequence[Change]) -> Change:
    added = [file for change in written if change.table == table for file in change.added]
    before, after = (sum(file.rows for file in files) for files in (to_move, added))
    if before != after:
        raise Damaged(f"{table} should have {before:,} rows to lay out, and has {after:,}. Run `learntrace check`.")
    return Change(table, to_move, added, moves_only=True)


def _layout(draft: Draft, buckets: int) -> BucketLayout:
    files = {table: draft.files[table] for table in BUCKETED}
    return BucketLayout(draft.warehouse.uri, draft.number, draft.folder, buckets, files)
