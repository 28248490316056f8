"""Standard errors, item fit and reliability, from one pass after the fit. All is on the grid's scale here.

A learner's score is the gradient of their log-likelihood, and the information I is Σ score · scoreᵀ. Whole, it
would grow with the square of the bank. So it is kept for each item alone, as D, and along the two directions U
in which all items err together: a shift and a stretch of the scale. Then

    I⁻¹ ≈ D⁻¹ + U · [(Uᵀ I U)⁻¹ − (Uᵀ D U)⁻¹] · Uᵀ
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from pipeline.config import Irt
from pipeline.kalman import grid
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.irt import items
from pipeline.models.irt.items import GUESSING, INTERCEPT, SLOPE
from pipeline.models.protocol import Statistics, add, sum_by

# Each answer's belief takes a row of the grid, so a block is taken in parts.
EVENTS_AT_ONCE = 20_000
FIT_COLUMNS = ["infit", "outfit", "rmsd", "reliability"]
TINY = 1e-9
# A flat curve has no difficulty to speak of, so this many of the scale's units bound one, and its error.
FARTHEST = 50


@dataclass(frozen=True)
class Precision:
    settings: Irt
    curves: Array  # (Q, 3)
    anchored: Array  # (Q,)
    course: Array  # (Q,)
    prior: Array  # (C, 2)
    is_prior_fitted: Array  # (C, 2) whether the learners' mean and sd were fitted too
    smooth: Callable[[Block, Array], grid.Passed]  # keeps the beliefs at the given events

    def sums(self, block: Block) -> Statistics:
        part = block.offsets[:-1] // EVENTS_AT_ONCE
        tracks = np.split(np.arange(len(part)), np.flatnonzero(np.diff(part)) + 1)
        parts = (block.excerpt(some, block.offsets[some], block.offsets[some + 1]) for some in tracks)
        return reduce(add, map(self._part_sums, parts))

    def covariances(self, sums: Statistics) -> Array:
        """The covariance of each item's (a, d, c). What was not fitted has zeros."""
        free, directions = items.FREE[self.settings.parameters], self._directions
        from_priors = items.prior_precision(self.settings, self.curves)[:, :, None] * np.eye(3)
        alone = sums["alone"] + from_priors
        covariance = np.zeros_like(alone)
        square = np.ix_(~self.anchored, np.array(free), np.array(free))
        covariance[square] = np.linalg.inv(alone[square] + TINY * np.eye(len(free)))

        def along_directions(matrices: Array) -> Array:
            return sum_by(self.course, directions.swapaxes(1, 2) @ matrices @ directions, len(self.prior))

        # The intercepts' prior has a fitted centre, so it does not resist a shift.
        from_priors[:, INTERCEPT, INTERCEPT] = 0
        together = sums["together"] + TINY * np.eye(4)
        together[:, :2, :2] += along_directions(from_priors)
        shared = np.linalg.inv(together)[:, :2, :2] - np.linalg.inv(along_directions(alone) + TINY * np.eye(2))
        values, vectors = np.linalg.eigh(shared)
        shared = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
        return np.asarray(covariance + directions @ shared[self.course] @ directions.swapaxes(1, 2))

    def fit(self, sums: Statistics) -> Array:
        """`FIT_COLUMNS` for each item, from the expected wrong and right answers at each ability."""
        (wrong, right), p = sums["answers"].swapaxes(0, 1), items.chances(self.curves, grid.POINTS)
        tried, squared_error, variance = wrong + right, right * (1 - p) ** 2 + wrong * p**2, p * (1 - p)
        answers = np.where(tried.any(axis=1), tried.sum(axis=1), np.nan)
        infit = squared_error.sum(axis=1) / answers / ((tried * variance).sum(axis=1) / answers)
        outfit = (squared_error / variance).sum(axis=1) / answers
        rmsd = np.sqrt((tried * (right / np.maximum(tried, TINY) - p) ** 2).sum(axis=1) / answers)
        return np.column_stack([infit, outfit, rmsd, self._reliability(sums)[self.course]])

    def _reliability(self, sums: Statistics) -> Array:
        """For each course, the share of the variance in learners' latest abilities that their estimates show."""
        learners = sums["abilities"][:, :1]
        _, mean, square, error_variance = (sums["abilities"] / np.where(learners > 1, learners, np.nan)).T
        shown = np.maximum(square - mean**2, 0)
        return np.asarray(shown / (shown + error_variance))

    @cached_property
    def _directions(self) -> Array:
        """U, as (Q, 3, 2). A 1PL's slope cannot stretch, so its intercepts do."""
        directions = np.zeros((len(self.curves), 3, 2))
        stretched = INTERCEPT if self.settings.parameters == 1 else SLOPE
        directions[:, INTERCEPT, 0] = self.curves[:, SLOPE]
        directions[:, stretched, 1] = self.curves[:, stretched]
        return np.asarray(directions * ~self.anchored[:, None, None])

    @cached_property
    def _scores(self) -> Array:
        """The score of a wrong and a right answer at each ability, as (Q, 2, 3, points)."""
        p, slopes = items.chances(self.curves, grid.POINTS)[:, None], items.derivatives(self.curves)
        return np.stack([-slopes / (1 - p), slopes / p], axis=1)

    def _part_sums(self, block: Block) -> Statistics:
        questions, courses = len(self.curves), len(self.prior)
        graded = np.flatnonzero((block.kind == ANSWER) & (block.sign != 0))
        passed, track, item = self.smooth(block, graded), block.track_of(graded), block.item[graded]
        scores = np.einsum("nig,ng->ni", self._scores[item, (block.sign[graded] > 0).astype(int)], passed.kept)

        pair, pairs = pd.factorize(track * questions + item)
        by_item = sum_by(pair, scores, len(pairs))
        by_direction = sum_by(track, np.einsum("ni,nij->nj", scores, self._directions[item]), len(block.key))
        (centre, spread), (mean, variance) = self.prior[block.course].T, grid.moments(passed.first)
        by_prior = np.column_stack([(mean - centre) / spread, (variance + (mean - centre) ** 2) / spread**2 - 1])
        by_learner = np.hstack([by_direction, by_prior * self.is_prior_fitted[block.course]])

        mean, variance = grid.moments(passed.last)
        has_answers = np.bincount(track, minlength=len(block.key)) > 0
        abilities = np.column_stack([mean**0, mean, mean**2, variance]) * has_answers[:, None]
        return {
            "alone": sum_by(pairs % questions, by_item[:, :, None] * by_item[:, None], questions),
            "together": sum_by(block.course, by_learner[:, :, None] * by_learner[:, None], courses),
            "answers": passed.answers,
            "abilities": sum_by(block.course, abilities, courses),
        }


def standard_errors(curves: Array, covariance: Array, unit: Array) -> Array:
    """The standard errors of the published a, b and c, from the covariance of a, d and c on the grid."""
    a, d, _ = curves.T
    by_curve = np.column_stack([d / a**2, -1 / a, 0 * a])
    of_difficulty = np.einsum("qi,qij,qj->q", by_curve, covariance, by_curve)
    variances = np.column_stack([covariance[:, SLOPE, SLOPE], of_difficulty, covariance[:, GUESSING, GUESSING]])
    on_grid = np.minimum(np.sqrt(np.maximum(variances, 0)), [FARTHEST, FARTHEST, 1])
    return np.asarray(on_grid * np.column_stack([1 / unit, unit, unit**0]))
