"""Stored events that their file no longer has. They stay, but the user may have corrected the file to drop them."""

from collections import Counter
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import history, row_filters
from pipeline.cleaning.batch import Batch
from pipeline.cleaning.delivered import Files
from pipeline.cleaning.outcomes import AddsByField
from pipeline.core import arrays
from pipeline.core.arrays import holds
from pipeline.core.events import EVENTS, TRACK

PLACE = [*TRACK, "position"]
# Absences are reported only if the file still covers this share of an earlier arrival's events. A file that is
# written anew each night overlaps the last one too, but only by its late events and a few repeats.
LEAST_COVERED_SHARE = 0.25


@dataclass(frozen=True)
class Absences(AddsByField):
    """Counts of the stored events of the files that have come again, by file name and by the events' arrival.

    Only events that are no earlier than the file's first row count, since older ones may have been rotated out.
    """

    stored: Counter[tuple[str, int]] = field(default_factory=Counter)
    covered: Counter[tuple[str, int]] = field(default_factory=Counter)  # still in it, or after its median time
    absent: Counter[tuple[str, int]] = field(default_factory=Counter)
    # By file, the absences that a correction could explain. In a rewritten file, each needs a new event among the old.
    explained: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, read: history.Read, batch: Batch, files: Files) -> "Absences":
        if not files.successors:
            return cls()
        numbers, names = pa.array(files.successors, pa.int64()), list(files.successors.values())
        spans = [files.ordering.spans[name] for name in names]
        earliest, middle = (pa.array(times, pa.int64()) for times in zip(*spans, strict=True))
        since = row_filters.since("timestamp", earliest.cast(EVENTS.field("timestamp").type))
        if not len(events := read("events", since, [*PLACE, "event_id", "timestamp"])):
            return cls()
        theirs = pc.field("source").isin(numbers) & (pc.field("position") >= pc.min(events["position"]))
        theirs &= pc.field("role").is_null()  # A use of a video has an id that none of its rows has.
        events = events.join(read("origins", theirs, [*PLACE, "source", "arrival"]), PLACE, join_type="inner")
        file, time = pc.index_in(events["source"], numbers), arrays.micros(events["timestamp"])
        is_stored = time >= earliest.take(file).to_numpy()
        is_stored &= ~holds(pc.is_in(events["event_id"], batch.differences.removed["event_id"]))
        is_there = holds(pc.is_in(events["event_id"], batch.ids))
        keys = pa.table({"name": pa.array(names).take(file), "arrival": events["arrival"]})

        def counted(wanted: arrays.Mask) -> Counter[tuple[str, int]]:
            found = keys.filter(is_stored & wanted).group_by(keys.column_names).aggregate([([], "count_all")])
            return Counter({(row["name"], row["arrival"]): row["count_all"] for row in found.to_pylist()})

        absent, explained = counted(~is_there), Counter[str]()
        added = batch.differences.after.select(["source", "timestamp"]).filter(batch.differences.twins < 0)
        for (name, _), count in absent.items():
            if name not in files.rewritten:
                explained[name] += count
        for name in files.rewritten & {name for name, _ in absent}:
            last = pc.max(events["timestamp"].filter(pc.equal(keys["name"], name)))
            is_among = (pc.field("source") == files.numbers[name]) & (pc.field("timestamp") <= last)
            explained[name] = len(added.filter(is_among))
        return cls(counted(is_stored), counted(is_there | (time > middle.take(file).to_numpy())), absent, explained)

    @property
    def by_file(self) -> Counter[str]:
        """How many events each file has lost, for the files where a correction explains at least half of the loss."""
        found = Counter[str]()
        for key, count in self.absent.items():
            if self.covered[key] >= LEAST_COVERED_SHARE * self.stored[key]:
                found[key[0]] += count
        return Counter({name: count for name, count in found.items() if 2 * self.explained[name] >= count})
