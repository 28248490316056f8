"""No single account steers a fit. First tries spread over many questions, so it is repeats that are limited."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import ByTrack, Statistics, SumOverBlocks
from pipeline.progress import log

# A track's row in a survey.
COURSE, EVENTS, REPEATS = range(3)
# An account may have this many times the repeats of the runner-up.
TIMES = 2


def survey(block: Block) -> Statistics:
    """Each track's course, events and answers to questions that it had met before."""
    lengths = np.diff(block.offsets)
    repeats = np.bincount(block.track_of(_repeats(block)), minlength=len(lengths))
    return {"tracks": ByTrack(block.key, np.column_stack([block.course, lengths, repeats]))}


def capped(total: SumOverBlocks, tracks: ByTrack, lone_limit: float = math.inf) -> SumOverBlocks:
    """The same sums, without the repeats that take a surveyed track beyond its course's limit.

    An account that has a course to itself is measured against all the others, and with none has `lone_limit`.
    """

    def limit(repeats: pd.Series, otherwise: float) -> float:
        return float(TIMES * repeats.nlargest(2).min()) if len(repeats) > 1 else otherwise

    repeats = pd.Series(tracks.values[:, REPEATS], tracks.keys, float)
    limits = repeats.groupby(tracks.values[:, COURSE]).transform(limit, limit(repeats, lone_limit))
    limits = limits[repeats > limits]
    if limits.empty:
        return total
    left_out = int(repeats[limits.index].sum() - limits.sum())
    log.info(
        "Accounts that repeat questions far more than any other: %d. %d repeats are not learnt from.",
        len(limits),
        left_out,
    )
    return lambda function: total(partial(_within, limits, function))


def _within(limits: pd.Series, function: Callable[[Block], Statistics], block: Block) -> Statistics:
    most = limits.reindex(block.key, fill_value=math.inf).to_numpy()
    is_kept = np.ones(len(block.kind), dtype=bool)
    for track in np.flatnonzero(np.isfinite(most)):
        start, stop = block.offsets[[track]], block.offsets[[track + 1]]
        is_kept[start + _repeats(block.excerpt(np.array([track]), start, stop))[int(most[track]) :]] = False
    if is_kept.all():
        return function(block)
    offsets = np.append(0, is_kept.cumsum())[block.offsets]
    return function(Block(offsets, block.course, block.key, *(column[is_kept] for column in block[3:])))


def _repeats(block: Block) -> Array:
    """The places of the answers to a question that their track had met."""
    answers = np.flatnonzero(block.kind == ANSWER)
    return np.asarray(answers[pd.Index(block.track_of(answers) << 32 | block.item[answers]).duplicated()])
