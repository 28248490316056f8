"""Ids that are digests of content. Stored rows are known by them, so not one character of that content may change."""

import hashlib
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import SEPARATOR, Column, as_keys, only, whole
from pipeline.core.events import TRACK

LENGTH = 32  # of an MD5 digest, in hexadecimal characters


def event_ids(rows: pa.Table) -> Column:
    """Each row's own id, or else a digest of its content.

    Tags are left out: they describe the item, and may be edited between two deliveries of one row.
    """
    given = whole(rows["event_id"])
    lacking = rows.filter(given.is_null()) if given.null_count < len(rows) else rows
    content = [
        *(lacking[name] for name in [*TRACK, "item_id", "kind"]),
        _spelled(lacking["score"]),
        lacking["order"],
        _spelled(lacking["duration"]),
        lacking["timestamp"].cast(pa.int64()),
    ]
    return pc.replace_with_mask(given, given.is_null(), _digests(as_keys(content)))


def with_repeats(event_ids: Column, repeats: Column) -> pa.Array:
    """The ids with their attempts' numbers appended, as in "id-2". A first attempt keeps the bare id."""
    later = only(whole(repeats), pc.not_equal(whole(repeats), "1"))
    return pc.coalesce(pc.binary_join_element_wise(whole(event_ids), later, "-"), whole(event_ids))


def session_ids(first_event_ids: Column) -> pa.Array:
    """Each session's id, from that of its first event. So it keeps its id whatever arrives for other sessions."""
    return _digests(pc.binary_join_element_wise("session", first_event_ids, ""))


def reject_ids(sources: Column, raws: Column, copies: Column) -> pa.Array:
    content = pc.binary_join_element_wise(sources, raws, copies.cast(pa.string()), SEPARATOR, null_handling="skip")
    return _digests(content)


def java_text(number: float) -> str:
    """The number as Java writes a double, which is how the first release spelled one in an id."""
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return repr(number)
    exact = Decimal(repr(number))
    digits = "".join(map(str, exact.as_tuple().digits)).rstrip("0")
    sign = "-" if number < 0 else ""
    return f"{sign}{digits[0]}.{digits[1:] or 0}E{exact.adjusted()}"


def _spelled(numbers: Column) -> pa.Array:
    encoded = whole(numbers).dictionary_encode()
    return pa.array(map(java_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _digests(texts: Column) -> pa.Array:
    contents = texts.cast(pa.binary()).to_numpy(zero_copy_only=False)
    return pa.array([hashlib.md5(content, usedforsecurity=False).hexdigest() for content in contents], pa.string())
