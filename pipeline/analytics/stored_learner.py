"""One learner's stored state, read from a warehouse's last run. It reads no events, and needs no Spark."""

from typing import Any

import pandas as pd
import pyarrow.compute as pc

from pipeline.analytics.tracks import PRECEDENCE
from pipeline.errors import InputError
from pipeline.models.fitted import Fitted, fit_id
from pipeline.warehouse.store import Warehouse, model_path, traced_run


def stored_track(
    fitted: Fitted, location: str, learner_id: str, course_id: str | None
) -> tuple[Fitted, dict[str, Any]]:
    """The model, covering the warehouse's items; and the row of `filter_states`, with its last event's `time`."""
    warehouse = Warehouse(location)
    runs = warehouse.runs()
    untraced = InputError(f"{warehouse.name} has no current state for '{learner_id}'. Run `learntrace trace` on it.")
    if not runs:
        raise InputError(f"{warehouse.name} has no published run. Run `learntrace run` first.")
    if not traced_run(runs[-1]):
        raise untraced
    if fit_id(runs[-1]["model_id"]) != fitted.fit_id:
        raise InputError(
            f"The states in {warehouse.name} were made by another model. "
            f"Load {warehouse.name}/{model_path(runs[-1]['model_id'])}, or start the learner from a log."
        )
    if runs[-1]["model_id"] != fitted.id:  # The states follow the warehouse's updates of that fit.
        fitted = warehouse.model(runs[-1]["model_id"])
    is_theirs = pc.field("learner_id") == learner_id
    if course_id is not None:
        is_theirs &= pc.field("course_id") == course_id

    def theirs(table: str) -> pd.DataFrame:
        dataset = warehouse.dataset(table, warehouse.files_of(runs[-1], table))
        return dataset.to_table(filter=is_theirs).to_pandas()

    ends = theirs("track_ends")
    states = theirs("filter_states").sort_values(PRECEDENCE, na_position="first").tail(1)
    if ends.empty:
        in_course = "" if course_id is None else f" in {course_id}"
        raise InputError(
            f"{warehouse.name} has no learner '{learner_id}'{in_course}. "
            "Give the id as its tables show it; for a new learner, leave out the warehouse."
        )
    if len(ends) > 1:
        raise InputError(f"'{learner_id}' is in several courses: {', '.join(sorted(ends.course_id))}. Give course_id.")
    if list(states.position) != list(ends.position):
        raise untraced
    time = (ends.timestamp - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    counts = warehouse.read("item_counts", warehouse.files_of(runs[-1], "item_counts")).to_pandas()
    return fitted.covering(counts), dict(states.iloc[0]) | {"time": time.iloc[0]}
