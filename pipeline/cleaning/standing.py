"""The one function from some learners' delivered rows to the events that stand. It knows nothing of nights."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import duplicates, regrades, resent, video_uses
from pipeline.config import Config
from pipeline.core.arrays import Indexes, Mask, holds, same, with_columns
from pipeline.reading.columns import PLAYER, REGRADE


class Fate(IntEnum):
    STANDS = 0
    DUPLICATE = 1
    CHANGED = 2  # a duplicate with other content
    REGRADES = 3
    NOTHING_TO_REGRADE = 4
    SAME_USE = 5
    CONFLICT = 6


class Standing(NamedTuple):
    events: pa.Table  # each with the other columns of its row, and `is_made` if it differs from that row
    rows: Indexes  # the row that each event comes from
    grades: Indexes  # and the row that gave it its grade
    fates: Indexes  # of each row

    @property
    def is_aside(self) -> Mask:
        """The rows that no event holds as they are."""
        is_aside = np.ones(len(self.fates), bool)
        is_aside[self.rows] = holds(self.events["is_made"])
        return is_aside


def standing(rows: pa.Table, config: Config) -> Standing:
    """`rows` has every row of the ids and of the learners' items that it has any of, and a number for each `id`."""
    fates = np.where(holds(rows["is_taken"]), Fate.CONFLICT, Fate.STANDS)
    is_regrade, is_player = (holds(pc.equal(rows["role"], role)) for role in (REGRADE, PLAYER))
    is_player &= holds(rows["timestamp"].is_valid())
    fates[is_regrade] = Fate.NOTHING_TO_REGRADE

    repeats = duplicates.repeats(rows, fates == Fate.STANDS)
    fates[repeats.is_conflict] = Fate.CONFLICT
    fates[repeats.is_duplicate] = Fate.DUPLICATE
    fates[repeats.is_changed & ~is_player] = Fate.CHANGED
    fates[resent.resent_results(rows, fates == Fate.STANDS)] = Fate.DUPLICATE

    players = np.flatnonzero(is_player & (fates == Fate.STANDS))
    fates[players] = Fate.SAME_USE
    chosen = np.flatnonzero(fates == Fate.STANDS)
    events, is_made = rows if len(chosen) == len(rows) else rows.take(chosen), np.zeros(len(chosen), bool)
    if len(players):
        uses, firsts = video_uses.uses(rows.take(players), events, config)
        firsts = players[firsts]
        fates[firsts] = Fate.STANDS
        events, chosen = pa.concat_tables([events, uses]), np.append(chosen, firsts)
        is_made = np.append(is_made, ~same(uses["duration"], rows["duration"].take(firsts)))

    again = repeats.later_grade[chosen]
    grades, is_made = np.where(again >= 0, again, chosen), is_made | (again >= 0)
    events = regrades.regraded(events, rows, again)
    if len(later := np.flatnonzero(is_regrade)):
        target = regrades.targets(events, rows.take(later))
        fates[later[target >= 0]] = Fate.REGRADES
        latest = regrades.latest(events, rows.take(later), target)
        events, is_made = regrades.regraded(events, rows.take(later), latest), is_made | (latest >= 0)
        grades = np.where(latest >= 0, later[latest], grades)
    return Standing(with_columns(events, is_made=pa.array(is_made)), chosen, grades, fates)
