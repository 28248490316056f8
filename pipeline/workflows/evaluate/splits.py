"""Ways to hold answers out. In each, an answer is predicted from the learner's earlier events alone."""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import xxhash

from pipeline.buckets.item_counts import ItemCounts
from pipeline.buckets.shuffle import SPARK_HASH_SEED
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, only, with_columns
from pipeline.core.events import EVENTS, TRACK
from pipeline.engines.base import Partitions
from pipeline.models.protocol import Statistics

# The protocols that hold out whole learners, and so can take them from another log.
BY_LEARNER = ("learners", "next-visit")
# Four passes with this many bins pin down a time to the microsecond.
BIN_BITS = 16
NO_ITEMS = ItemCounts.of(EVENTS.empty_table())

Events = Partitions[pa.Table]  # each table has whole learners, in order
HeldOut = Callable[[pa.Table], Mask]


@dataclass(frozen=True)
class Split:
    train: Events
    traced: Events  # what the filter sees, and as `truth` each result that is to be predicted


def item_counts(events: Events) -> pd.DataFrame:
    return events.sum(lambda rows: {"items": ItemCounts.of(rows)}, {"items": NO_ITEMS})["items"].in_use


def with_test(train: Events, test: Events) -> Split:
    return Split(train, test.map(lambda events: with_columns(events, truth=events["correct"])))


def split(events: Events, config: Config) -> list[Split]:
    settings = config.evaluate
    if settings.protocol == "time":
        is_late = _is_late(events, 1 - settings.test_share)
        return [Split(events.map(partial(_without, is_late)), events.map(partial(_with_truth, is_late)))]

    def fold(number: int) -> Split:
        key = ["learner_id"] if settings.protocol in BY_LEARNER else [*TRACK, "position"]

        def is_held(rows: pa.Table) -> Mask:
            return np.asarray(_fold_hashes(rows.select(key), config.fit.seed) % settings.folds == number)

        if settings.protocol in BY_LEARNER:
            return with_test(
                events.map(partial(_without, is_held)), events.map(lambda rows: rows.filter(is_held(rows)))
            )
        hidden = events.map(partial(_with_truth, is_held)).map(_hiding_truth)
        return Split(hidden, hidden)

    return list(map(fold, range(settings.folds)))


def _without(is_held: HeldOut, events: pa.Table) -> pa.Table:
    return events.filter(~is_held(events))


def _with_truth(is_held: HeldOut, events: pa.Table) -> pa.Table:
    return with_columns(events, truth=only(events["correct"], is_held(events)))


def _hiding_truth(events: pa.Table) -> pa.Table:
    return with_columns(
        events, **{name: only(events[name], events["truth"].is_null()) for name in ("correct", "score")}
    )


def _fold_hashes(keys: pa.Table, seed: int) -> Indexes:
    """Hash each row's key and the seed, as Spark's `xxhash64` does. A released seed must keep its folds."""
    last = struct.pack("<i" if seed < 2**31 else "<q", seed)

    def hash_of(key: tuple[str | int, ...]) -> int:
        digest = SPARK_HASH_SEED
        for part in key:
            digest = xxhash.xxh64_intdigest(part.encode() if isinstance(part, str) else struct.pack("<q", part), digest)
        return xxhash.xxh64_intdigest(last, digest)

    is_first = arrays.starts(keys, keys.column_names)
    distinct = zip(*arrays.decoded(keys.filter(is_first)).to_pydict().values(), strict=True)
    return np.array(list(map(hash_of, distinct)), np.uint64).view(np.int64)[np.cumsum(is_first) - 1]


def _is_late(events: Events, early_share: float) -> HeldOut:
    def is_late_in_track(rows: pa.Table) -> Mask:
        position, is_first = rows["position"].to_numpy(), arrays.starts(rows, TRACK)
        return np.asarray(position > early_share * position[arrays.ends(is_first)][np.cumsum(is_first) - 1])

    counts = events.sum(lambda rows: {"all": len(rows), "untimed": rows["timestamp"].null_count})
    if counts["untimed"] or not counts["all"]:
        return is_late_in_track  # With no clock, the end of each learner's own log stands for the future.
    cut = _time_at(events, math.ceil(early_share * counts["all"]))
    return lambda rows: arrays.micros(rows["timestamp"]) > cut


def _time_at(events: Events, rank: int) -> int:
    """The time of the event with this rank, counted from 1. Each pass over the events narrows it down to one bin."""
    start = -(2**62)
    for shift in range(63 - BIN_BITS, -BIN_BITS, -BIN_BITS):
        shift = max(shift, 0)
        counts = events.sum(partial(_binned, start, shift))["counts"]
        start += int(np.searchsorted(counts.cumsum(), rank)) << shift
    return start


def _binned(start: int, shift: int, events: pa.Table) -> Statistics:
    """Count the times in bins of 2**shift microseconds from `start`. Any beyond them go to the first or last bin."""
    bins = np.clip((arrays.micros(events["timestamp"]) - start) >> shift, 0, 2**BIN_BITS - 1)
    return {"counts": np.bincount(bins, minlength=2**BIN_BITS)}
