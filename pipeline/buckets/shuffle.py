"""Rows packed for the shuffle. Spark moves a few large batches far quicker than it would the rows in them.

A learner's id hashes to a slot, and a bucket is an equal range of slots. A shuffle batch holds the rows of a range of
slots too, so rows can be packed before anyone knows how many buckets they need. A batch that spans several buckets is
sent to each.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from pipeline.core.arrays import Column, Indexes, stacked, whole
from pipeline.models.protocol import Statistics, add

SLOTS = 1 << 30
ROWS_A_CHUNK, ROWS_A_SHUFFLE_BATCH = 250_000, 4_000
SUMS = "sums"  # the kind of shuffle batch that holds a task's statistics instead of rows
SPARK_HASH_SEED = 42  # the seed of Spark's `xxhash64`
_SLOT = "_slot"


class ShuffleBatch(NamedTuple):
    kind: str
    first: int  # its first and last slot, or for `SUMS` its place in the order of adding
    last: int
    payload: bytes

    @property
    def rows(self) -> pa.Table:
        return pa.ipc.open_stream(self.payload, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()


def hashes(texts: Column) -> Indexes:
    """Hash each text as Spark's `xxhash64` does. Warehouses are laid out by it, so it may never change."""
    encoded = whole(texts.cast(pa.string())).fill_null("").dictionary_encode()
    distinct = [
        xxhash.xxh64_intdigest(text, seed=SPARK_HASH_SEED) for text in encoded.dictionary.cast(pa.binary()).to_pylist()
    ]
    return np.array(distinct, np.uint64).view(np.int64)[encoded.indices.to_numpy()]


def partitioned(kind: str, rows: pa.Table, by: Column, buckets: int = 1) -> Iterator[ShuffleBatch]:
    """Pack rows into shuffle batches by the hash of `by`. None is wider than one of this many `buckets`."""
    return partitioned_by_hash(kind, rows, hashes(by), buckets)


def partitioned_in_chunks(kind: str, by: str, buckets: int, batches: Iterable[pa.Table]) -> Iterator[ShuffleBatch]:
    """Pack a task's tables into shuffle batches, by the hash of the column named `by`."""
    for rows in in_chunks(batches):
        yield from partitioned(kind, rows, rows[by], buckets)


def partitioned_by_hash(kind: str, rows: pa.Table, hashed: Indexes, buckets: int) -> Iterator[ShuffleBatch]:
    slotted = _without_blanks(rows).append_column(_SLOT, pa.array((hashed >> 32) % SLOTS, pa.int32()))
    return _cut(kind, slotted, parts_for(len(rows), buckets))


def parts_for(rows: int, buckets: int) -> int:
    """How many ranges of slots to split this many rows into."""
    return max(buckets, 1 << (rows // ROWS_A_SHUFFLE_BATCH // 2).bit_length())


def narrowed(shuffle_batch: ShuffleBatch, buckets: int) -> Iterable[ShuffleBatch]:
    """Split a shuffle batch of partitioned rows into batches that are each for one bucket."""
    if len(buckets_of(shuffle_batch, buckets)) == 1:
        return [shuffle_batch]
    return _cut(shuffle_batch.kind, shuffle_batch.rows, buckets)


def broadcast(kind: str, rows: pa.Table) -> ShuffleBatch:
    """A shuffle batch that sends all of these rows to every bucket."""
    return ShuffleBatch(kind, 0, SLOTS - 1, _pack(rows))


def buckets_of(shuffle_batch: ShuffleBatch, buckets: int) -> range:
    """The numbers of the buckets that a shuffle batch is sent to."""
    width = SLOTS // buckets
    if shuffle_batch.kind == SUMS:
        return range(0)
    return range(shuffle_batch.first // width, shuffle_batch.last // width + 1)


def of_sums(sums: Statistics) -> ShuffleBatch:
    """A shuffle batch that holds statistics. They are pickled only in transit, as Spark's own data is."""
    return ShuffleBatch(SUMS, 0, 0, pickle.dumps(sums, pickle.HIGHEST_PROTOCOL))


def added(shuffle_batches: Sequence[ShuffleBatch], start: Statistics | None = None) -> Statistics:
    """Add up batches of statistics in a fixed order, so that a rerun gives the same bits. With none, return `start`."""
    if start is not None and not shuffle_batches:
        return start
    ordered = sorted(shuffle_batches, key=lambda batch: batch.first)
    return reduce(add, (pickle.loads(batch.payload) for batch in ordered))


def in_chunks(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join small tables into ones that are large enough to be worth partitioning."""
    waiting: list[pa.Table] = []
    size = 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + len(batch)) >= ROWS_A_CHUNK:
            yield stacked(waiting).combine_chunks()
            waiting, size = [], 0
    if waiting:
        yield stacked(waiting).combine_chunks()


@dataclass(frozen=True)
class BucketInput:
    """What the shuffle brings one bucket."""

    number: int
    buckets: int
    shuffle_batches: list[ShuffleBatch]

    def parts(self, kind: str) -> Iterator[pa.Table]:
        width = SLOTS // self.buckets
        for shuffle_batch in (batch for batch in self.shuffle_batches if batch.kind == kind):
            rows = shuffle_batch.rows
            if _SLOT not in rows.column_names:
                yield rows
            elif len(buckets_of(shuffle_batch, self.buckets)) == 1:
                yield rows.drop_columns(_SLOT)
            else:
                yield rows.filter(rows[_SLOT].to_numpy() // width == self.number).drop_columns(_SLOT)

    def rows(self, kind: str, schema: pa.Schema) -> pa.Table:
        return pa.concat_tables(
            [schema.empty_table(), *(part.cast(schema) for part in self.parts(kind))]
        ).combine_chunks()


def _cut(kind: str, slotted: pa.Table, parts: int) -> Iterator[ShuffleBatch]:
    width = SLOTS // parts
    part = (slotted[_SLOT].to_numpy() // width).astype(np.min_scalar_type(parts))  # Small numbers sort by radix.
    rows, edges = slotted.take(np.argsort(part, kind="stable")), np.append(0, np.bincount(part).cumsum())
    for number in np.flatnonzero(np.diff(edges)).tolist():
        yield ShuffleBatch(
            kind, number * width, (number + 1) * width - 1, _pack(rows[edges[number] : edges[number + 1]])
        )


def _without_blanks(rows: pa.Table) -> pa.Table:
    """Give each column that is all null the null type, in which it takes no room."""
    columns = [pa.nulls(len(rows)) if column.null_count == len(rows) else column for column in rows.columns]
    return pa.table(columns, rows.column_names)


def _pack(table: pa.Table) -> bytes:
    """Serialize and compress a table. Each byte that is saved here would be copied several times by the JVM."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    ) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())
