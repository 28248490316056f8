"""Which stored rows a backfill replaces."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core import arrays
from pipeline.core.arrays import Mask, holds
from pipeline.core.events import IDENTITY
from pipeline.reading.columns import REGRADE

CLAIM = ["event_id", "learner_id"]


@dataclass(frozen=True)
class Replacement:
    rows: pc.Expression  # the days and courses of one step
    sources: Sequence[str] = ()  # the files whose rejects are judged anew
    end: datetime | None = None  # of the whole range

    def covers(self, stored: pa.Table, new: pa.Table, legacy_ids: arrays.Column, first_arrival: int) -> Mask:
        """The stored rows in the range, and any others with an id that a new row has, or had when it was misread.

        Rows that earlier steps have delivered stay, and so does an attempt's later grade that these logs lack.
        """
        own = new.filter(new["event_id"].is_valid())
        newest = own.take(arrays.sort_order(-arrays.micros(own["graded_at"])))
        twin = pc.index_in(arrays.keys(stored, CLAIM), arrays.keys(newest, CLAIM))
        is_covered = arrays.covers(self.rows, stored) | holds(twin.is_valid())
        is_covered |= holds(pc.is_in(stored["event_id"], legacy_ids))
        if self.end:
            is_later = holds(pc.greater(stored["graded_at"], newest["graded_at"].take(twin)))
            is_covered &= ~(is_later & holds(pc.greater_equal(stored["graded_at"], self.end)))
        return np.asarray(is_covered & (stored["arrival"].to_numpy() < first_arrival))

    def is_needless(self, parsed: pa.Table, covered: pa.Table) -> Mask:
        """Which rows are regrades from after the range, and can be skipped.

        One is needed only where an event from before format 4 already had its grade.
        """
        if not self.end:
            return np.zeros(len(parsed), bool)
        is_later = holds(pc.equal(parsed["role"], REGRADE)) & holds(pc.greater_equal(parsed["timestamp"], self.end))
        graded, columns = covered.filter(pc.field("source").is_null()), [*IDENTITY, "graded_at"]
        is_later[is_later] = ~holds(
            pc.is_in(arrays.keys(parsed.filter(is_later), columns), arrays.keys(graded, columns))
        )
        return is_later
