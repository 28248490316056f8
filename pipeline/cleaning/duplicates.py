"""One row for each id. Its other rows are duplicates, or conflicts if they name another learner or item."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.cleaning import arrays
from pipeline.cleaning.arrays import Mask
from pipeline.cleaning.delivered import ARRIVAL, VERSION
from pipeline.events import CONTENT, IDENTITY
from pipeline.ingest.arrays import holds, same


class Repeats(NamedTuple):
    is_conflict: Mask
    is_duplicate: Mask
    is_changed: Mask  # a duplicate that differs from the row that stands, with nothing to say which is right


def repeats(rows: pa.Table, is_candidate: Mask) -> Repeats:
    """An id belongs to the learner and item of its first row. Of their rows, the latest grade stands.

    Failing that, it is the last row that corrects, or else the first.
    """
    is_conflict, is_duplicate, is_changed = np.zeros((3, len(rows)), bool)
    number = rows["id"].to_numpy()
    rivals = np.flatnonzero(is_candidate & (np.bincount(number, is_candidate)[number] > 1))
    rivals = rivals[arrays.sort_order(number[rivals], *rows.select(ARRIVAL).take(rivals).columns)]
    copies = rows.take(rivals)
    owner = arrays.latest_start(arrays.starts(copies, ["id"]))
    identity = arrays.codes(copies, IDENTITY)
    # A mended reader may give a stored event another course or item.
    is_conflict[rivals] = (identity != identity[owner]) & ~holds(copies["is_mended"])

    rivals = rivals[~is_conflict[rivals]]
    graded, corrects = arrays.micros(rows["graded_at"].take(rivals)), holds(rows["corrects"].take(rivals))
    turn = np.arange(1, len(rivals) + 1)
    best_first = arrays.sort_order(number[rivals], -graded, np.where(corrects, -turn, turn))
    # Copies of the version that stands can differ in their tags, and the first keeps its own.
    version = arrays.codes(rows.select(VERSION).take(rivals), VERSION, number[rivals])
    is_best = np.isin(version, version[best_first[np.unique(number[rivals][best_first], return_index=True)[1]]])
    rivals = rivals[arrays.sort_order(number[rivals], (~is_best).astype(np.int64))]
    copies = rows.take(rivals)
    is_first = arrays.starts(copies, ["id"])
    standing = copies.take(arrays.latest_start(is_first))
    is_duplicate[rivals] = ~is_first
    # Events from before format 3 have no score.
    is_same = same(copies["score"], standing["score"]) | holds(standing["score"].is_null())
    is_same &= np.all([same(copies[name], standing[name]) for name in CONTENT], axis=0)
    is_changed[rivals] = ~is_same & holds(standing["graded_at"].is_null()) & ~holds(copies["corrects"])
    return Repeats(is_conflict, is_duplicate, is_changed)
