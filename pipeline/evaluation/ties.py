"""Answers that share a timestamp, as when a quiz is graded at once, predicted without one another."""

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, PROBE, Block, in_order, pack
from pipeline.models.fitted import Fitted
from pipeline.models.fitting.changes import without_outdated


def predicted(fitted: Fitted, events: pd.DataFrame, *, hide_ties: bool) -> pd.DataFrame:
    """The answers among whole tracks, with `p_correct`. A `tied` one follows another of the same timestamp."""
    events = in_order(events)
    block = pack(events, fitted.model.vocabulary)
    answers = np.flatnonzero(block.kind == ANSWER)
    leader = _first_of_same_time(block, answers)
    is_tied = leader != answers
    predicted_at = np.arange(len(events))
    if hide_ties:
        block, predicted_at = _with_probes(block, answers[is_tied], leader[is_tied])
    trace = fitted.model.trace(
        without_outdated(fitted.changes, block), fitted.parameters, [None] * len(block.key), np.empty(0, int)
    )
    return events.take(answers).assign(p_correct=trace.p_correct[predicted_at[answers]], tied=is_tied)


def _first_of_same_time(block: Block, answers: Array) -> Array:
    track = block.track_of(answers)
    is_first = (np.diff(track, prepend=-1) != 0) | (np.diff(block.time[answers], prepend=np.nan) != 0)
    return np.asarray(answers[is_first][np.cumsum(is_first) - 1])


def _with_probes(block: Block, asked: Array, before: Array) -> tuple[Block, Array]:
    """The block with a probe of each `asked` event put in earlier, and where each event's prediction then is."""
    events = np.insert(np.arange(len(block.kind)), before, asked)
    is_probe = np.insert(np.zeros(len(block.kind), dtype=bool), before, True)
    offsets = block.offsets + np.searchsorted(before, block.offsets)
    longer = Block(offsets, block.course, block.key, *(column[events] for column in block[3:]))
    longer.kind[is_probe] = PROBE
    longer.sign[is_probe] = 0
    predicted_at = np.flatnonzero(~is_probe)
    predicted_at[asked] = np.flatnonzero(is_probe)
    return longer, predicted_at
