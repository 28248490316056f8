"""Rows that change an event which is already there: later grades, edited rows, and rows that a table has removed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import arrays
from pipeline.cleaning.arrays import Column, Indexes, Mask
from pipeline.cleaning.duplicates import IDENTITY, Repeats
from pipeline.cleaning.ordering import of_source, place_keys
from pipeline.config import Config
from pipeline.ingest.arrays import holds, same, with_columns
from pipeline.ingest.columns import REGRADE, REMOVED, REPORT

NOTHING_TO_REGRADE = "regrades an answer that was never read"
# `order` is left out, since an export may number its rows anew, and `skills`, since they describe the item.
CONTENT = [*IDENTITY, "kind", "correct", "timestamp", "duration"]


class Changes(NamedTuple):
    is_applied: Mask  # it takes the place of the stored event with its id
    is_left: Mask  # it differs from the row that stands, and is no more than a duplicate


def has_role(events: pa.Table, role: str) -> Mask:
    return holds(pc.equal(events["role"], role))


def removed_ids(events: pa.Table) -> Column:
    """A table rewrites a whole file to change one row, so most rows that it removes come again."""
    is_removed = has_role(events, REMOVED)
    if not is_removed.any():
        return pa.array([], pa.string())
    content = arrays.keys(events, ["event_id", *CONTENT, "score", "order", "skills"])
    return events["event_id"].filter(is_removed & ~holds(pc.is_in(content, content.filter(~is_removed))))


def with_regraded_answers(events: pa.Table, stored: pa.Table) -> tuple[pa.Table, int]:
    """A regrade that names no attempt becomes the last answer before it, newly graded. Also counts those with none."""
    is_regrade = has_role(events, REGRADE)
    if not is_regrade.any():
        return events, 0
    regrades, others = events.filter(is_regrade), events.filter(~is_regrade)
    kept = ["event_id", "timestamp", "order", "duration", "skills"]
    answers = pa.concat_tables(rows.select([*IDENTITY, *kept, "kind"]) for rows in (stored, others))
    answers = answers.filter(pc.field("kind") == "answer")
    both = pa.concat_tables(rows.select([*IDENTITY, "timestamp"]) for rows in (answers, regrades))
    order = arrays.by_track(both, both["item_id"], both["timestamp"])
    is_answer, begins = order < len(answers), arrays.starts(both.take(order), IDENTITY)
    before = order[arrays.latest_start(is_answer | begins)]
    is_matched = ~is_answer & (before < len(answers))
    matched, regraded = regrades.take(order[is_matched] - len(answers)), answers.take(before[is_matched])
    matched = with_columns(matched, **{name: regraded[name] for name in kept})
    return pa.concat_tables([others, matched]), len(regrades) - len(matched)


def seniority(file_numbers: Mapping[str, int], config: Config, copies: pa.Table) -> list[Indexes]:
    """Keys that put first, among rows with one id, the latest grade or the last to arrive of those that may change."""
    arrival = np.argsort(arrays.sort_order(of_source(copies, file_numbers), *place_keys(copies)))
    return [-arrays.micros(copies["graded_at"]), np.where(_may_change(copies, config), -arrival, 0)]


def changes(events: pa.Table, repeats: Repeats, stored: pa.Table, config: Config) -> Changes:
    rows = np.flatnonzero(repeats.is_duplicate)
    copies, is_first = events.take(rows), repeats.is_first[rows]
    compared = ["event_id", *CONTENT, "score", "graded_at"]
    standing = pa.concat_tables(
        [stored.select(compared), events.select(compared).filter(repeats.is_first)] if len(rows) else [stored]
    )
    standing = standing.take(pc.index_in(copies["event_id"], standing["event_id"]))
    # Events from before format 3 have no score.
    is_same = same(copies["score"], standing["score"]) | holds(standing["score"].is_null())
    is_same &= np.all([same(copies[name], standing[name]) for name in CONTENT], axis=0)

    graded, was_graded = (arrays.micros(one["graded_at"]) for one in (copies, standing))
    is_later_grade = (graded > was_graded) & ((was_graded > 0) | ~is_same)
    is_edit = ~is_same & (graded == 0) & (was_graded == 0)
    may_change = _may_change(copies, config)
    is_applied, is_left = np.zeros((2, len(events)), bool)
    is_applied[rows] = is_first & (is_later_grade | (is_edit & may_change))
    is_left[rows] = is_edit & ~may_change
    return Changes(is_applied, is_left)


def _may_change(copies: pa.Table, config: Config) -> Mask:
    return has_role(copies, REPORT) | (config.clean.changed_rows == "apply")
