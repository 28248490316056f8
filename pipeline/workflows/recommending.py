"""The recommendation step. It reads active learners' stored states, and no events."""

import math
from collections.abc import Iterable, Iterator

import pandas as pd
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.analytics.content import MEASURES_NOTHING, MIS_KEYED
from pipeline.analytics.recommendations import DAY, Recommender
from pipeline.config import Config
from pipeline.models.blocks import TRACK
from pipeline.models.fitted import Fitted
from pipeline.models.logs import with_timestamps
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.tables import TABLES

LEARNERS_AT_ONCE = 2_000


def recommend(draft: Draft, fitted: Fitted, config: Config) -> None:
    """Time passes for everyone, so the whole table is made anew, as of the warehouse's latest answer."""
    draft.files["recommendations"], settings = [], config.recommendations
    if not settings.skills:
        return
    tracks, answered = draft.read("filter_states"), F.col("answered_at")
    now = tracks.agg(F.max(answered)).collect()[0][0]
    if now is not None:
        tracks = tracks.where(answered.isNull() | (answered >= now - settings.active_days * DAY))
    flags = draft.frame("content_flags")
    faulty = flags.loc[flags.flag.isin([MIS_KEYED, MEASURES_NOTHING]), ["course_id", "item_id"]]
    recommender = Recommender(
        fitted, settings, math.nan if now is None else now, faulty, draft.frame("skill_separation")
    )
    shared = draft.spark.sparkContext.broadcast(recommender)
    draft.caches.callback(shared.unpersist)

    def for_batches(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for start in range(0, len(batch), LEARNERS_AT_ONCE):
                yield with_timestamps(shared.value.rows(batch[start : start + LEARNERS_AT_ONCE]))

    schema = from_arrow_schema(TABLES["recommendations"].schema)
    draft.append("recommendations", tracks.select(*TRACK, "state", "practice").mapInPandas(for_batches, schema))
