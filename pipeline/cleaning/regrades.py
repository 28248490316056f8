"""A regrade that names no attempt gives a new score to the learner's last answer before it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core import arrays
from pipeline.core.arrays import Indexes, holds, with_columns
from pipeline.core.events import IDENTITY, SORT_KEY

GRADE = ["score", "correct", "graded_at"]


def targets(events: pa.Table, regrades: pa.Table) -> Indexes:
    """For each regrade, its answer's index among the events, or −1."""
    answers = np.flatnonzero(holds(pc.equal(events["kind"], "answer")))
    columns = list(dict.fromkeys([*IDENTITY, *SORT_KEY]))
    both = pa.concat_tables([events.select(columns).take(answers), regrades.select(columns)])
    is_regrade = (np.arange(len(both)) >= len(answers)).astype(np.int64)
    order = arrays.by_track(both, both["item_id"], both["timestamp"], is_regrade, both["order"], both["event_id"])
    is_answer = order < len(answers)
    before = order[arrays.latest_start(is_answer | arrays.starts(both.take(order), IDENTITY))]
    found = np.empty(len(regrades), np.int64)
    found[order[~is_answer] - len(answers)] = np.append(answers, np.full(len(regrades), -1))[before[~is_answer]]
    return found


def latest(events: pa.Table, regrades: pa.Table, target: Indexes) -> Indexes:
    """For each event, the index among the regrades of its latest grade, or −1 if that is its own."""
    graded, own = arrays.micros(regrades["graded_at"]), np.append(arrays.micros(events["graded_at"]), 0)
    order = arrays.sort_order(graded, regrades["score"], regrades["correct"])
    order = order[(target[order] >= 0) & (graded[order] > own[target[order]])]
    place = np.full(len(events), -1)
    np.maximum.at(place, target[order], np.arange(len(order)))
    return np.asarray(np.append(order, -1)[place])


def regraded(events: pa.Table, regrades: pa.Table, chosen: Indexes) -> pa.Table:
    """The events, each with the grade of its `chosen` regrade. Where that is −1, it keeps its own."""
    if (chosen < 0).all():
        return events
    grades = regrades.select(GRADE).take(pa.array(chosen, mask=chosen < 0))
    return with_columns(events, **{name: pc.if_else(chosen >= 0, grades[name], events[name]) for name in GRADE})
