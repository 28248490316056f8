"""What each track has shown on each concept: its answers, the right ones, and when the last was given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import Knowledge

# A track's record holds these for one concept after another.
KEY, ANSWERS, RIGHT, TIME = range(4)
WIDTH = 4


@dataclass(frozen=True)
class Evidence:
    """A row for each track and concept with an answer, sorted by `place`."""

    keys: Array  # what records call each concept, sorted
    concept_place: Array  # of each of the model's concepts among the keys
    place: Array  # track · len(keys) + the concept's place
    rows: Array

    @classmethod
    def gathered(
        cls, records: Sequence[Array | None], block: Block, measured: sparse.csr_array, concept_keys: Array
    ) -> "Evidence":
        """The tracks' earlier `records`, with the block's answers added. `measured` is (questions, concepts)."""
        keys, concept_place = np.unique(concept_keys, return_inverse=True)
        known = [np.empty(0) if record is None else record for record in records]
        old = np.concatenate(known).reshape(-1, WIDTH)
        old_track = np.repeat(np.arange(len(known)), [len(record) // WIDTH for record in known])

        answers = np.flatnonzero(block.kind == ANSWER)
        answer, concept = measured[block.item[answers]].nonzero()
        event = answers[answer]
        new = np.column_stack([concept_keys[concept], np.ones(len(event)), block.sign[event] > 0, block.time[event]])

        rows, track = np.concatenate([old, new]), np.append(old_track, block.track_of(event))
        place = track * len(keys) + np.searchsorted(keys, rows[:, KEY].astype(np.int64))
        place, group = np.unique(place, return_inverse=True)
        summed = np.full((len(place), WIDTH), np.nan)
        summed[:, KEY] = keys[place % len(keys)]
        for column in (ANSWERS, RIGHT):
            summed[:, column] = np.bincount(group, rows[:, column], len(place))
        np.fmax.at(summed[:, TIME], group, rows[:, TIME])
        return cls(keys, concept_place, place, summed)

    def records(self, tracks: int) -> list[Array]:
        ends = np.searchsorted(self.place, np.arange(1, tracks) * len(self.keys))
        return np.split(self.rows.ravel(), ends * WIDTH)

    def beside(self, knowledge: Knowledge, track: Array) -> dict[str, object]:
        """The evidence columns of `learner_state`, for rows of knowledge that belong to these tracks."""
        wanted = track * len(self.keys) + self.concept_place[knowledge.concept]
        row = np.searchsorted(self.place, wanted)
        row[np.append(self.place, -1)[row] != wanted] = len(self.place)
        rows = np.vstack([self.rows, [0, 0, 0, np.nan]])
        last = pd.to_datetime(np.nan_to_num(rows[:, TIME] * 1e6).round().astype(np.int64), unit="us", utc=True)
        return {
            "answers": rows[:, ANSWERS].astype(np.int64)[row],
            "correct_answers": rows[:, RIGHT].astype(np.int64)[row],
            "last_practised": last.where(~np.isnan(rows[:, TIME])).array.take(row),
        }
