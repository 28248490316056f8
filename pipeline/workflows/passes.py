"""A pass: one Spark job that takes every bucket of a draft through some steps, and adds up what they give."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from pyspark.sql import DataFrame

from pipeline.buckets import upkeep
from pipeline.buckets.bucket import Layout, Step, perform
from pipeline.config import Config
from pipeline.errors import Damaged
from pipeline.models.protocol import Statistics
from pipeline.progress import log
from pipeline.spark import tasks
from pipeline.spark.parcels import Delivery, Parcel, of_sums
from pipeline.warehouse.datafiles import DataFile
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.layout import BUCKETED, bucket_count, misplaced
from pipeline.warehouse.staging import Change


def over_buckets(draft: Draft, steps: Sequence[Step], config: Config) -> tuple[Draft, Statistics]:
    """Each task reads its own buckets' files, so nothing is shuffled."""
    draft, layout = laid_out(draft, config)

    def each_task(numbers: list[int]) -> Iterator[Parcel]:
        return tasks.summed(perform(layout, steps, number) for number in numbers)

    sums = tasks.from_numbers(draft.spark, layout.buckets, each_task)
    counts = tasks.total(sums, tasks.task_count(draft.spark, layout.buckets))
    return draft.with_changes(counts.pop("changes")), counts


def with_deliveries(
    draft: Draft, layout: Layout, parcels: DataFrame, steps: Callable[[Delivery], Sequence[Step]]
) -> tuple[Draft, Statistics]:
    """Each bucket is first brought its parcels, by a shuffle."""
    counts = _shuffled(layout, parcels, steps, by_kind=False)
    return draft.with_changes(counts.pop("changes")), counts


def laid_out(draft: Draft, config: Config, arriving: int = 0) -> tuple[Draft, Layout]:
    """With enough buckets for its events and those `arriving`, and every row in a file of its own bucket.

    This is how a warehouse grows, and how it takes over the files of an earlier format or of Delta's OPTIMIZE.
    """
    buckets = bucket_count(draft.files, draft.count("events") + arriving, config)
    strays = {table: files for table in BUCKETED if (files := misplaced(draft.files[table], buckets))}
    if strays:
        log.info("Laying out %s in %d bucket%s", ", ".join(strays), buckets, "s" * (buckets > 1))
        layout = _layout(draft, buckets)
        pieces = [(table, file) for table, files in strays.items() for file in files]

        def each_task(numbers: list[int]) -> Iterator[Parcel]:
            return (parcel for number in numbers for parcel in upkeep.deal_file(layout, *pieces[number]))

        parcels = tasks.from_numbers(draft.spark, len(pieces), each_task)
        written = _shuffled(layout, parcels, lambda delivery: [partial(upkeep.settle, delivery)], by_kind=True)
        draft = draft.with_changes(_moved(table, files, written["changes"]) for table, files in strays.items())
    return draft, _layout(draft, buckets)


def _shuffled(
    layout: Layout, parcels: DataFrame, steps: Callable[[Delivery], Sequence[Step]], *, by_kind: bool
) -> Statistics:
    def each_bucket(delivery: Delivery) -> list[Parcel]:
        return [of_sums(delivery.number, perform(layout, steps(delivery), delivery.number))]

    return tasks.total(tasks.delivered(parcels, layout.buckets, each_bucket, by_kind=by_kind), layout.buckets)


def _moved(table: str, strays: list[DataFile], written: Sequence[Change]) -> Change:
    added = [file for change in written if change.table == table for file in change.added]
    before, after = (sum(file.rows for file in files) for files in (strays, added))
    if before != after:
        raise Damaged(f"{table} should have {before:,} rows to lay out, and has {after:,}. Run `learntrace check`.")
    return Change(table, strays, added, moves_only=True)


def _layout(draft: Draft, buckets: int) -> Layout:
    files = {table: draft.files[table] for table in BUCKETED}
    return Layout(draft.warehouse.uri, draft.number, draft.folder, buckets, files)
