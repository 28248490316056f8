"""No single account steers a fit: one that is far busier than the rest, such as a teacher's test, is cut short."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import ByTrack, Statistics, SumOverBlocks
from pipeline.progress import log

# A track's row in a survey.
COURSE, EVENTS, REPEATS = range(3)
# An account may have this many times the events, and the repeats, of its course's fifth busiest, and a few more.
BUSIEST, TIMES, SLACK = 5, 2, 20


def survey(block: Block) -> Statistics:
    """Each track's course, events and answers to questions that it had met before."""
    lengths, is_answer = np.diff(block.offsets), block.kind == ANSWER
    track = np.repeat(np.arange(len(lengths)), lengths)[is_answer]
    is_repeat = pd.Index(track << 32 | block.item[is_answer]).duplicated()
    repeats = np.bincount(track[is_repeat], minlength=len(lengths))
    return {"tracks": ByTrack(block.key, np.column_stack([block.course, lengths, repeats]))}


def capped(total: SumOverBlocks, tracks: ByTrack) -> SumOverBlocks:
    """The same sums, with each surveyed track cut to the share of it that is within its course's limits."""
    work = pd.DataFrame(tracks.values[:, [EVENTS, REPEATS]])
    courses = work.groupby(tracks.values[:, COURSE])
    # In a course of under ten, the middle account stands for the fifth busiest.
    yardstick = courses.transform(lambda amounts: amounts.nlargest(min(BUSIEST, (len(amounts) + 1) // 2)).min())
    share = ((TIMES * yardstick + SLACK) / work.clip(lower=1)).min(axis=1).to_numpy()
    events, is_cut = tracks.values[:, EVENTS], share < 1
    if not is_cut.any():
        return total
    kept = pd.Series(np.ceil(share * events).astype(np.int64)[is_cut], tracks.keys[is_cut])
    log.info(
        "Accounts far busier than the rest: %d. The model learns from the first %s of their %s events.",
        len(kept),
        f"{kept.sum():,}",
        f"{events[is_cut].sum():,}",
    )
    return lambda function: total(partial(_on_shortened, function, kept))


def _on_shortened(function: Any, kept: pd.Series, block: Block) -> Statistics:
    most: Array = kept.reindex(block.key, fill_value=0).to_numpy()
    if most.any():
        start = block.offsets[:-1]
        block = block.excerpt(np.arange(len(start)), start, np.where(most > 0, start + most, block.offsets[1:]))
    return dict(function(block))
