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
    """What becomes of a delivered row."""

    STANDS = 0
    DUPLICATE = 1
    CHANGED = 2  # a duplicate with other content
    REGRADES = 3  # it is a regrade, and has found its answer
    NOTHING_TO_REGRADE = 4
    SAME_USE = 5  # a player event that is not the first of its run
    CONFLICT = 6  # its id belongs to another learner or item


class Standing(NamedTuple):
    events: pa.Table  # each with the other columns of its row, and `is_made` if it differs from that row
    rows: Indexes  # the row that each event comes from
    grades: Indexes  # the row that gave each event its grade
    fates: Indexes  # of each row

    @property
    def is_aside(self) -> Mask:
        """The rows that no event holds as they are."""
        is_aside = np.ones(len(self.fates), bool)
        is_aside[self.rows] = holds(self.events["is_made"])
        return is_aside


def standing(rows: pa.Table, config: Config) -> Standing:
    """The events that stand, once duplicates, resent results, player events and regrades are resolved.

    If `rows` has any row of an id, or of a learner's item, it must have them all. Its column `id` numbers the ids.
    """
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
    events = rows if len(chosen) == len(rows) else rows.take(chosen)
    is_made = np.zeros(len(chosen), bool)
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
