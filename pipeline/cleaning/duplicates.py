"""One row for each id. Its other rows are duplicates, or conflicts if they name another learner or item."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.cleaning.delivered import ARRIVAL, VERSION
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, holds, same
from pipeline.core.events import CONTENT, IDENTITY


class Repeats(NamedTuple):
    is_conflict: Mask
    is_duplicate: Mask
    is_changed: Mask  # a duplicate that differs from the row that stands, with nothing to say which is right
    later_grade: Indexes  # the row that has its id's latest grade, or −1 if the row that stands has


def repeats(rows: pa.Table, is_candidate: Mask) -> Repeats:
    """Find the duplicates and conflicts among the candidate rows that share an id.

    An id belongs to the learner and item of its first row. Their last correction stands, or else that row. An attempt
    that is graded again stands as it was first graded, and takes the latest grade.
    """
    is_conflict, is_duplicate, is_changed = np.zeros((3, len(rows)), bool)
    number, later_grade = rows["id"].to_numpy(), np.full(len(rows), -1)
    rivals = np.flatnonzero(is_candidate & (np.bincount(number, is_candidate)[number] > 1))
    rivals = rivals[arrays.sort_order(number[rivals], *rows.select(ARRIVAL).take(rivals).columns)]
    copies = rows.take(rivals)
    identity = arrays.codes(copies, IDENTITY)
    # A reader that has been fixed since may give a stored event another course or item.
    is_others = identity != identity[arrays.latest_start(arrays.starts(copies, ["id"]))]
    is_conflict[rivals] = is_others & ~holds(copies["is_mended"])

    copies, rivals = copies.filter(~is_conflict[rivals]), rivals[~is_conflict[rivals]]
    graded = arrays.micros(copies["graded_at"])
    first, latest = _best(copies, graded), _best(copies, -graded)
    is_duplicate[rivals] = rivals != rivals[first]
    later_grade[rivals] = np.where(graded[latest] > graded[first], rivals[latest], -1)
    standing = copies.take(first)
    # Events from before format 3 have no score.
    is_same = same(copies["score"], standing["score"]) | holds(standing["score"].is_null())
    is_same &= np.all([same(copies[name], standing[name]) for name in CONTENT], axis=0)
    is_changed[rivals] = ~is_same & (graded[latest] == 0) & ~holds(copies["corrects"])
    return Repeats(is_conflict, is_duplicate, is_changed, later_grade)


def _best(copies: pa.Table, rank: Indexes) -> Indexes:
    """For each row, the index of the row that stands for its id. The rows are sorted by id and then by arrival.

    The lowest `rank` wins. Among equals it is the last correction, or else the first row.
    """
    begins = arrays.starts(copies, ["id"])
    event, turn = np.cumsum(begins) - 1, np.arange(1, len(copies) + 1)
    best = arrays.sort_order(event, rank, np.where(holds(copies["corrects"]), -turn, turn))[begins]
    # Copies of that version can differ in their tags, and the first keeps its own.
    _, first_copy, version = np.unique(arrays.codes(copies, VERSION, event), return_index=True, return_inverse=True)
    return np.asarray(first_copy[version[best]][event])
