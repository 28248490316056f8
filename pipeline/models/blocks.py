"""Events as flat typed arrays, the form that kernels read. A track is one learner in one course."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.vocabulary import KEYS, Vocabulary, stable_keys

# What `pack` reads; it can do without `score`. `time` is seconds since the epoch.
EVENT_COLUMNS = [*TRACK, "position", "kind", "item_id", "skills", "correct", "score", "time", "duration"]

# A probe is a question that is predicted but not asked: time passes, and nothing is learned from it.
OTHER, ANSWER, RESOURCE, PROBE = range(4)


def ranges(start: Array, stop: Array) -> Array:
    """The whole numbers of each range, one range after another."""
    lengths = stop - start
    return np.asarray(np.arange(lengths.sum()) + np.repeat(stop - np.cumsum(lengths), lengths))


class Block(NamedTuple):
    """A run of whole tracks. Track i holds the events from offsets[i] up to offsets[i + 1]."""

    offsets: Array
    # For each track:
    course: Array
    key: Array
    # For each event:
    kind: Array
    item: Array  # its place among the vocabulary's questions or resources
    sign: Array  # +1 right, −1 wrong, 0 unobserved
    time: Array  # NaN where unknown
    duration: Array  # NaN where unknown
    score: Array  # the share of the marks; NaN where only the sign is known

    def excerpt(self, tracks: Array, start: Array, stop: Array) -> "Block":
        """These tracks, each with its events from `start` up to `stop`."""
        offsets, events = np.append(0, np.cumsum(stop - start)), ranges(start, stop)
        return Block(offsets, self.course[tracks], self.key[tracks], *(column[events] for column in self[3:]))

    def track_of(self, events: Array) -> Array:
        return np.searchsorted(self.offsets, events, side="right") - 1

    @classmethod
    def unanswered(cls, offsets: Array, course: Array, kind: int, item: Array, time: float) -> "Block":
        """Events of one kind and one time, with no outcomes."""
        count = len(item)
        return cls(
            offsets=offsets,
            course=course.astype(np.int32),
            key=np.zeros(len(course), np.int64),
            kind=np.full(count, kind, np.int8),
            item=item.astype(np.int32),
            sign=np.zeros(count, np.int8),
            time=np.full(count, time),
            duration=np.full(count, np.nan),
            score=np.full(count, np.nan, np.float32),
        )

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        lengths = np.concatenate([np.diff(block.offsets) for block in blocks])
        columns = zip(*(block[1:] for block in blocks), strict=True)
        return cls(np.append(0, lengths.cumsum()), *map(np.concatenate, columns))

    def digest(self) -> int:
        """A hash of the events. Digests add: their sum stands for a whole log, however it is cut into blocks."""
        lengths = np.diff(self.offsets)
        mixed = (np.repeat(self.key - self.offsets[:-1], lengths) + np.arange(len(self.kind))).astype(np.uint64)
        for column in self[3:]:
            bits = np.nan_to_num(column.astype(np.float64), nan=-1).view(np.uint64)
            mixed = pd.util.hash_array(mixed ^ bits)
        return int(mixed.sum())

    def sampled(self, share: Array) -> "Block":
        """About `share[course]` of each course's tracks: the same ones however a log is cut into blocks."""
        is_kept = self.key < share[self.course] * KEYS
        lengths = np.diff(self.offsets)
        events = np.repeat(is_kept, lengths)
        by_event = (column[events] for column in self[3:])
        return Block(np.append(0, lengths[is_kept].cumsum()), self.course[is_kept], self.key[is_kept], *by_event)


def in_order(events: pd.DataFrame) -> pd.DataFrame:
    return events.sort_values([*TRACK, "position"], ignore_index=True)


def pack(events: pd.DataFrame, vocabulary: Vocabulary) -> Block:
    """Pack events that are `in_order`."""
    learner, course = events.learner_id.to_numpy(), events.course_id.to_numpy()
    is_first = np.ones(len(events), dtype=bool)
    is_first[1:] = (learner[1:] != learner[:-1]) | (course[1:] != course[:-1])
    first = np.flatnonzero(is_first)
    kind = np.select([events.kind == "answer", events.kind == "resource"], [ANSWER, RESOURCE], OTHER)
    item = vocabulary.locate(events)
    if (item[kind != OTHER] < 0).any():
        raise ValueError("the vocabulary lacks some of these items, and kernels do not check their indexes")

    def numbers(column: str) -> Array:
        return np.array(events[column].to_numpy(dtype=np.float64, na_value=np.nan))

    return Block(
        offsets=np.append(first, len(events)),
        course=vocabulary.course_index(course[first]),
        key=stable_keys(learner[first], course[first]),
        kind=kind.astype(np.int8),
        item=item,
        sign=np.nan_to_num(2 * numbers("correct") - 1).astype(np.int8),
        time=numbers("time"),
        duration=numbers("duration"),
        score=(numbers("score") if "score" in events else np.full(len(events), np.nan)).astype(np.float32),
    )
