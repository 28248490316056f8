"""A loop in this process, with everything in memory. What outgrows it goes to Spark."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa

from pipeline.buckets.parcels import SUMS, Delivery, Parcel, added, buckets_of
from pipeline.engines.base import Engine, Partitions, T, U
from pipeline.ingest.plan import Source
from pipeline.models.protocol import Statistics
from pipeline.warehouse.validation import Staged


@dataclass(frozen=True)
class Loop(Partitions[T]):
    """One task has all the values."""

    values: Callable[[], Iterable[T]]

    def each_task(self, work: Callable[[Iterator[T]], Iterable[U]]) -> Partitions[U]:
        return Loop(lambda: work(self.stream()))

    def union(self, other: Partitions[T]) -> Partitions[T]:
        return Loop(lambda: chain(self.stream(), other.stream()))

    def kept(self, caches: ExitStack) -> Partitions[T]:
        values = self.collect()
        caches.callback(values.clear)
        return Loop(lambda: values)

    def shuffled(self: Partitions[Parcel], buckets: int, *, by_kind: bool = False) -> Partitions[Delivery]:
        def deliveries() -> list[Delivery]:
            found = [Delivery(number, buckets, []) for number in range(buckets)]
            for parcel in self.stream():
                for number in buckets_of(parcel, buckets):
                    found[number].parcels.append(parcel)
            return found

        return Loop(deliveries)

    def total(self: Partitions[Parcel], start: Statistics | None = None) -> Statistics:
        return added([parcel for parcel in self.stream() if parcel.kind == SUMS], start)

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
