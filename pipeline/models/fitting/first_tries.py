"""Each learner's first graded answer to each question, and how they did on their other first tries.

No model comes into it, so a question that runs against every model's assumptions still shows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import Statistics

# The precision, in log odds, of the belief that a learner is average. About ten answers outweigh it.
PRIOR_PRECISION = 2.0


@dataclass(frozen=True)
class FirstTries:
    """A block's first tries, in the block's order."""

    track: Array
    question: Array
    is_right: Array
    time: Array

    @classmethod
    def of(cls, block: Block) -> "FirstTries":
        graded = np.flatnonzero((block.kind == ANSWER) & (block.sign != 0))
        track = block.track_of(graded)
        is_first = ~pd.Index(track << 32 | block.item[graded]).duplicated()
        first = graded[is_first]
        return cls(track[is_first], block.item[first].astype(np.int64), block.sign[first] > 0, block.time[first])

    def strength_within(self, group: Array, share: Array) -> Array:
        """How far the group's other tries beat their questions' usual `share` right, in log odds."""
        surprise, variance = (np.bincount(group, term)[group] - term for term in self._terms(share))
        return np.asarray(surprise / (variance + PRIOR_PRECISION))

    def strength_nearby(self, reach: int, share: Array) -> Array:
        """Like `strength_within`, over the learner's tries up to `reach` before and after each."""
        surprise, variance = self.sums_nearby(reach, share)
        return np.asarray(surprise / (variance + PRIOR_PRECISION))

    def sums_nearby(self, reach: int, share: Array) -> tuple[Array, Array]:
        """For each try: by how much those neighbours beat their usual shares, and the variance of that."""
        place, ends = np.arange(len(self.track)), np.append(0, np.bincount(self.track).cumsum())
        start, stop = np.maximum(place - reach, ends[self.track]), np.minimum(place + reach + 1, ends[self.track + 1])

        def others(term: Array) -> Array:
            so_far = np.append(0, term.cumsum())
            return np.asarray(so_far[stop] - so_far[start] - term)

        surprise, variance = self._terms(share)
        return others(surprise), others(variance)

    def _terms(self, share: Array) -> tuple[Array, Array]:
        usual = share[self.question]
        return self.is_right - usual, usual * (1 - usual)


def count(questions: int, block: Block) -> Statistics:
    tries = FirstTries.of(block)
    counted = {"tries": None, "right": tries.is_right, "timed": ~np.isnan(tries.time)}
    return {name: np.bincount(tries.question, weights, questions) for name, weights in counted.items()}


def usual_share(counts: Statistics) -> Array:
    """Each question's share right, from the sum of `count`. It is smoothed, so never 0 or 1."""
    return np.asarray((counts["right"] + 0.5) / (counts["tries"] + 1))
