"""Logs read, typed and dealt into parcels for the buckets. They are parsed once, here."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import ceil

import pyarrow as pa

from pipeline.buckets import arrivals, parcels
from pipeline.buckets.arrivals import ROWS, Survey
from pipeline.buckets.parcels import Parcel
from pipeline.cleaning import floods
from pipeline.config import Config
from pipeline.engines.base import Engine, Partitions, united
from pipeline.ingest.parsing import PARSED
from pipeline.ingest.plan import TASK_BYTES, Source, weight
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.reading import Reading

# A large load turns out to need more buckets than it was dealt for. Past this, its parcels are cut finer.
MOST_COPIES = 2


@dataclass(frozen=True)
class Dealt:
    parcels: Partitions[Parcel]
    survey: Survey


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
        shares = 1 << (ceil(sum(weight(source.file) for source in group) / TASK_BYTES) - 1).bit_length()
        dealt = rows_of(group).flat_map(partial(arrivals.to_meeting, reader, shares))
        return dealt.shuffled(shares).flat_map(partial(arrivals.met, reader))

    groups: dict[type[Reader] | None, list[Source]] = {}
    for source in sources:
        groups.setdefault(type(source.reader) if source.reader.meeting else None, []).append(source)
    parts = [combined(reader, group) if reader else rows_of(group) for reader, group in groups.items()]
    return united(parts)


def deal(parsed: Partitions[pa.Table], buckets: int, config: Config, caches: ExitStack) -> Dealt:
    """There will be at least this many `buckets`."""
    first_try = caches.enter_context(ExitStack())
    dealt = _deal(parsed, buckets, config, first_try)
    if not (flooding := floods.floods(dealt.survey.busiest, config)):
        return dealt
    first_try.close()
    return _deal(parsed.map(partial(floods.refusing, flooding)), buckets, config, caches)


def _deal(parsed: Partitions[pa.Table], buckets: int, config: Config, caches: ExitStack) -> Dealt:
    def each_task(batches: Iterator[pa.Table]) -> Iterator[Parcel]:
        survey = Survey()
        for rows in parcels.in_chunks(batches):
            # A task that sees a flood by itself need not read it all to learn that there is no room.
            sent, found = arrivals.deal(floods.refusing(floods.floods(survey.busiest, config), rows), buckets)
            survey += found
            floods.require_room(survey.repeated)
            yield from sent
        yield parcels.of_sums({"survey": survey})

    dealt = parsed.each_task(each_task).kept(caches)
    survey = dealt.total(start={"survey": Survey()})["survey"]
    floods.require_room(survey.repeated)
    return Dealt(dealt, survey)


def for_shuffle(dealt: Dealt, buckets: int) -> Partitions[Parcel]:
    def narrowed(parcel: Parcel) -> list[Parcel]:
        return list(parcels.narrowed(parcel, buckets)) if parcel.kind == ROWS else [parcel]

    is_too_wide = dealt.survey.sent(buckets) > MOST_COPIES * dealt.survey.dealt
    return dealt.parcels.flat_map(narrowed) if is_too_wide else dealt.parcels
