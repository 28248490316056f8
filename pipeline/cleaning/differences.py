"""How the events that stand now differ from those that were stored."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning.replacing import CLAIM
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, holds, only, with_columns
from pipeline.core.events import EVENT_FIELDS, EVENT_WITH_ORIGIN

ADDED, CHANGED, REMOVED = "added", "changed", "removed"


@dataclass(frozen=True)
class Differences:
    before: pa.Table
    after: pa.Table
    twins: Indexes  # for each event after, the index of the one before with its id and learner, or −1
    is_different: Mask  # for each event after, whether it is new or differs from its twin
    is_rewritten: Mask  # whether it is different or has another origin, and so has to be written

    @classmethod
    def of(cls, before: pa.Table, after: pa.Table) -> "Differences":
        # Only rows with an id of their own can be rivals within a file, and the others' places would take room.
        after = with_columns(after, **{name: only(after[name], after["has_own_id"]) for name in ("block", "row")})
        is_different, is_rewritten = np.ones((2, len(after)), bool)
        if not len(before):
            return cls(before, after, np.full(len(after), -1), is_different, is_rewritten)
        # An id that passes to another learner counts as removed and added, whether or not they share a bucket.
        twins = pc.index_in(arrays.keys(after, CLAIM), arrays.keys(before, CLAIM)).fill_null(-1).to_numpy()
        has_twin = twins >= 0
        new, old = after.filter(has_twin), before.take(twins[has_twin])
        is_different[has_twin] = ~arrays.are_equal(*(rows.select(EVENT_FIELDS.names) for rows in (new, old)))
        is_rewritten[has_twin] = ~arrays.are_equal(*(rows.select(EVENT_WITH_ORIGIN.names) for rows in (new, old)))
        return cls(before, after, twins, is_different, is_rewritten)

    @property
    def removed(self) -> pa.Table:
        return self.before.filter(~holds(pc.is_in(np.arange(len(self.before)), pa.array(self.twins))))

    @property
    def superseded(self) -> pa.Table:
        """The stored events that are removed or changed."""
        return pa.concat_tables([self.removed, self.before.take(self.twins[self.is_different & (self.twins >= 0)])])

    @property
    def counts(self) -> Counter[str]:
        has_twin = self.twins >= 0
        found = {ADDED: (~has_twin).sum(), CHANGED: (has_twin & self.is_different).sum(), REMOVED: len(self.removed)}
        return Counter({name: int(count) for name, count in found.items()})

    @property
    def to_write(self) -> pa.Table:
        return self.after if self.is_rewritten.all() else self.after.filter(self.is_rewritten)

    @property
    def to_remove(self) -> pa.Table:
        return pa.concat_tables([self.removed, self.before.take(self.twins[self.is_rewritten & (self.twins >= 0)])])
