"""Read logs, type their rows, and pack them into shuffle batches for the buckets. They are parsed once, here."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import ceil

import pyarrow as pa

from pipeline.buckets import arrivals, shuffle
from pipeline.buckets.arrivals import ROWS, Profile
from pipeline.buckets.shuffle import ShuffleBatch
from pipeline.cleaning import overflow
from pipeline.config import Config
from pipeline.engines.base import Engine, Partitions, united
from pipeline.reading.formats.base import Reader
from pipeline.reading.logs import Reading
from pipeline.reading.plan import TASK_BYTES, Source, estimated_bytes
from pipeline.reading.typing.parsing import PARSED

# A large load may need more buckets than it was partitioned for, so that a shuffle batch goes to several. If each
# row would be sent more than this many times on average, the batches are split first.
MOST_COPIES = 2


@dataclass(frozen=True)
class Partitioned:
    shuffle_batches: Partitions[ShuffleBatch]
    profile: Profile


def parsed_rows(engine: Engine, reading: Reading) -> Partitions[pa.Table]:
    """Each source's rows, typed by its own settings."""
    groups: dict[tuple[str, int | None], list[Source]] = {}
    for source in reading.sources:
        groups.setdefault((source.config.as_json(), source.withdrawal), []).append(source)
    parts = [text_rows(engine, group).map(partial(reading.parse, group[0].config)) for group in groups.values()]
    return united(parts or [engine.spread([PARSED.empty_table()])])


def text_rows(engine: Engine, sources: Sequence[Source]) -> Partitions[pa.Table]:
    """Batches of the rows of at least one source. Those of a format whose rows complete each other are shuffled."""

    def rows_of(group: Sequence[Source]) -> Partitions[pa.Table]:
        return engine.records(group).map(lambda records: records[0].rows(records[1]))

    def combined(reader: type[Reader], group: Sequence[Source]) -> Partitions[pa.Table]:
        shares = 1 << (ceil(sum(estimated_bytes(source.file) for source in group) / TASK_BYTES) - 1).bit_length()
        partitioned = rows_of(group).flat_map(partial(arrivals.partitioned_to_combine, reader, shares))
        return partitioned.shuffled(shares).flat_map(partial(arrivals.combined_rows, reader))

    groups: dict[type[Reader] | None, list[Source]] = {}
    for source in sources:
        groups.setdefault(type(source.reader) if source.reader.combine_by else None, []).append(source)
    parts = [combined(reader, group) if reader else rows_of(group) for reader, group in groups.items()]
    return united(parts)


def partition(parsed: Partitions[pa.Table], buckets: int, config: Config, caches: ExitStack) -> Partitioned:
    """Pack the rows for at least this many `buckets`. If it finds runaway accounts, it starts again, rejecting them."""
    first_try = caches.enter_context(ExitStack())
    partitioned = _partition(parsed, buckets, config, first_try)
    if not (runaways := overflow.runaway_tracks(partitioned.profile.busiest, config)):
        return partitioned
    first_try.close()
    return _partition(parsed.map(partial(overflow.refusing, runaways)), buckets, config, caches)


def _partition(parsed: Partitions[pa.Table], buckets: int, config: Config, caches: ExitStack) -> Partitioned:
    def each_task(batches: Iterator[pa.Table]) -> Iterator[ShuffleBatch]:
        profile = Profile()
        for rows in shuffle.in_chunks(batches):
            # A task that sees a runaway account by itself need not read all of it to learn that there is no room.
            runaways = overflow.runaway_tracks(profile.busiest, config)
            sent, found = arrivals.partition(overflow.refusing(runaways, rows), buckets)
            profile += found
            overflow.require_room(profile.repeated)
            yield from sent
        yield shuffle.of_sums({"profile": profile})

    partitioned = parsed.each_task(each_task).kept(caches)
    profile = partitioned.total(start={"profile": Profile()})["profile"]
    overflow.require_room(profile.repeated)
    return Partitioned(partitioned, profile)


def for_shuffle(partitioned: Partitioned, buckets: int) -> Partitions[ShuffleBatch]:
    def narrowed(shuffle_batch: ShuffleBatch) -> list[ShuffleBatch]:
        return list(shuffle.narrowed(shuffle_batch, buckets)) if shuffle_batch.kind == ROWS else [shuffle_batch]

    is_too_wide = partitioned.profile.sent(buckets) > MOST_COPIES * partitioned.profile.partitioned
    return partitioned.shuffle_batches.flat_map(narrowed) if is_too_wide else partitioned.shuffle_batches
