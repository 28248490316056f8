"""How two models predict the learners whom a refit holds out, in sums over a bucket."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.buckets import row_filters
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.frames import as_frame, is_held_out, stored_columns
from pipeline.buckets.item_counts import ItemCounts
from pipeline.core.events import TRACK
from pipeline.models.blocks import EVENT_COLUMNS
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import changes
from pipeline.models.outputs import trace_rows
from pipeline.models.protocol import Statistics


def count_held_out(current: Fitted, share: float, bucket: Bucket) -> Statistics:
    """Count the held-out answers that the current model has not seen, and the items of the other learners."""
    events = _events(bucket)
    is_held = is_held_out(events, share)
    (answers,) = _losses([current], events.filter(is_held))
    return {"fresh": int(answers.fresh.sum()), "rest": ItemCounts.of(events.filter(~is_held))}


def compare(current: Fitted, refitted: Fitted, share: float, fresh_only: bool, bucket: Bucket) -> Statistics:
    """The count, sum and sum of squares of each track's mean rise in log loss from `current` to `refitted`.

    Every track has the same weight, so that one busy account cannot decide the result.
    """
    events = _events(bucket)
    old, new = _losses([current, refitted], events.filter(is_held_out(events, share)))
    rise = (new.loss - old.loss)[(old.fresh | (not fresh_only)) & new.is_current]
    rise = rise.groupby([new[name] for name in TRACK]).mean()
    return {"tracks": len(rise), "rise": rise.sum(), "squares": (rise**2).sum()}


def _events(bucket: Bucket) -> pa.Table:
    return bucket.read_coded("events", row_filters.ALL, [*stored_columns(EVENT_COLUMNS), "event_id", "session_id"])


def _losses(models: Sequence[Fitted], events: pa.Table) -> list[pd.DataFrame]:
    if not len(events):
        return [
            pd.DataFrame(dict.fromkeys(TRACK, "") | {"fresh": False, "is_current": False, "loss": np.empty(0)})
            for _ in models
        ]
    return [_graded(fitted, as_frame(events)) for fitted in models]


def _graded(fitted: Fitted, events: pd.DataFrame) -> pd.DataFrame:
    """The prediction and log loss of each graded answer.

    `is_current` is false for an answer from before its question changed, which is no test of a model of the questions
    as they are now.
    """
    rows = trace_rows(fitted, events)["predictions"].dropna(subset="correct")
    question = fitted.model.vocabulary.locate(rows.assign(kind="answer", skills=""))
    return rows.assign(
        loss=-np.log(rows.p_correct.where(rows.correct == 1, 1 - rows.p_correct)),
        is_current=~changes.is_outdated(fitted.changes, question, rows.time.to_numpy()),
    )
