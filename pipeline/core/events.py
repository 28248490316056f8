"""An event's columns and keys. Reading, cleaning, the models and the warehouse all take them from here."""

import re

import pyarrow as pa

# A track is one learner in one course.
TRACK = ["learner_id", "course_id"]
IDENTITY = [*TRACK, "item_id"]
# The columns in which two copies of an event must agree.
# `order` is left out, since an export may number its rows anew, and `skills`, since they describe the item.
CONTENT = [*IDENTITY, "kind", "correct", "timestamp", "duration"]
# The order of events within a track.
# The item comes before the id because a derived id depends on the answer, and the order should not.
SORT_KEY = ["timestamp", "order", "item_id", "event_id"]

# An event before it has a position in its track and a session.
EVENT_FIELDS = pa.schema(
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
EVENTS = EVENT_FIELDS.append(pa.field("position", pa.int64())).append(pa.field("session_id", pa.string()))
# What a delivered row has beside its event's columns. The table `origins` says what each holds.
ORIGIN = pa.schema(
    dict.fromkeys(["source", "arrival", "block", "row"], pa.int64())
    | dict.fromkeys(["role", "verb"], pa.string())
    | dict.fromkeys(["has_own_id", "corrects", "is_of_table", "is_mended", "is_taken", "is_rejected"], pa.bool_())
)
DELIVERED = pa.unify_schemas([EVENT_FIELDS, ORIGIN])
# An event with the origin of its row. `is_made` says that it differs from that row, as a regraded answer does.
EVENT_WITH_ORIGIN = DELIVERED.append(pa.field("is_made", pa.bool_()))


def tidy_tags(tags: str) -> str | None:
    """The tags sorted and without repeats, so that equal sets of tags are equal text."""
    return "|".join(sorted({tag.strip() for tag in tags.split("|")} - {""})) or None


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts unit2 before unit10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]
