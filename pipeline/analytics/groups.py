"""Learners' groups, which are held in memory for one comparison, and the sums that are taken by them."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from pipeline.core.events import natural_order
from pipeline.models.protocol import Statistics

# Figures on fewer learners than this could be traced to one of them, and would mostly be noise.
SMALLEST_GROUP = 10
NO_GROUP = ""

# Adds up a function of each part of a log. There is at least one part, which may be empty.
SumOverParts = Callable[[Callable[[pd.DataFrame], Statistics]], Statistics]


@dataclass(frozen=True)
class Sums:
    """Columns of numbers, as a value that adds where the index is equal."""

    rows: pd.DataFrame

    @classmethod
    def of(cls, rows: pd.DataFrame, key: list[str]) -> "Sums":
        sums = rows.groupby(key, observed=True).sum().reset_index()
        return cls(sums.astype(dict.fromkeys(sums.select_dtypes("category"), object)).set_index(key))

    def __add__(self, other: "Sums") -> "Sums":
        if self.rows.empty or other.rows.empty:
            return other if self.rows.empty else self
        return Sums(pd.concat([self.rows, other.rows]).groupby(self.rows.index.names).sum())


def group_of(learner_ids: pd.Series, groups: pd.Series) -> pd.Categorical:
    """The group of each of these learners, or `NO_GROUP`. `groups` is text, indexed by `learner_id`."""
    learner, ids = pd.factorize(learner_ids)
    return pd.Categorical(groups.reindex(ids.astype(object), fill_value=NO_GROUP)).take(learner)


def large_enough(groups: pd.Series) -> list[str]:
    """The groups that may be shown, the largest first, and equal ones by name."""
    sizes = groups.value_counts()
    return sorted(sizes.index[sizes >= SMALLEST_GROUP], key=lambda name: (-sizes[name], natural_order(name)))
