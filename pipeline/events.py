"""An event's columns and keys. Reading, cleaning, the models and the warehouse all take them from here."""

import re

import pyarrow as pa

# A track is one learner in one course.
TRACK = ["learner_id", "course_id"]
# The item comes before the id because a derived id depends on the answer, and the order should not.
SORT_KEY = ["timestamp", "order", "item_id", "event_id"]

# An event before it has its place in a track.
UNPLACED = pa.schema(
    {
        "event_id": pa.string(),
        "learner_id": pa.string(),
        "course_id": pa.string(),
        "item_id": pa.string(),
        "kind": pa.string(),
        "correct": pa.int32(),
        "timestamp": pa.timestamp("us", "UTC"),
        "order": pa.int64(),
        "duration": pa.float64(),
        "skills": pa.string(),
        "score": pa.float64(),
        "graded_at": pa.timestamp("us", "UTC"),
    }
)
EVENTS = UNPLACED.append(pa.field("position", pa.int64())).append(pa.field("session_id", pa.string()))


def tidy_tags(tags: str) -> str | None:
    """Sorted and without repeats, so that equal sets of tags are equal text."""
    return "|".join(sorted({tag.strip() for tag in tags.split("|")} - {""})) or None


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts unit2 before unit10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]
