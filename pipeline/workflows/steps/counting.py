"""Keeping `item_counts` in step with a draft's events."""

import pandas as pd
import pyarrow.compute as pc

from pipeline.buckets.item_counts import ItemCounts
from pipeline.models.vocabulary import COUNTED, ITEM
from pipeline.workflows.steps.claims import StoredRows
from pipeline.workflows.steps.draft import Draft


def with_item_counts(draft: Draft, change: ItemCounts, *, has_removals: bool) -> Draft:
    """Add the change.

    A span of time cannot be subtracted, and the spans decide between an item's sets of tags.
    So items with several sets are counted again whenever a removed event may have come to matter.
    """
    before = draft.frame("item_counts")
    counts = (ItemCounts(before) + change).in_use
    is_further_set = counts.duplicated(ITEM)
    has_new_set = len(before) and is_further_set.sum() > before.duplicated(ITEM).sum()
    if is_further_set.any() and (has_removals or has_new_set):
        counts = _recounted(draft, counts, counts.item_id[is_further_set].unique().tolist())
    return draft.with_rows("item_counts", counts)


def _recounted(draft: Draft, counts: pd.DataFrame, item_ids: list[str]) -> pd.DataFrame:
    columns, is_theirs = [*COUNTED.names, "timestamp"], pc.field("item_id").isin(item_ids)
    events = StoredRows.of(draft).rows("events", columns=columns, row_filter=is_theirs)
    theirs = events.sum(lambda rows: {"items": ItemCounts.of(rows)}, {"items": ItemCounts(counts[:0])})["items"]
    return (ItemCounts(counts[~counts.item_id.isin(item_ids)]) + theirs).in_use
