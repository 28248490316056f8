"""Rows that would not fit in their bucket's memory: a runaway account's, or one refused row over and over."""

import zlib
from collections import Counter
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import marking
from pipeline.cleaning.outcomes import RUNAWAY
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import as_json, column, holds, with_columns
from pipeline.errors import InputError

# A track is refused before the shuffle only if it has more than FEWEST_ROWS, and more than this many times
# limits.learner_events. A smaller one is held against that limit in its bucket, once its repeats are dropped.
FEWEST_ROWS, TIMES_THE_LIMIT = 2_000_000, 4
# Equal refused rows meet in one bucket, to be numbered, so there may be no more of them than this.
MOST_EQUAL_ROWS = 4_000_000
# Only a track with this share of a chunk's rows is counted there, so the counts stay few.
NOTABLE_SHARE = 0.002
SHOWN = ["learner_id", "item_id", "kind", "score", "timestamp", "order", "duration", "skills", "course_id", "event_id"]


def busiest_tracks(parsed: pa.Table) -> Counter[str]:
    """The count of usable rows of each track that has a notable share of these rows."""
    tracks = arrays.keys(parsed).filter(marking.is_usable(parsed))
    counts = pc.value_counts(tracks)
    notable = counts.filter(pc.greater(counts.field("counts"), NOTABLE_SHARE * len(parsed)))
    return Counter({found["values"]: found["counts"] for found in notable.to_pylist()})


def repeated_rejects(parsed: pa.Table) -> Counter[tuple[str, int]]:
    """How often each much-repeated rejected row occurs, by its file and a checksum of its text."""
    refused = parsed.select(["source", "raw"]).filter(parsed["problem"].is_valid())
    counts = refused.group_by(["source", "raw"], use_threads=False).aggregate([([], "count_all")])
    notable = counts.filter(pc.greater(counts["count_all"], max(NOTABLE_SHARE * len(parsed), 1))).to_pylist()
    return Counter({(one["source"], zlib.crc32(str(one["raw"]).encode())): one["count_all"] for one in notable})


def require_room(repeated: Counter[tuple[str, int]]) -> None:
    """Stop the run if one rejected row is repeated more often than a task could hold."""
    totals = Counter[int]()
    for (source, row), count in repeated.items():
        totals[row] += count
        if totals[row] > MOST_EQUAL_ROWS:
            raise InputError(
                f"{source} repeats one row over {MOST_EQUAL_ROWS:,} times, which no task could hold. "
                "Remove the repeats, and check the program that wrote them."
            )


def runaway_tracks(busiest: Counter[str], config: Config) -> list[str]:
    most = max(FEWEST_ROWS, TIMES_THE_LIMIT * config.limits.learner_events)
    return [track for track, rows in busiest.items() if rows > most]


def refusing(tracks: Collection[str], parsed: pa.Table) -> pa.Table:
    """Reject the rows of these runaway tracks.

    Rejects are partitioned by their text, so they spread over every bucket.
    """
    if not tracks:
        return parsed
    is_theirs = marking.is_usable(parsed) & holds(pc.is_in(arrays.keys(parsed), pa.array(tracks, pa.string())))
    theirs = parsed.select(SHOWN).filter(is_theirs)
    raw = pc.replace_with_mask(
        column(parsed, "raw"), is_theirs, as_json({name: column(theirs, name) for name in SHOWN})
    )
    return marking.rejecting(with_columns(parsed, raw=raw), is_theirs, RUNAWAY)
