"""Building the rows of the table `rejects`."""

import json
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import ids
from pipeline.cleaning.delivered import Files
from pipeline.cleaning.ordering import NO_ORDER, NO_TIME
from pipeline.cleaning.outcomes import CONFLICT
from pipeline.core import arrays
from pipeline.core.arrays import each_distinct, with_columns
from pipeline.reading.columns import INPUT_COLUMNS

LONGEST_ID = 1000  # the characters of a learner's id that a reject keeps


def refused(parsed: pa.Table) -> pa.Table:
    """The typed rows that have a problem."""
    rows = parsed.filter(parsed["problem"].is_valid())
    return rows.select(["source", "raw", "problem", "learner_id"]).rename_columns({"problem": "reason"})


def turned_away(events: pa.Table, reason: str, files: Files) -> pa.Table:
    """Rejects for rows that are refused only once they are events.

    Their text as it was read is gone by now, so they are shown as JSON.
    """
    raw = pa.array(map(_as_json, events.select(list(INPUT_COLUMNS)).to_pylist()), pa.string())
    reasons = pa.repeat(reason, len(events))
    sources = each_distinct(arrays.whole(events["source"]), files.name_of, pa.string())
    return pa.table({"source": sources, "raw": raw, "reason": reasons, "learner_id": events["learner_id"]})


def with_ids(rejects: pa.Table, files: Files) -> pa.Table:
    """The rejects, each with an id that is the same whenever its file is read again.

    Equal rows are told apart by their number.
    """
    text = with_columns(rejects, raw=pc.fill_null(rejects["raw"], ""))
    in_order = arrays.sort_order(*(text[name] for name in ("source", "raw", "reason", "learner_id")))
    rejects = rejects.take(in_order)
    copies = arrays.count_within(arrays.starts(text.take(in_order), ["source", "raw"])) + 1
    return with_columns(
        rejects,
        reject_id=ids.reject_ids(rejects["source"], rejects["raw"], pa.array(copies)),
        source=each_distinct(arrays.whole(rejects["source"]), files.shown, pa.string()),
        learner_id=pc.utf8_slice_codeunits(rejects["learner_id"], 0, LONGEST_ID),
    )


def partition_key(rejects: pa.Table) -> arrays.Column:
    """What decides a reject's bucket: its text, unless it took the learner's other rows to refuse it."""
    is_learners = pc.is_in(rejects["reason"], pa.array([CONFLICT, NO_TIME, NO_ORDER]))
    return pc.if_else(is_learners, rejects["learner_id"], rejects["raw"])


def _as_json(event: dict[str, object]) -> str:
    return "{" + ",".join(f'"{name}":{_literal(value)}' for name, value in event.items() if value is not None) + "}"


def _literal(value: object) -> str:
    if isinstance(value, datetime):
        return f'"{value.replace(tzinfo=None).isoformat(timespec="milliseconds")}Z"'
    return ids.java_text(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
