"""What a model expects of learners now, from their stored states. Asking teaches it nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.blocks import OTHER, PROBE, Block
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Knowledge


@dataclass(frozen=True)
class Forecast:
    fitted: Fitted
    now: float  # in seconds, or NaN
    # For each track:
    course: Array
    states: Sequence[Array | None]

    def knowledge(self) -> Knowledge:
        """What each track knows now, after any forgetting. A row's `event` is the number of its track."""
        return self.fitted.model.trace(self._moment(), self.fitted.parameters, self.states, np.empty(0, int)).latest

    def knowledge_of_practised(self) -> Knowledge:
        """Like `knowledge`, but it may leave out the concepts that a track has not met."""
        return self.fitted.model.knowledge_of_practised(self._moment(), self.fitted.parameters, self.states)

    def chances(self, track: Array, question: Array) -> Array:
        """The chance of a right answer for each track and question, were it asked next. Tracks must ascend."""
        if not len(track):
            return np.empty(0)
        tracks, first = np.unique(track, return_index=True)
        block = Block.unanswered(np.append(first, len(track)), self.course[tracks], PROBE, question, self.now)
        return self.fitted.model.advance(block, self.fitted.parameters, [self.states[one] for one in tracks])[0]

    def _moment(self) -> Block:
        """A block with one empty event for each track, which only moves its clock to `now`."""
        tracks = np.arange(len(self.course))
        return Block.unanswered(np.append(tracks, len(tracks)), self.course, OTHER, 0 * tracks, self.now)
