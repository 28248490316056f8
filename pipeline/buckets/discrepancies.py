"""Which events would be added, changed or removed, by day and file. The results of buckets can be summed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from pipeline.cleaning.batch import Load
from pipeline.cleaning.differences import ADDED, CHANGED, REMOVED, Differences
from pipeline.core import arrays
from pipeline.core.arrays import holds, same
from pipeline.core.events import CONTENT

KINDS = (ADDED, CHANGED, REMOVED)
# The most (day, file) pairs that are listed, and the examples of each kind. The totals stay exact beyond these.
MOST_PLACES, EXAMPLES = 1_000, 5
NO_DAY, NO_FILE = "no time", "(stored before format 4)"
SHOWN = ["event_id", "learner_id", "course_id", "item_id", "timestamp"]


class Example(NamedTuple):
    kind: str
    event: dict[str, Any]
    values: dict[str, tuple[Any, Any]]  # of a changed one: each column's before and after


@dataclass(frozen=True)
class Discrepancies:
    totals: Counter[str] = field(default_factory=Counter)
    places: dict[tuple[str, str], Counter[str]] = field(default_factory=dict)  # the earliest, by day and file
    examples: tuple[Example, ...] = ()

    @classmethod
    def of(cls, differences: Differences, load: Load) -> "Discrepancies":
        has_twin = differences.twins >= 0
        new, old = differences.after.filter(has_twin), differences.before.take(differences.twins[has_twin])
        # `order` is left out, since an export may number its rows anew. Events from before format 3 have no score.
        is_same = {name: same(new[name], old[name]) for name in [*CONTENT, "skills", "score"]}
        is_same["score"] |= holds(old["score"].is_null())
        changed = np.flatnonzero(~np.all(list(is_same.values()), axis=0))
        found = {ADDED: differences.after.filter(~has_twin), CHANGED: new.take(changed), REMOVED: differences.removed}

        places: dict[tuple[str, str], Counter[str]] = {}
        examples = []
        for kind, events in found.items():
            for place, count in _by_place(events, load).items():
                places.setdefault(place, Counter())[kind] = count
            for number in arrays.sort_order(events["timestamp"], events["event_id"])[:EXAMPLES]:
                names = [name for name in is_same if kind == CHANGED and not is_same[name][changed[number]]]
                values = {name: (old[name][changed[number]].as_py(), events[name][number].as_py()) for name in names}
                examples.append(Example(kind, events.select(SHOWN).slice(number, 1).to_pylist()[0], values))
        return cls() + cls(Counter({kind: len(events) for kind, events in found.items()}), places, tuple(examples))

    def __add__(self, other: "Discrepancies") -> "Discrepancies":
        earliest = sorted({*self.places, *other.places})[:MOST_PLACES]
        places = {one: self.places.get(one, Counter()) + other.places.get(one, Counter()) for one in earliest}
        ordered = sorted(
            self.examples + other.examples, key=lambda one: (str(one.event["timestamp"]), one.event["event_id"])
        )
        examples = [one for kind in KINDS for one in [one for one in ordered if one.kind == kind][:EXAMPLES]]
        return Discrepancies(self.totals + other.totals, places, tuple(examples))

    def described(self, words: Sequence[str]) -> dict[str, Any]:
        """A form that JSON can hold, which uses these three words for added, changed and removed."""
        word = dict(zip(KINDS, words, strict=True))

        def counted(counts: Counter[str]) -> dict[str, int]:
            return {word[kind]: counts[kind] for kind in KINDS}

        def plain(value: Any) -> Any:
            return value.isoformat() if isinstance(value, datetime) else value

        examples = [
            {"is": word[kind], **{name: plain(value) for name, value in event.items()}}
            | {"values": {name: list(map(plain, pair)) for name, pair in values.items()}}
            for kind, event, values in self.examples
        ]
        places = [{"day": day, "file": file, **counted(counts)} for (day, file), counts in self.places.items()]
        return {"events": counted(self.totals), "by_day_and_file": places, "examples": examples}


def local_days(times: arrays.Column, zone: str) -> pa.Array:
    return pa.array(times.to_pandas().dt.tz_convert(ZoneInfo(zone)).dt.tz_localize(None)).cast(pa.date32())


def _by_place(events: pa.Table, load: Load) -> dict[tuple[str, str], int]:
    places = pa.table({"day": local_days(events["timestamp"], load.config.input.time_zone), "file": events["source"]})
    counted = places.group_by(places.column_names, use_threads=False).aggregate([([], "count_all")]).to_pylist()
    return {
        (str(row["day"] or NO_DAY), load.files.name_of(row["file"]) or NO_FILE): row["count_all"] for row in counted
    }
