"""A loop in this process, with everything in memory. What outgrows it goes to Spark."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa

from pipeline.buckets.shuffle import SUMS, BucketInput, ShuffleBatch, added, buckets_of
from pipeline.engines.base import Engine, Partitions, T, U
from pipeline.models.protocol import Statistics
from pipeline.reading.plan import Source
from pipeline.warehouse.validation.suites import Staged


@dataclass(frozen=True)
class Loop(Partitions[T]):
    """Partitions for the local engine, in which one task has all the values."""

    values: Callable[[], Iterable[T]]

    def each_task(self, work: Callable[[Iterator[T]], Iterable[U]]) -> Partitions[U]:
        return Loop(lambda: work(self.stream()))

    def union(self, other: Partitions[T]) -> Partitions[T]:
        return Loop(lambda: chain(self.stream(), other.stream()))

    def kept(self, caches: ExitStack) -> Partitions[T]:
        values = self.collect()
        caches.callback(values.clear)
        return Loop(lambda: values)

    def shuffled(self: Partitions[ShuffleBatch], buckets: int, *, by_kind: bool = False) -> Partitions[BucketInput]:
        def bucket_inputs() -> list[BucketInput]:
            found = [BucketInput(number, buckets, []) for number in range(buckets)]
            for shuffle_batch in self.stream():
                for number in buckets_of(shuffle_batch, buckets):
                    found[number].shuffle_batches.append(shuffle_batch)
            return found

        return Loop(bucket_inputs)

    def total(self: Partitions[ShuffleBatch], start: Statistics | None = None) -> Statistics:
        return added([batch for batch in self.stream() if batch.kind == SUMS], start)

    def collect(self) -> list[T]:
        return list(self.values())

    def stream(self) -> Iterator[T]:
        return iter(self.values())


class LocalEngine(Engine):
    def spread(self, values: Sequence[T]) -> Partitions[T]:
        return Loop(lambda: values)

    def records(self, sources: Sequence[Source]) -> Partitions[tuple[Source, pa.Table]]:
        return Loop(lambda: ((source, batch) for source in sources for batch in source.batches()))

    def batch(self, context: Any, staged: Staged, columns: Sequence[str]) -> Any:
        from pipeline.engines.local import suites  # Great Expectations is slow to import.

        return suites.batch(context, staged, columns)
