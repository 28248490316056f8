"""No single account steers a fit.

A first try at a question that others have met is one voice among many. An account's other answers are *unmatched*:
its repeats, and its answers to questions that only it has met. Those are limited.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import ByTrack, Statistics, SumOverBlocks
from pipeline.models.vocabulary import COUNTS, Vocabulary
from pipeline.progress import log

# A track's row in a survey.
COURSE, EVENTS, ANSWERS, UNMATCHED = range(4)
# An account may have this many times the unmatched answers of the runner-up.
TIMES = 2
# With fewer answers than this from everyone else, an account is all that a fit has to go by.
FEWEST_ANSWERS = 100


def survey(uses: Array, block: Block) -> Statistics:
    """Each track's course, events, answers and unmatched answers. `uses` counts each question's in the whole log."""
    lengths = np.diff(block.offsets)
    answers, unmatched = (
        np.bincount(block.track_of(events), minlength=len(lengths))
        for events in (np.flatnonzero(block.kind == ANSWER), _unmatched(uses, block))
    )
    return {"tracks": ByTrack(block.key, np.column_stack([block.course, lengths, answers, unmatched]))}


def limits(uses: Array, tracks: ByTrack) -> pd.Series:
    """By key, the most unmatched answers to read of each surveyed track that has more.

    A track that has a course to itself is measured against all the others.
    """

    def limit(counts: pd.Series, otherwise: float) -> float:
        return float(TIMES * counts.nlargest(2).min()) if len(counts) > 1 else otherwise

    counts = pd.Series(tracks.values[:, UNMATCHED], tracks.keys, float)
    most = counts.groupby(tracks.values[:, COURSE]).transform(limit, limit(counts, 0))
    most = most[(counts > most) & (uses.sum() - tracks.values[:, ANSWERS] >= FEWEST_ANSWERS)]
    if left_out := int(counts[most.index].sum() - most.sum()):
        (log.warning if left_out >= FEWEST_ANSWERS else log.info)(
            "The model does not learn from %s of the answers, which come from %s with far more repeats or own "
            "questions than any other. If it is a test account, give it as input.leave_out.",
            f"{left_out:,}",
            "one account" if len(most) == 1 else f"{len(most):,} accounts, each",
        )
    return most


def capped(total: SumOverBlocks, uses: Array, most: pd.Series) -> SumOverBlocks:
    """The same sums, without the answers beyond those `limits`."""
    return total if most.empty else lambda function: total(partial(_within, most, uses, function))


def recounted(vocabulary: Vocabulary, total: SumOverBlocks, most: pd.Series) -> Vocabulary:
    """With counts that lack those answers too, since models start from the counts. One pass over the blocks."""
    items = vocabulary.items.copy()
    items.loc[items.kind == "answer", COUNTS] -= total(partial(_excess, most, vocabulary.questions.column("uses")))[
        "counts"
    ]
    return replace(vocabulary, items=items)


def _excess(most: pd.Series, uses: Array, block: Block) -> Statistics:
    events = np.flatnonzero(~_is_kept(most, uses, block))
    position = events - block.offsets[block.track_of(events)] + 1
    terms = None, block.sign[events] != 0, block.sign[events] > 0, position
    return {"counts": np.column_stack([np.bincount(block.item[events], term, len(uses)) for term in terms]).astype(int)}


def _within(most: pd.Series, uses: Array, function: Callable[[Block], Statistics], block: Block) -> Statistics:
    if (is_kept := _is_kept(most, uses, block)).all():
        return function(block)
    offsets = np.append(0, is_kept.cumsum())[block.offsets]
    return function(Block(offsets, block.course, block.key, *(column[is_kept] for column in block[3:])))


def _is_kept(most: pd.Series, uses: Array, block: Block) -> Array:
    own, is_kept = most.reindex(block.key).to_numpy(), np.ones(len(block.kind), dtype=bool)
    for track in np.flatnonzero(~np.isnan(own)):
        start, stop = block.offsets[[track]], block.offsets[[track + 1]]
        is_kept[start + _unmatched(uses, block.excerpt(np.array([track]), start, stop))[int(own[track]) :]] = False
    return is_kept


def _unmatched(uses: Array, block: Block) -> Array:
    """Their places. A track's first event is not among them, since kernels take no empty track."""
    answers = np.flatnonzero(block.kind == ANSWER)
    track, question = block.track_of(answers), block.item[answers]
    pair, _ = pd.factorize(track << 32 | question)
    is_unmatched = pd.Index(pair).duplicated() | (np.bincount(pair)[pair] == uses[question])
    return np.asarray(answers[is_unmatched & (answers != block.offsets[track])])
