"""Event ids that logs give to more than one learner. The rows that claim an id meet in a shuffle by that id."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.buckets import history, shuffle
from pipeline.buckets.arrivals import ROWS, VERDICTS, Arrivals
from pipeline.buckets.shuffle import BucketInput, ShuffleBatch
from pipeline.cleaning import batch, marking
from pipeline.cleaning.batch import Load
from pipeline.cleaning.delivered import ARRIVAL
from pipeline.cleaning.replacing import CLAIM
from pipeline.core import arrays
from pipeline.core.arrays import holds, with_columns
from pipeline.core.events import DELIVERED
from pipeline.reading.typing.parsing import PARSED

KIND = "claims"
PAIRS = pa.schema(map(DELIVERED.field, CLAIM))
CLAIMS = pa.schema(map(DELIVERED.field, [*CLAIM, *ARRIVAL]))
# A megabyte. Beside a night of 100,000 ids, it lets through about one stored id in a hundred.
BLOOM_BITS = 1 << 23


@dataclass(frozen=True)
class BloomFilter:
    """A bit for the hash of each id, so that of the stored events only the likely rivals are shuffled."""

    bits: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(BLOOM_BITS // 8, np.uint8))

    @classmethod
    def of(cls, claims: pa.Table) -> "BloomFilter":
        bloom_filter = cls()
        np.bitwise_or.at(bloom_filter.bits, *_places(claims))
        return bloom_filter

    def __add__(self, other: "BloomFilter") -> "BloomFilter":
        return BloomFilter(self.bits | other.bits)

    def possible_matches(self, claims: pa.Table) -> pa.Table:
        byte, bit = _places(claims)
        return claims.filter((self.bits[byte] & bit > 0) & holds(claims["event_id"].is_valid()))


def claims_in(shuffle_batch: ShuffleBatch) -> Iterator[pa.Table]:
    """The claims of a shuffle batch's usable rows that give their own `event_id`, whether delivered or withdrawn."""
    if shuffle_batch.kind == ROWS:
        parsed = shuffle_batch.rows.select(PARSED.names).cast(PARSED)
        yield parsed.select(CLAIM).filter(marking.is_usable(parsed) & holds(parsed["event_id"].is_valid()))


def contested(bucket_input: BucketInput) -> Iterator[pa.Table]:
    """The ids that more than one learner claims."""
    pairs = bucket_input.rows(KIND, PAIRS)
    learners = pairs.group_by("event_id", use_threads=False).aggregate([("learner_id", "count_distinct")])
    if len(found := learners.filter(pc.field("learner_id_count_distinct") > 1)):
        yield found


def remaining_claims(bloom_filter: BloomFilter, load: Load, read: history.Read, arrived: Arrivals) -> pa.Table:
    """A bucket's rows whose ids pass the Bloom filter, as they will be once tonight's are delivered and withdrawn."""
    stored = pa.concat_tables(
        bloom_filter.possible_matches(read(table, pc.scalar(True), CLAIM)) for table in ("events", "set_aside")
    )
    # A placeholder verdict makes `history` read that learner's rows, and makes cleaning look at the row again.
    unjudged = with_columns(stored, is_taken=pa.repeat(False, len(stored)))
    found, _ = history.history(read, Arrivals(arrived.rows, arrived.voids, unjudged), load)
    rows = batch.with_history(arrived.rows, load, found).delivered.rows
    return bloom_filter.possible_matches(rows.select(CLAIMS.names))


def verdicts(bucket_input: BucketInput) -> Iterator[ShuffleBatch]:
    """Tell each claimant's bucket whether the id is taken. An id belongs to the learner whose row arrived first."""
    rivals = bucket_input.rows(KIND, CLAIMS)
    rivals = rivals.take(arrays.sort_order(*rivals.select(["event_id", *ARRIVAL, "learner_id"]).columns))
    owner = rivals["learner_id"].take(arrays.latest_start(arrays.starts(rivals, ["event_id"])))
    judged = with_columns(rivals.select(CLAIM), is_taken=pc.not_equal(rivals["learner_id"], owner))
    if len(judged):
        yield from shuffle.partitioned(VERDICTS, judged, judged["learner_id"])


def _places(claims: pa.Table) -> tuple[arrays.Indexes, NDArray[np.uint8]]:
    """The byte and the bit of each id in a Bloom filter."""
    place = shuffle.hashes(claims["event_id"]) % BLOOM_BITS
    return place // 8, (1 << place % 8).astype(np.uint8)
