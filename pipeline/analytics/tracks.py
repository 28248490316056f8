"""One pass over a bucket of tracks, for every table that follows learners event by event."""

import pandas as pd

from pipeline.analytics import practice
from pipeline.analytics.fluency import Timing
from pipeline.models.blocks import in_order, pack
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import knowledge_rows, stored

# What a track resumes from: the columns of `filter_states` that the first of its new events carries.
STATES = ["state", "evidence", "last_session", "time_state", "practice"]
# Of a track's rows in `filter_states`, the last in this order is the current one.
PRECEDENCE = ["run", "position"]


def track_rows(fitted: Fitted, timing: Timing, events: pd.DataFrame) -> dict[str, pd.DataFrame]:
    events = in_order(events)
    block = pack(events, fitted.model.vocabulary)
    tables = knowledge_rows(fitted, events, block)
    tables["fluency"], time_states = timing.trace(events, block, stored(events, block, "time_state"))
    records, answered_at = practice.updated(
        stored(events, block, "practice"), block, fitted.model.vocabulary.questions.keys
    )
    states = {"time_state": list(time_states), "practice": records, "answered_at": answered_at}
    tables["filter_states"] = tables["filter_states"].assign(**states)
    return tables
