"""What a workflow may ask of an engine: read these pieces, shuffle, run this on each, add the sums, run the suites."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from itertools import chain
from typing import Any, Generic, TypeVar

import pyarrow as pa

from pipeline.buckets.shuffle import BucketInput, ShuffleBatch, of_sums
from pipeline.models.protocol import Statistics, add
from pipeline.reading.files.access import Access
from pipeline.reading.plan import Source
from pipeline.warehouse.validation.suites import Staged

T = TypeVar("T")
U = TypeVar("U")


class Partitions(ABC, Generic[T]):
    """Values that are spread over tasks. Unless they are `kept`, they are worked out each time that they are used."""

    @abstractmethod
    def each_task(self, work: Callable[[Iterator[T]], Iterable[U]]) -> "Partitions[U]":
        """Call `work` once in each task, on all of that task's values."""

    @abstractmethod
    def union(self, other: "Partitions[T]") -> "Partitions[T]": ...

    @abstractmethod
    def kept(self, caches: ExitStack) -> "Partitions[T]":
        """The same values, worked out once and cached until `caches` closes."""

    @abstractmethod
    def shuffled(self: "Partitions[ShuffleBatch]", buckets: int, *, by_kind: bool = False) -> "Partitions[BucketInput]":
        """Send each shuffle batch to its buckets. Every bucket gets an input, even if no batch is for it.

        With `by_kind`, the engine may give a bucket a separate input for each kind of batch.
        """

    @abstractmethod
    def total(self: "Partitions[ShuffleBatch]", start: Statistics | None = None) -> Statistics:
        """Add up the statistics among these shuffle batches, in a fixed order. With none, return `start`."""

    @abstractmethod
    def collect(self) -> list[T]:
        """Bring all the values to the driver at once. It is only for values whose size is bounded."""

    @abstractmethod
    def stream(self) -> Iterator[T]:
        """Bring the values to the driver, which holds no more than one task's share at a time."""

    def map(self, function: Callable[[T], U]) -> "Partitions[U]":
        return self.each_task(partial(map, function))

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> "Partitions[U]":
        return self.each_task(lambda values: chain.from_iterable(map(function, values)))

    def sum(self, function: Callable[[T], Statistics], start: Statistics | None = None) -> Statistics:
        return self.map(function).each_task(_summed).total(start)


class Engine(Access, ABC):
    @abstractmethod
    def spread(self, values: Sequence[T]) -> Partitions[T]:
        """Spread a few small values, such as the buckets' numbers, over tasks."""

    @abstractmethod
    def records(self, sources: Sequence[Source]) -> Partitions[tuple[Source, pa.Table]]:
        """The sources' records, in batches."""

    @abstractmethod
    def batch(self, context: Any, staged: Staged, columns: Sequence[str]) -> Any:
        """These columns of the staged rows, as a batch in that context of Great Expectations."""


def united(parts: Sequence[Partitions[T]]) -> Partitions[T]:
    """The union of these parts, of which there must be at least one."""
    return reduce(lambda one, other: one.union(other), parts)


def _summed(parts: Iterator[Statistics]) -> Iterator[ShuffleBatch]:
    """One task's statistics as one shuffle batch, or as none if it had no work."""
    if (first := next(parts, None)) is not None:
        yield of_sums(reduce(add, parts, first))
