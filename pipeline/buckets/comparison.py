"""How two models predict the learners whom a refit holds out, in sums over a bucket."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.buckets import scopes
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.frames import as_frame, is_held_out, stored_columns
from pipeline.buckets.item_counts import ItemCounts
from pipeline.models.blocks import EVENT_COLUMNS
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import trace_rows
from pipeline.models.protocol import Statistics


def survey(current: Fitted, share: float, bucket: Bucket) -> Statistics:
    """The held-out answers that the current model has not seen, and the item counts of the other learners."""
    events = _events(bucket)
    is_held = is_held_out(events, share)
    (answers,) = _losses([current], events.filter(is_held))
    return {"fresh": int(answers.fresh.sum()), "rest": ItemCounts.of(events.filter(~is_held))}


def compare(current: Fitted, refitted: Fitted, share: float, fresh_only: bool, bucket: Bucket) -> Statistics:
    """The count, sum and sum of squares of each answer's rise in log loss."""
    events = _events(bucket)
    old, new = _losses([current, refitted], events.filter(is_held_out(events, share)))
    rise = (new.loss - old.loss)[old.fresh | (not fresh_only)]
    return {"answers": len(rise), "rise": rise.sum(), "squares": (rise**2).sum()}


def _events(bucket: Bucket) -> pa.Table:
    return bucket.read_coded("events", scopes.ALL, [*stored_columns(EVENT_COLUMNS), "event_id", "session_id"])


def _losses(models: Sequence[Fitted], events: pa.Table) -> list[pd.DataFrame]:
    if not len(events):
        return [pd.DataFrame({"fresh": np.empty(0, bool), "loss": np.empty(0)}) for _ in models]
    graded = [trace_rows(fitted, as_frame(events))["predictions"].dropna(subset="correct") for fitted in models]
    return [rows.assign(loss=-np.log(rows.p_correct.where(rows.correct == 1, 1 - rows.p_correct))) for rows in graded]
