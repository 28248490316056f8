"""Deciding who owns an event id that several learners are given. It is ingestion's only look across learners."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import claims, history, row_filters, shuffle
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.claims import BloomFilter
from pipeline.buckets.maintain import file_rows
from pipeline.buckets.shuffle import BucketInput, ShuffleBatch
from pipeline.cleaning.batch import Load
from pipeline.cleaning.replacing import CLAIM
from pipeline.engines.base import Engine, Partitions, united
from pipeline.reading.files.delta_tables import Extent
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.store import Snapshot, Warehouse
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.partitioning import Partitioned


@dataclass(frozen=True)
class StoredRows:
    """A warehouse's rows, for tasks to stream however its files are laid out."""

    engine: Engine
    uri: str = ""
    files: Snapshot = field(default_factory=dict)

    @classmethod
    def of(cls, draft: Draft) -> "StoredRows":
        return cls(draft.engine, draft.warehouse.uri, draft.files)

    def has(self, *tables: str) -> bool:
        return any(map(self.files.get, tables))

    def rows(
        self, *tables: str, columns: list[str] | None = None, row_filter: row_filters.RowFilter = row_filters.ALL
    ) -> Partitions[pa.Table]:
        uri, pieces = self.uri, [(table, file) for table in tables for file in self.files.get(table, [])]

        def batches(piece: tuple[str, DataFile]) -> Iterator[pa.Table]:
            return file_rows(Warehouse(uri), *piece, columns, row_filter)

        return self.engine.spread(pieces).flat_map(batches)


def with_verdicts(
    sent: Partitions[ShuffleBatch],
    partitioned: Partitioned,
    load: Load,
    stored: StoredRows,
    buckets: int,
    reader: Callable[[BucketInput], history.Read],
) -> Partitions[ShuffleBatch]:
    """Add the verdicts on contested ids to `sent`, the buckets' other shuffle batches. Usually there are none."""
    suspects = [_contested(partitioned, stored, buckets)] if partitioned.profile.given_ids else []
    # An id passes to its next claimant when its owner's rows go.
    drops_rows = load.replaced or load.wholes or load.files.tables(Extent.WHOLE) or not partitioned.profile.partitioned
    if drops_rows and stored.has("set_aside"):
        suspects.append(stored.rows("set_aside", columns=CLAIM, row_filter=pc.field("is_taken")))
    if not suspects or not (bloom_filter := _bloom_filter(united(suspects))).bits.any():
        return sent

    def remaining(bucket_input: BucketInput) -> pa.Table:
        return claims.remaining_claims(bloom_filter, load, reader(bucket_input), Arrivals.of(bucket_input))

    rivals = sent.shuffled(buckets).map(remaining)
    return sent.union(shuffled_by_id(rivals, buckets).flat_map(claims.verdicts))


def _contested(partitioned: Partitioned, stored: StoredRows, buckets: int) -> Partitions[pa.Table]:
    pairs = partitioned.shuffle_batches.flat_map(claims.claims_in)
    if stored.has("events", "set_aside"):
        pairs = pairs.union(
            stored.rows("events", "set_aside", columns=CLAIM).map(_bloom_filter(pairs).possible_matches)
        )
    return shuffled_by_id(pairs, buckets).flat_map(claims.contested)


def shuffled_by_id(rows: Partitions[pa.Table], buckets: int) -> Partitions[BucketInput]:
    return rows.each_task(partial(shuffle.partitioned_in_chunks, claims.KIND, "event_id", buckets)).shuffled(buckets)


def _bloom_filter(rows: Partitions[pa.Table]) -> BloomFilter:
    bloom_filter: BloomFilter = rows.sum(lambda some: {"ids": BloomFilter.of(some)}, {"ids": BloomFilter()})["ids"]
    return bloom_filter
