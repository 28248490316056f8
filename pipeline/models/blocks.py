"""Events as flat typed arrays, the form that kernels read. A track is one learner in one course."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.vocabulary import Vocabulary, stable_keys

# What `pack` reads. `time` is seconds since the epoch.
EVENT_COLUMNS = [*TRACK, "position", "kind", "item_id", "skills", "correct", "time", "duration"]

# A probe is a question that is predicted but not asked: time passes, and nothing is learned from it.
OTHER, ANSWER, RESOURCE, PROBE = range(4)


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

    def track_of(self, events: Array) -> Array:
        return np.searchsorted(self.offsets, events, side="right") - 1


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
    )
