"""No single account steers a fit: one far busier than the rest, such as a teacher's test, counts only in part."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block, ranges
from pipeline.models.protocol import ByTrack, Statistics, SumOverBlocks
from pipeline.progress import log

# A track's row in a survey.
COURSE, EVENTS, REPEATS = range(3)
# An account may have this many times the events, and the repeats, of its course's third busiest.
BUSIEST, TIMES = 3, 2
# So many more of each. First tries spread over many questions, but a few repeats can be all that a fit sees of any.
SLACK = 200, 0


def survey(block: Block) -> Statistics:
    """Each track's course, events and answers to questions that it had met before."""
    lengths = np.diff(block.offsets)
    track = np.repeat(np.arange(len(lengths)), lengths)
    repeats = np.bincount(track[_is_repeat(track, block.kind, block.item)], minlength=len(lengths))
    return {"tracks": ByTrack(block.key, np.column_stack([block.course, lengths, repeats]))}


def capped(total: SumOverBlocks, tracks: ByTrack) -> SumOverBlocks:
    """The same sums, without the events that take a surveyed track beyond its course's limits."""
    work = pd.DataFrame(tracks.values[:, [EVENTS, REPEATS]], tracks.keys, ["events", "repeats"])
    courses = work.groupby(tracks.values[:, COURSE])
    # In a course of under five, the middle account stands for the third busiest.
    yardstick = courses.transform(lambda amounts: amounts.nlargest(min(BUSIEST, (len(amounts) + 1) // 2)).min())
    limits = TIMES * yardstick + SLACK
    limits = limits[(work > limits).any(axis=1)]
    if limits.empty:
        return total
    log.info("Accounts far busier than the rest: %d. The model learns from only a part of their events.", len(limits))
    return lambda function: total(partial(_within, limits, function))


def _within(limits: pd.DataFrame, function: Callable[[Block], Statistics], block: Block) -> Statistics:
    rows = limits.index.get_indexer(block.key)
    if not len(busy := np.flatnonzero(rows >= 0)):
        return function(block)
    events = ranges(block.offsets[busy], block.offsets[busy + 1])
    track = block.track_of(events)
    most_events, most_repeats = limits.to_numpy()[rows[track]].T
    is_repeat = pd.Series(_is_repeat(track, block.kind[events], block.item[events]))
    is_read = ~is_repeat | (is_repeat.groupby(track).cumsum() <= most_repeats)
    is_kept = np.ones(len(block.kind), dtype=bool)
    is_kept[events] = is_read & (is_read.groupby(track).cumsum() <= most_events)
    offsets = np.append(0, is_kept.cumsum())[block.offsets]
    return function(Block(offsets, block.course, block.key, *(column[is_kept] for column in block[3:])))


def _is_repeat(track: Array, kind: Array, item: Array) -> Array:
    is_answer = kind == ANSWER
    return np.asarray(is_answer & pd.Index(np.where(is_answer, track << 32 | item, -1)).duplicated())
