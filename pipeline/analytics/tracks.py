"""One pass over a bucket of tracks, for every table that follows learners event by event."""

import pandas as pd

from pipeline.analytics.fluency import Timing
from pipeline.models.blocks import in_order, pack
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import knowledge_rows, stored

# What a track resumes from: the columns of `filter_states` that the first of its new events carries.
STATES = ["state", "time_state"]


def track_rows(fitted: Fitted, timing: Timing, events: pd.DataFrame) -> dict[str, pd.DataFrame]:
    events = in_order(events)
    block = pack(events, fitted.model.vocabulary)
    tables = knowledge_rows(fitted, events, block)
    tables["fluency"], time_states = timing.trace(events, block, stored(events, block, "time_state"))
    tables["filter_states"]["time_state"] = list(time_states)
    return tables
