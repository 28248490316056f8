"""Next steps for a bucket's active learners, from their stored states. It reads no events."""

import math

import pyarrow.compute as pc

from pipeline.analytics.recommendations import DAY, Recommender
from pipeline.buckets import row_filters, states
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.tracing import TRACKS_AT_ONCE
from pipeline.models.protocol import Statistics


def recommend(recommender: Recommender, bucket: Bucket) -> Statistics:
    active, answered = row_filters.ALL, pc.field("answered_at")
    if not math.isnan(recommender.now):
        active = answered.is_null() | (answered >= recommender.now - recommender.settings.active_days * DAY)
    tracks = states.read(bucket, row_filters.like(states.listed(bucket).filter(active)), ["state", "practice"])
    for start in range(0, len(tracks), TRACKS_AT_ONCE):
        bucket.add(
            "recommendations", recommender.rows(tracks.slice(start, TRACKS_AT_ONCE).to_pandas(use_threads=False))
        )
    return {}
