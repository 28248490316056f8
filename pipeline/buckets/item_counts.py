"""Rows of `item_counts` that add and subtract, so that the table follows the events without reading them."""

from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from pipeline.core.arrays import decoded
from pipeline.models.vocabulary import COUNTS, SPAN, TAGGED_ITEM, count_items


@dataclass(frozen=True)
class ItemCounts:
    rows: pd.DataFrame

    @classmethod
    def of(cls, events: pa.Table) -> "ItemCounts":
        return cls(count_items(decoded(events)))

    def __add__(self, other: "ItemCounts") -> "ItemCounts":
        if self.rows.empty or other.rows.empty:
            return self if other.rows.empty else other
        both = pd.concat([self.rows, other.rows]).groupby(TAGGED_ITEM, as_index=False)
        return ItemCounts(both.agg(dict.fromkeys(COUNTS, "sum") | SPAN))

    def __neg__(self) -> "ItemCounts":
        return ItemCounts(self.rows.assign(**{name: -self.rows[name] for name in COUNTS}))

    @property
    def in_use(self) -> pd.DataFrame:
        return self.rows[self.rows.uses > 0].sort_values(TAGGED_ITEM)
