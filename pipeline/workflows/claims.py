"""The only look across learners: who owns an id that several of them are given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import claims, history, parcels, scopes
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.claims import Sieve
from pipeline.buckets.parcels import Delivery, Parcel
from pipeline.buckets.upkeep import file_rows
from pipeline.cleaning.batch import Load
from pipeline.cleaning.replacing import CLAIM
from pipeline.engines.base import Engine, Partitions, united
from pipeline.ingest.sources.lakes import Extent
from pipeline.warehouse.datafiles import DataFile
from pipeline.warehouse.store import Snapshot, Warehouse
from pipeline.workflows.arrivals import Dealt


@dataclass(frozen=True)
class Stored:
    """A warehouse's rows, for tasks to stream however its files are laid out."""

    engine: Engine
    uri: str = ""
    files: Snapshot = field(default_factory=dict)

    def has(self, *tables: str) -> bool:
        return any(map(self.files.get, tables))

    def rows(
        self, *tables: str, columns: list[str] | None = None, scope: scopes.Scope = scopes.ALL
    ) -> Partitions[pa.Table]:
        uri, pieces = self.uri, [(table, file) for table in tables for file in self.files.get(table, [])]

        def batches(piece: tuple[str, DataFile]) -> Iterator[pa.Table]:
            return file_rows(Warehouse(uri), *piece, columns, scope)

        return self.engine.spread(pieces).flat_map(batches)


def with_verdicts(
    sent: Partitions[Parcel],
    dealt: Dealt,
    load: Load,
    stored: Stored,
    buckets: int,
    reader: Callable[[Delivery], history.Read],
) -> Partitions[Parcel]:
    """`sent` has all else that the buckets need. Where no id is contested, which is usual, that is all."""
    suspects = [_contested(dealt, stored, buckets)] if dealt.survey.given_ids else []
    # An id passes to its next claimant when its owner's rows go.
    drops_rows = load.replaced or load.wholes or load.files.tables(Extent.WHOLE) or not dealt.survey.dealt
    if drops_rows and stored.has("set_aside"):
        suspects.append(stored.rows("set_aside", columns=CLAIM, scope=pc.field("is_taken")))
    if not suspects or not (sieve := _sieve(united(suspects))).bits.any():
        return sent

    living = sent.shuffled(buckets).map(lambda one: claims.living(sieve, load, reader(one), Arrivals.of(one)))
    return sent.union(_met(living, buckets).flat_map(claims.verdicts))


def _contested(dealt: Dealt, stored: Stored, buckets: int) -> Partitions[pa.Table]:
    pairs = dealt.parcels.flat_map(claims.among)
    if stored.has("events", "set_aside"):
        pairs = pairs.union(stored.rows("events", "set_aside", columns=CLAIM).map(_sieve(pairs).sifted))
    return _met(pairs, buckets).flat_map(claims.contested)


def _met(rows: Partitions[pa.Table], buckets: int) -> Partitions[Delivery]:
    return rows.each_task(partial(parcels.dealt_in_chunks, claims.KIND, "event_id", buckets)).shuffled(buckets)


def _sieve(rows: Partitions[pa.Table]) -> Sieve:
    sieve: Sieve = rows.sum(lambda some: {"ids": Sieve.of(some)}, {"ids": Sieve()})["ids"]
    return sieve
