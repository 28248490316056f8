"""Limits on what a fit reads of each account, so that no runaway account steers it.

A first try at a well-used question is one voice among many. An account's other answers are *unmatched*: its repeats,
and its answers to rare questions, which others have hardly met. Each has a limit, and so do such uses of resources.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pipeline.core.progress import log
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, RESOURCE, Block
from pipeline.models.protocol import ByTrack, Statistics, SumOverBlocks
from pipeline.models.vocabulary import COUNTS, Vocabulary

KINDS = {ANSWER: "answer", RESOURCE: "resource"}
# The columns of a track's row in `track_totals`. It ends with a count for each sort in `_unmatched`.
COURSE, EVENTS, ANSWERS, UNMATCHED = range(4)
# An item is well used if other accounts have this many events on it.
WELL_USED = 5
# An account may have this many times the unmatched events of the runner-up.
RUNNER_UP_FACTOR = 2
# With fewer answers than this from everyone else, an account is all that a fit has to go by.
FEWEST_ANSWERS = 100

Uses = Mapping[int, Array]  # by kind, each item's events in the whole log


def uses_of(vocabulary: Vocabulary) -> Uses:
    return {ANSWER: vocabulary.questions.column("uses"), RESOURCE: vocabulary.resources.column("uses")}


def track_totals(uses: Uses, block: Block) -> Statistics:
    lengths = np.diff(block.offsets)
    counted = [np.flatnonzero(block.kind == ANSWER), *_unmatched(uses, block)]
    counts = (np.bincount(block.track_of(events), minlength=len(lengths)) for events in counted)
    return {"tracks": ByTrack(block.key, np.column_stack([block.course, lengths, *counts]))}


@dataclass(frozen=True)
class AccountLimits:
    uses: Uses
    most: pd.DataFrame  # by key and sort, the unmatched events to read of each track that has more
    excess: pd.Series  # by key, how many more

    @classmethod
    def of(cls, uses: Uses, tracks: ByTrack) -> "AccountLimits":
        """The limits, from `track_totals`. A track that has a course to itself is measured against all the others."""

        def limit(counts: pd.Series, otherwise: float) -> float:
            return float(RUNNER_UP_FACTOR * counts.nlargest(2).min()) if len(counts) > 1 else otherwise

        counts = pd.DataFrame(tracks.values[:, UNMATCHED:], tracks.keys, dtype=float)
        most = counts.apply(lambda own: own.groupby(tracks.values[:, COURSE]).transform(limit, limit(own, 0)))
        has_company = uses[ANSWER].sum() - tracks.values[:, ANSWERS] >= FEWEST_ANSWERS
        excess = (counts - most).clip(lower=0).sum(axis=1) * has_company
        return cls(uses, most[excess > 0].astype(int), excess[excess > 0])

    def warn(self, tracks: ByTrack, courses: Sequence[str]) -> None:
        """Log what the fit leaves out. A block has no learner's id, so an account is named by its course and size."""
        if self.excess.sum() >= FEWEST_ANSWERS:
            (course, events), *_ = tracks.values[tracks.keys == self.excess.idxmax()][:, [COURSE, EVENTS]]
            log.warning(
                "The fit does not learn from %s events of accounts with far more repeats or rare items than any other. "
                "The busiest has %s events in course '%s'. If it is a test account, give it as input.leave_out.",
                f"{self.excess.sum():,.0f}",
                f"{events:,}",
                courses[course],
            )
        elif len(self.excess):
            log.info("Events beyond an account's limit, which the fit does not learn from: %d", self.excess.sum())

    def capped(self, total: SumOverBlocks) -> SumOverBlocks:
        """The same sums, without the events beyond the limits."""
        return total if self.most.empty else lambda function: total(partial(self._within, function))

    def recounted(self, vocabulary: Vocabulary, total: SumOverBlocks) -> Vocabulary:
        """The vocabulary, without the events beyond the limits in its counts, since models start from the counts."""
        if self.most.empty:
            return vocabulary
        items = vocabulary.items.copy()
        for kind, counts in total(self._count_excess).items():
            items.loc[items.kind == kind, COUNTS] -= counts
        return replace(vocabulary, items=items)

    def _count_excess(self, block: Block) -> Statistics:
        def counts(kind: int) -> Array:
            events = np.flatnonzero(is_beyond & (block.kind == kind))
            position = events - block.offsets[block.track_of(events)] + 1
            terms = None, block.sign[events] != 0, block.sign[events] > 0, position
            return np.column_stack([np.bincount(block.item[events], term, len(self.uses[kind])) for term in terms])

        is_beyond = ~self._is_kept(block)
        return {name: counts(kind).astype(int) for kind, name in KINDS.items()}

    def _within(self, function: Callable[[Block], Statistics], block: Block) -> Statistics:
        if (is_kept := self._is_kept(block)).all():
            return function(block)
        offsets = np.append(0, is_kept.cumsum())[block.offsets]
        return function(Block(offsets, block.course, block.key, *(column[is_kept] for column in block[3:])))

    def _is_kept(self, block: Block) -> Array:
        is_kept = np.ones(len(block.kind), dtype=bool)
        for track in np.flatnonzero(np.isin(block.key, self.most.index)):
            start, stop = block.offsets[[track]], block.offsets[[track + 1]]
            own = block.excerpt(np.array([track]), start, stop)
            for events, most in zip(_unmatched(self.uses, own), self.most.loc[block.key[track]], strict=True):
                is_kept[start + events[most:]] = False
        return is_kept


def _unmatched(uses: Uses, block: Block) -> Iterator[Array]:
    """The places of each sort of unmatched event: for each of the `KINDS`, the repeats and then those on rare items.

    A track's first event is left out, since kernels take no empty track.
    """
    for kind in KINDS:
        events = np.flatnonzero(block.kind == kind)
        track, item = block.track_of(events), block.item[events]
        pair, _ = pd.factorize(track << 32 | item)
        by_others = uses[kind][item] - np.bincount(pair)[pair]
        is_rare, is_later = by_others < WELL_USED, events != block.offsets[track]
        yield events[is_later & ~is_rare & pd.Index(pair).duplicated()]
        yield events[is_later & is_rare]
