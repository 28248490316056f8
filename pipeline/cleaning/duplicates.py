"""One event for each id. Its other rows are duplicates, or conflicts if they name another learner or item."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import arrays
from pipeline.cleaning.arrays import Mask
from pipeline.events import TRACK
from pipeline.ingest.arrays import holds

IDENTITY = [*TRACK, "item_id"]
# Among the rows with one id, the first in this order stands.
PRECEDENCE = ["timestamp", "order", *IDENTITY]


Seniority = Callable[[pa.Table], list[arrays.Indexes]]


class Repeats(NamedTuple):
    is_duplicate: Mask  # of an earlier row or a stored event
    is_conflict: Mask
    is_first: Mask  # among these rows with its id


def repeats(events: pa.Table, stored: pa.Table, seniority: Seniority) -> Repeats:
    """`seniority` gives keys that come before PRECEDENCE."""
    number = arrays.whole(events["event_id"]).dictionary_encode().indices.to_numpy()
    in_stored = pc.index_in(events["event_id"], stored["event_id"])
    suspects = np.flatnonzero((np.bincount(number)[number] > 1) | holds(in_stored.is_valid()))
    suspects = suspects[_precedence(events.take(suspects), seniority)]

    copies = events.take(suspects)
    is_first = arrays.starts(copies, ["event_id"])
    identity = arrays.keys(copies, IDENTITY)
    stored_owner = arrays.keys(stored.take(in_stored.take(suspects).drop_null()), IDENTITY)
    is_stored = holds(in_stored.take(suspects).is_valid())
    owner = pc.replace_with_mask(
        arrays.whole(identity.take(arrays.latest_start(is_first))), is_stored, arrays.whole(stored_owner)
    )

    is_duplicate, is_conflict = np.zeros((2, len(events)), bool)
    is_conflict[suspects] = holds(pc.not_equal(identity, owner))
    is_duplicate[suspects] = (is_stored | ~is_first) & ~is_conflict[suspects]
    leads = np.ones(len(events), bool)
    leads[suspects] = is_first
    return Repeats(is_duplicate, is_conflict, leads)


def _precedence(copies: pa.Table, seniority: Seniority) -> arrays.Indexes:
    last_tags_first = -arrays.ranks(pc.fill_null(copies["skills"], ""))
    leading = [copies[name] for name in [*PRECEDENCE, "correct", "duration"]]
    return arrays.sort_order(copies["event_id"], *seniority(copies), *leading, last_tags_first, copies["score"])
