"""What a model expects of learners now, from their stored states. Asking teaches it nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.blocks import OTHER, PROBE, Block
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Knowledge, Trace


@dataclass(frozen=True)
class Forecast:
    fitted: Fitted
    now: float  # in seconds, or NaN
    # For each track:
    course: Array
    states: Sequence[Array | None]

    def knowledge(self) -> Knowledge:
        """Less what the model expects to have been forgotten. A row's `event` is its track."""
        tracks = np.arange(len(self.course))
        return self._trace(tracks, 0 * tracks, OTHER).latest

    def chances(self, track: Array, question: Array) -> Array:
        """For each pair, as if it came next. Tracks must be in ascending order."""
        return self._trace(track, question, PROBE).p_correct if len(track) else np.empty(0)

    def _trace(self, track: Array, item: Array, kind: int) -> Trace:
        (tracks, first), n = np.unique(track, return_index=True), len(track)
        block = Block(
            offsets=np.append(first, n),
            course=np.array(self.course[tracks], np.int32),
            key=np.zeros(len(tracks), np.int64),
            kind=np.full(n, kind, np.int8),
            item=np.array(item, np.int32),
            sign=np.zeros(n, np.int8),
            time=np.full(n, self.now),
            duration=np.full(n, np.nan),
        )
        states = [self.states[one] for one in tracks]
        return self.fitted.model.trace(block, self.fitted.parameters, states, np.empty(0, int))
