"""How well a night's new answers were foretold, by a model that had not learnt from them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets.bucket import Bucket
from pipeline.buckets.scopes import Scope
from pipeline.cleaning import arrays
from pipeline.ingest.arrays import holds
from pipeline.kalman.jit import Array


def predicted_before(bucket: Bucket, tracks: Scope) -> arrays.Column:
    return bucket.read("predictions", tracks, ["event_id"])["event_id"]


def foretold(predictions: pd.DataFrame, before: arrays.Column) -> Array:
    """Of the graded answers whose ids are not among those: the chances less the outcomes, summed, and their number."""
    rows = predictions.dropna(subset="correct")
    is_new = ~holds(pc.is_in(pa.array(rows.event_id).cast(before.type), before))
    return np.array([(rows.p_correct - rows.correct).to_numpy(float)[is_new].sum(), is_new.sum()])
