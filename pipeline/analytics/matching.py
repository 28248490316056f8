"""Which learners count as equally strong, when two groups are compared on a question.

Those who took the whole of a fixed test are matched on their total score. Anyone else is matched on their strength
at the other questions, by a Rasch model: logit P(right) = strength + the question's ease.

A strength is drawn toward the mean of the learner's own group. Otherwise, of two learners with the same few answers,
the one from the stronger group would on average be the stronger, and every question would seem to favour that group.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from pipeline.analytics.groups import NO_GROUP, SumOverParts, Sums, group_of
from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.protocol import Statistics
from pipeline.models.vocabulary import QUESTION

COHORT, CELL = ["course_id", "group"], [*QUESTION, "group"]
# A course is a fixed test if this share of each group answered every question.
FIXED_SHARE = 0.5
# The width of a band of strength, in log-odds. Learners in one band differ by at most 6 points in a chance.
BAND = 0.25
MOST_ROUNDS, NEWTON_STEPS, LONGEST_STEP = 30, 8, 1.0
# The fit ends once no ease moves by more than this, which is small beside a band.
TOLERANCE = 0.01
# Prior variances, in log-odds squared. They only keep finite an ease or a mean that rests on next to nothing.
EASE_VARIANCE, MEAN_VARIANCE = 9.0, 9.0


def first_tries(events: pd.DataFrame) -> pd.DataFrame:
    """Each learner's first graded answer to each question. Later ones are not independent of it."""
    graded = events[(events.kind == "answer") & events.correct.notna()].sort_values("position", kind="stable")
    return as_tries(graded.drop_duplicates([*TRACK, "item_id"]))


def as_tries(rows: pd.DataFrame) -> pd.DataFrame:
    ids = {name: rows[name].astype(object).astype("category") for name in [*TRACK, "item_id"]}
    return pd.DataFrame(ids | {"correct": rows.correct.astype(float)}).reset_index(drop=True)


class _Learners(NamedTuple):
    """Figures on each try's learner, with a value for every first try."""

    tries: Array
    score: Array
    strength: Array
    chance: Array
    information: Array  # in all of the learner's answers
    mean: Array
    variance: Array


@dataclass(frozen=True)
class Matching:
    groups: pd.Series  # by learner
    ease: pd.Series  # by course and question
    means: pd.Series  # of strength, by course and group
    variances: pd.Series  # of strength within a group, by course
    test_lengths: pd.Series  # by course: its number of questions if it is a fixed test, or else 0

    @classmethod
    def fit(cls, total: SumOverParts, groups: pd.Series) -> "Matching":
        """Fit the Rasch model, and find which courses are fixed tests.

        `total` is over first tries, in parts that hold whole tracks. There must be at least one try.
        """
        counts = total(lambda tries: {"all": Sums.of(tries[[*QUESTION, "correct"]].assign(tries=1), QUESTION)})
        right, tries = counts["all"].rows.correct, counts["all"].rows.tries
        lengths = tries.groupby("course_id").size()
        no_means = pd.Series([], pd.MultiIndex.from_arrays([[], []], names=COHORT), float)
        ease = np.log((right + 0.5) / (tries - right + 0.5))
        matching = cls(groups, ease, no_means, pd.Series(1.0, lengths.index), lengths)
        for _ in range(MOST_ROUNDS):
            sums, before = total(matching._sums), matching.ease
            matching = matching._improved(sums["cells"].rows, sums["cohorts"].rows)
            if (matching.ease - before).abs().max() < TOLERANCE:
                break
        cohorts = sums["cohorts"].rows.drop(NO_GROUP, level="group", errors="ignore")
        is_fixed = (cohorts.complete >= FIXED_SHARE * cohorts.learners).groupby("course_id").all()
        return replace(matching, test_lengths=lengths.where(is_fixed.reindex(lengths.index, fill_value=False), 0))

    def strata(self, tries: pd.DataFrame) -> pd.DataFrame:
        """The first tries, with `group`, and with a `level` that is a total score if `by_score`, or else a band."""
        tries = tries.assign(group=group_of(tries.learner_id, self.groups))
        found = self._learners(tries)
        # One Newton step takes this answer out of the learner's strength.
        precision = 1 / found.variance + found.information - found.chance * (1 - found.chance)
        elsewhere = found.strength - (tries.correct.to_numpy() - found.chance) / precision
        by_score = found.tries == _looked_up(self.test_lengths, tries)
        return tries.assign(by_score=by_score, level=np.where(by_score, found.score, elsewhere // BAND).astype(int))

    def _learners(self, tries: pd.DataFrame) -> _Learners:
        track, right = tries.groupby(TRACK, observed=True).ngroup().to_numpy(np.int64), tries.correct.to_numpy()

        def summed(values: Array) -> Array:
            return np.bincount(track, values)[track]

        ease, mean, variance = (_looked_up(values, tries) for values in (self.ease, self.means, self.variances))
        strength, score = mean, summed(right)
        for _ in range(NEWTON_STEPS):
            chance = expit(strength + ease)
            information = summed(chance * (1 - chance))
            slope = score - summed(chance) - (strength - mean) / variance
            strength = strength + np.clip(slope / (information + 1 / variance), -LONGEST_STEP, LONGEST_STEP)
        return _Learners(summed(np.ones(len(track))), score, strength, chance, information, mean, variance)

    def _sums(self, tries: pd.DataFrame) -> Statistics:
        tries = tries.assign(group=group_of(tries.learner_id, self.groups))
        found = self._learners(tries)
        cells = tries[CELL].assign(surprise=tries.correct - found.chance, information=found.chance * (1 - found.chance))
        learners = tries[COHORT].assign(
            learners=1,
            complete=found.tries == _looked_up(self.test_lengths, tries),
            lead=found.strength - found.mean,
            squared_lead=(found.strength - found.mean) ** 2,
            reliability=found.information / (found.information + 1 / found.variance),
        )
        return {
            "cells": Sums.of(cells, CELL),
            "cohorts": Sums.of(learners[~tries.duplicated(TRACK)], COHORT),
        }

    def _improved(self, cells: pd.DataFrame, cohorts: pd.DataFrame) -> "Matching":
        """A Newton step, and MacKay's update of each variance, with one made-up learner.

        The step moves the eases and each cohort's strengths together. In turns, they would take hundreds of rounds to
        find the gap between two groups that share few questions.
        """
        means, courses = self.means.reindex(cohorts.index, fill_value=0.0), cohorts.groupby("course_id").sum()
        question = self.ease.index.get_indexer(cells.index.droplevel("group"))
        cohort = len(self.ease) + means.index.get_indexer(cells.index.droplevel("item_id"))
        design = csr_array((np.ones(2 * len(cells)), (np.tile(np.arange(len(cells)), 2), np.append(question, cohort))))
        prior = np.repeat([1 / EASE_VARIANCE, 1 / MEAN_VARIANCE], [len(self.ease), len(means)])
        slope = design.T @ cells.surprise.to_numpy() - prior * np.append(self.ease, means)
        curvature = design.T @ diags_array(cells.information.to_numpy()) @ design + diags_array(prior)
        # Questions come first, so that the factors stay sparse.
        step = spsolve(curvature.tocsc(), slope, permc_spec="NATURAL").clip(-LONGEST_STEP, LONGEST_STEP)
        return replace(
            self,
            ease=self.ease + step[: len(self.ease)],
            means=means + step[len(self.ease) :] + cohorts.lead / cohorts.learners,
            variances=(courses.squared_lead + 1) / (courses.reliability + 1),
        )


def _looked_up(values: pd.Series, rows: pd.DataFrame) -> Array:
    """Each row's entry of `values`, found by the columns that its index names; 0 where there is none."""
    keys = rows.groupby(list(values.index.names), observed=True)
    return np.asarray(values.reindex(keys.size().index, fill_value=0).to_numpy(float)[keys.ngroup().to_numpy(np.int64)])
