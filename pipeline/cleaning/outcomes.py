"""What became of each row, in counts that can be summed over batches."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import Column
from pipeline.errors import InputError

CONFLICT = "event_id already belongs to a different event"
RUNAWAY = "the learner would pass limits.learner_events"
NO_LONGER_THERE = "an earlier version of a row of its table"
OUTSIDE = "outside the range"
SHOWN_CHARACTERS = 200  # of a rejected row that is quoted as an example


class AddsByField:
    """Lets two instances of a dataclass be added, field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: value + getattr(other, name) for name, value in vars(self).items()})


@dataclass(frozen=True)
class Outcomes(AddsByField):
    """Counts of rows, in which read = kept + duplicates + skipped + rejected. The other fields are for warnings."""

    read: int = 0
    kept: int = 0
    duplicates: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    durations_cleared: int = 0
    durations: int = 0  # the usable rows that have one
    answers: int = 0  # the usable rows that have a result
    unobserved: int = 0  # the usable answers that have none
    changed: int = 0  # duplicates whose content differs from their event's
    corrected: int = 0  # kept rows that took the place of a stored event
    retagged: int = 0  # duplicates whose tags differ from their event's
    unmatched: int = 0  # rows that a table removed, and that were not stored
    still_held: int = 0  # rows that a table removed, and that another source has delivered too
    overruled: int = 0  # rows of a file that came again, which would have undone another file's correction
    reverted: int = 0  # rows of such a file that may have undone a correction
    outranked: int = 0  # events that such a file corrects in vain, since a file that first came later has them
    unordered: int = 0  # events of which one table has several versions
    edited: int = 0  # new events at the learner, item and time of a stored one
    displaced: int = 0  # rows with no time or id, at a place in their file that another row had
    rejected_before: int = 0  # rejects that a table has only written again


@dataclass(frozen=True)
class Examples:
    """For each reason to reject, one row's file and text."""

    by_reason: dict[str, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, rejects: pa.Table) -> "Examples":
        reasons = pc.unique(rejects["reason"])
        first = rejects.take(pc.index_in(reasons, rejects["reason"])).to_pylist()
        return cls({row["reason"]: (row["source"], (row["raw"] or "")[:SHOWN_CHARACTERS]) for row in first})

    def __add__(self, other: "Examples") -> "Examples":
        return Examples(other.by_reason | self.by_reason)


def tally(reasons: Column) -> Counter[str]:
    return Counter({found["values"]: found["counts"] for found in pc.value_counts(reasons.drop_null()).to_pylist()})


def require_few_rejects(outcomes: Outcomes, examples: Examples, config: Config) -> None:
    # One runaway account can outnumber everyone else, and must not stop the run for them.
    runaway = outcomes.rejected[RUNAWAY]
    rejected = outcomes.rejected.total() - runaway - outcomes.rejected_before
    if rejected <= config.clean.max_reject_share * (outcomes.read - runaway):
        return
    reason, count = (outcomes.rejected - Counter({RUNAWAY: runaway})).most_common(1)[0]
    source, raw = examples.by_reason[reason]
    raise InputError(
        f"{outcomes.rejected.total():,} of {outcomes.read:,} rows were rejected, which is above "
        f"clean.max_reject_share ({config.clean.max_reject_share:g}), so nothing was published. "
        f"The commonest reason ({count:,} rows): {reason}, as in {source}: {raw!r}. "
        "Mend the logs or the input settings, or raise that limit."
    )
