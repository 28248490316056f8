"""No single account steers a fit.

A first try at a question that others have met is one voice among many. An account's other answers are *unmatched*:
its repeats, and its answers to questions that only it has met. Those are limited.
"""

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
COURSE, EVENTS, UNMATCHED = range(3)
# An account may have this many times the unmatched answers of the runner-up.
TIMES = 2


def survey(uses: Array, block: Block) -> Statistics:
    """Each track's course, events and unmatched answers. `uses` counts each question's answers in the whole log."""
    lengths = np.diff(block.offsets)
    unmatched = np.bincount(block.track_of(_unmatched(uses, block)), minlength=len(lengths))
    return {"tracks": ByTrack(block.key, np.column_stack([block.course, lengths, unmatched]))}


def capped(total: SumOverBlocks, uses: Array, tracks: ByTrack, lone_limit: float = math.inf) -> SumOverBlocks:
    """The same sums, without the unmatched answers that take a surveyed track beyond its course's limit.

    A track that has a course to itself is measured against all the others, and with none has `lone_limit`.
    """

    def limit(counts: pd.Series, otherwise: float) -> float:
        return float(TIMES * counts.nlargest(2).min()) if len(counts) > 1 else otherwise

    counts = pd.Series(tracks.values[:, UNMATCHED], tracks.keys, float)
    limits = counts.groupby(tracks.values[:, COURSE]).transform(limit, limit(counts, lone_limit))
    limits = limits[counts > limits]
    if limits.empty:
        return total
    log.info(
        "Accounts with far more repeats or own questions than any other: %d. %d answers are not learnt from.",
        len(limits),
        counts[limits.index].sum() - limits.sum(),
    )
    return lambda function: total(partial(_within, limits, uses, function))


def _within(limits: pd.Series, uses: Array, function: Callable[[Block], Statistics], block: Block) -> Statistics:
    most = limits.reindex(block.key, fill_value=math.inf).to_numpy()
    is_kept = np.ones(len(block.kind), dtype=bool)
    for track in np.flatnonzero(np.isfinite(most)):
        start, stop = block.offsets[[track]], block.offsets[[track + 1]]
        is_kept[start + _unmatched(uses, block.excerpt(np.array([track]), start, stop))[int(most[track]) :]] = False
    if is_kept.all():
        return function(block)
    offsets = np.append(0, is_kept.cumsum())[block.offsets]
    return function(Block(offsets, block.course, block.key, *(column[is_kept] for column in block[3:])))


def _unmatched(uses: Array, block: Block) -> Array:
    """Their places. A track's first event is not among them, since kernels take no empty track."""
    answers = np.flatnonzero(block.kind == ANSWER)
    track, question = block.track_of(answers), block.item[answers]
    pair, _ = pd.factorize(track << 32 | question)
    is_unmatched = pd.Index(pair).duplicated() | (np.bincount(pair)[pair] == uses[question])
    return np.asarray(answers[is_unmatched & (answers != block.offsets[track])])
