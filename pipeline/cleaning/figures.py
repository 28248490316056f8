"""Figures by which a person can see that a log was misread. Those of different learners can be added."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning.outcomes import SHOWN_CHARACTERS, tally
from pipeline.reading.columns import INPUT_COLUMNS

EXAMPLES = 5  # how many events, and how many rejects, are shown


@dataclass(frozen=True)
class Figures:
    learners: int = 0
    graded: int = 0
    right: int = 0
    kinds: Counter[str] = field(default_factory=Counter)
    durations: Counter[float] = field(default_factory=Counter)  # of answers, to a tenth of a second
    items: frozenset[tuple[str, str, str, str | None]] = frozenset()  # course, item, kind and tags
    times: tuple[datetime, ...] = ()  # the first and the last
    events: tuple[dict[str, Any], ...] = ()
    rejects: tuple[dict[str, Any], ...] = ()

    @classmethod
    def of(cls, placed: pa.Table, rejects: pa.Table) -> "Figures":
        durations = placed["duration"].filter(pc.equal(placed["kind"], "answer"))
        items = placed.group_by(["course_id", "item_id", "kind", "skills"], use_threads=False).aggregate([])
        shown = rejects[:EXAMPLES].select(["source", "reason", "raw"]).to_pylist()
        return cls(
            learners=len(pc.unique(placed["learner_id"])),
            graded=len(placed["correct"].drop_null()),
            right=pc.sum(placed["correct"]).as_py() or 0,
            kinds=tally(placed["kind"]),
            durations=Counter(pc.round(durations.drop_null(), 1).to_pylist()),
            items=frozenset(tuple(item.values()) for item in items.to_pylist()),
            times=tuple(filter(None, pc.min_max(placed["timestamp"]).as_py().values())),
            events=tuple(placed[:EXAMPLES].select(INPUT_COLUMNS).to_pylist()),
            rejects=tuple(row | {"raw": (row["raw"] or "")[:SHOWN_CHARACTERS]} for row in shown),
        )

    def __add__(self, other: "Figures") -> "Figures":
        times = sorted(self.times + other.times)
        return Figures(
            learners=self.learners + other.learners,
            graded=self.graded + other.graded,
            right=self.right + other.right,
            kinds=self.kinds + other.kinds,
            durations=self.durations + other.durations,
            items=self.items | other.items,
            times=(*times[:1], *times[-1:]),
            events=tuple(sorted(self.events + other.events, key=lambda event: event["learner_id"])[:EXAMPLES]),
            rejects=(self.rejects + other.rejects)[:EXAMPLES],
        )

    def described(self) -> dict[str, Any]:
        """The figures as values that JSON can hold."""
        first, last = map(_iso, self.times or (None, None))
        return {
            "kinds": dict(sorted(self.kinds.items())),
            "correct_answers": self.right,
            "share_right": self.right / self.graded if self.graded else None,
            "learners": self.learners,
            "questions": len({(course, item) for course, item, kind, _ in self.items if kind == "answer"}),
            "skills": len({(course, tag) for course, _, _, tags in self.items if tags for tag in tags.split("|")}),
            "courses": len({course for course, *_ in self.items}),
            "first_time": first,
            "last_time": last,
            "median_duration": self._median_duration(),
            "events": [event | {"timestamp": _iso(event["timestamp"])} for event in self.events],
            "rejects": list(self.rejects),
        }

    def _median_duration(self) -> float | None:
        if not self.durations:
            return None
        seconds, counts = np.array(sorted(self.durations.items())).T
        middles = [np.searchsorted(counts.cumsum(), counts.sum() / 2, side) for side in ("left", "right")]
        return round(float(seconds[middles].mean()), 2)


def _iso(time: datetime | None) -> str | None:
    return f"{time.replace(tzinfo=None)}Z" if time else None
