"""Differential item functioning: questions on which equally strong learners of two groups do unequally well."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pipeline.analytics.groups import SMALLEST_GROUP, SumOverParts, Sums, large_enough
from pipeline.analytics.matching import Matching
from pipeline.models.protocol import Statistics
from pipeline.models.vocabulary import QUESTION

FALSE_DISCOVERY_RATE = 0.05
# This is 8 points at an even chance. ETS's class B starts at 1.53, but biased questions pull the matching score
# their way, so a measured ratio falls short of the true one.
LEAST_ODDS_RATIO = 1.4
STRATUM = [*QUESTION, "by_score", "level"]


def differences(total: SumOverParts, groups: pd.Series, reference: str) -> pd.DataFrame:
    """A row for each question and each of `groups` but the reference. One that cannot be tested has no `p_value`.

    `total` is over first tries, in parts that hold whole tracks.
    """
    matching = Matching.fit(total, groups[groups.isin(large_enough(groups))])

    def count(tries: pd.DataFrame) -> Statistics:
        cells = matching.strata(tries)[["group", *STRATUM, "correct"]].assign(tries=1.0)
        return {"cells": Sums.of(cells, ["group", *STRATUM])}

    cells = total(count)["cells"].rows.reset_index()
    others = pd.DataFrame({"group": sorted(set(groups) - {reference})}, dtype=object)
    pairs = cells.merge(others).merge(cells[cells.group == reference], on=STRATUM, suffixes=("", "_reference"))
    rows = matching.ease.index.to_frame(index=False).merge(others, how="cross")
    rows = rows.merge(mantel_haenszel(pairs, [*QUESTION, "group"]), how="left")
    # Each course is a family of its own, so that its flags do not depend on which others are in the log.
    is_sure = rows.groupby("course_id").p_value.transform(_discoveries).astype(bool)
    is_large = (rows.odds_ratio >= LEAST_ODDS_RATIO) | (rows.odds_ratio <= 1 / LEAST_ODDS_RATIO)
    return rows.assign(flagged=is_sure & is_large)


def mantel_haenszel(tables: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """`odds_ratio` and `p_value` by `key`, with the continuity correction, from a 2 × 2 table a row.

    A table is `correct` of `tries` in the group, and `correct_reference` of `tries_reference`.
    """
    wrong, wrong_reference = tables.tries - tables.correct, tables.tries_reference - tables.correct_reference
    both, right = tables.tries + tables.tries_reference, tables.correct + tables.correct_reference
    terms = tables[[*key, "tries", "tries_reference"]].assign(
        for_reference=tables.correct_reference * wrong / both,
        for_group=tables.correct * wrong_reference / both,
        variance=tables.tries * tables.tries_reference * right * (both - right) / (both**2 * (both - 1)),
    )
    sums = terms.groupby(key).sum()
    sums = sums[(np.minimum(sums.tries, sums.tries_reference) >= SMALLEST_GROUP) & (sums.variance > 0)]
    # The difference is the reference's right answers, less those expected of it.
    chi_squared = ((sums.for_reference - sums.for_group).abs() - 0.5).clip(lower=0) ** 2 / sums.variance
    found = {"odds_ratio": sums.for_reference / sums.for_group, "p_value": chdtrc(1, chi_squared)}
    return pd.DataFrame(found).reset_index()


def _discoveries(p_values: pd.Series) -> pd.Series:
    """Which p-values are significant by Benjamini and Hochberg's rule, among those that are not missing."""
    is_under = p_values <= FALSE_DISCOVERY_RATE * p_values.rank(method="max") / p_values.count()
    return p_values <= p_values[is_under].max()
