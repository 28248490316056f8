"""Tonight's rows on their way to the buckets: partitioned into shuffle batches, and profiled as they pass."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import shuffle
from pipeline.buckets.shuffle import BucketInput, ShuffleBatch
from pipeline.cleaning import batch, overflow
from pipeline.cleaning.ordering import Ordering
from pipeline.cleaning.outcomes import AddsByField, Outcomes, tally
from pipeline.core.arrays import column, holds, stacked
from pipeline.core.events import EVENTS
from pipeline.reading.files.streams import ROWS_A_BATCH
from pipeline.reading.formats.base import Reader
from pipeline.reading.typing.parsing import PARSED, require_maximum

# The kinds of shuffle batch: rows of text, typed rows, the ids that they retract, and verdicts on contested ids.
TEXT, ROWS, VOIDS, VERDICTS = "text", "rows", "voids", "verdicts"


@dataclass(frozen=True)
class Profile(AddsByField):
    """What was counted in the rows while they were partitioned."""

    partitioned: int = 0  # the rows that are sent to a bucket
    given_ids: int = 0  # those of them that have their own `event_id`
    ordering: Ordering = field(default_factory=Ordering)
    passed_over: Outcomes = field(default_factory=Outcomes)  # the skipped rows, which go no further
    busiest: Counter[str] = field(default_factory=Counter)  # the rows of the largest tracks
    repeated: Counter[tuple[str, int]] = field(default_factory=Counter)  # equal rejects, by file and checksum
    by_parts: Counter[int] = field(default_factory=Counter)  # the rows, by how many ranges they were split into

    def sent(self, buckets: int) -> int:
        """How many rows a shuffle to this many buckets would move, counting every copy."""
        return sum(rows * max(buckets // parts, 1) for parts, rows in self.by_parts.items())


def partition(parsed: pa.Table, buckets: int) -> tuple[list[ShuffleBatch], Profile]:
    """Pack typed rows into shuffle batches by learner, leaving out the skipped ones, and profile them."""
    rows = parsed.filter(parsed["skip"].is_null()) if parsed["skip"].null_count < len(parsed) else parsed
    # A file's earlier reading is no part of what is read tonight.
    read = parsed.select(["source", "skip", "problem", "voids"]).filter(pc.equal(parsed["withdrawal"].fill_null(0), 0))
    require_maximum(read)
    # Equal refused rows must meet to be numbered, and those that name no learner must not crowd one bucket.
    by = pc.if_else(rows["problem"].is_null(), rows["learner_id"], rows["raw"])
    sent = list(shuffle.partitioned(ROWS, rows, by, buckets))
    if len(voids := read["voids"].drop_null()):
        sent.append(shuffle.broadcast(VOIDS, pa.table({"event_id": voids})))
    passed_over = Outcomes(read=len(read) - read["skip"].null_count, skipped=tally(read["skip"]))
    given_ids = len(rows) - rows["event_id"].null_count
    by_parts = Counter({shuffle.parts_for(len(rows), buckets): len(rows)})
    busiest, repeated = overflow.busiest_tracks(rows), overflow.repeated_rejects(rows)
    return sent, Profile(len(rows), given_ids, Ordering.of(rows), passed_over, busiest, repeated, by_parts)


def partitioned_to_combine(reader: type[Reader], shares: int, rows: pa.Table) -> Iterator[ShuffleBatch]:
    """Partition rows of text so that those which complete each other meet. The others may go anywhere."""
    keys = column(rows, str(reader.combine_by))
    anywhere = pd.util.hash_array(np.arange(len(rows))).view(np.int64)
    return shuffle.partitioned_by_hash(
        TEXT, rows, np.where(holds(keys.is_valid()), shuffle.hashes(keys), anywhere), shares
    )


def combined_rows(reader: type[Reader], bucket_input: BucketInput) -> Iterator[pa.Table]:
    if parts := list(bucket_input.parts(TEXT)):
        rows = reader.combined(stacked(parts))
        yield from (rows[start : start + ROWS_A_BATCH] for start in range(0, len(rows), ROWS_A_BATCH))


@dataclass(frozen=True)
class Arrivals:
    """The new rows, retracted ids and verdicts that the shuffle has brought to one bucket."""

    rows: pa.Table
    voids: pa.Table
    verdicts: pa.Table

    @classmethod
    def of(cls, bucket_input: BucketInput) -> "Arrivals":
        voids = pa.schema([EVENTS.field("event_id")])
        distinct = pa.table({"event_id": pc.unique(bucket_input.rows(VOIDS, voids)["event_id"])})
        return cls(bucket_input.rows(ROWS, PARSED), distinct, bucket_input.rows(VERDICTS, batch.VERDICTS))
