"""What each track has practised: for each question, when it was last answered and how."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block

# A record is these, flattened, for one question after another.
FIELDS = ["key", "time", "sign"]


def unpacked(records: Sequence[Array | None]) -> pd.DataFrame:
    """A row for each track and question, with the question's `Items.keys`."""
    known = [np.empty(0) if record is None else record for record in records]
    rows = pd.DataFrame(np.concatenate(known).reshape(-1, len(FIELDS)), columns=FIELDS)
    return rows.assign(track=np.repeat(np.arange(len(known)), [len(record) // len(FIELDS) for record in known]))


def updated(records: Sequence[Array | None], block: Block, keys: Array) -> tuple[list[Array], Array]:
    """Each track's record after the block, and the time of its last answer."""
    answers = np.flatnonzero(block.kind == ANSWER)
    track = np.searchsorted(block.offsets, answers, side="right") - 1
    new = {"key": keys[block.item[answers]], "time": block.time[answers], "sign": block.sign[answers], "track": track}
    rows = pd.concat([unpacked(records), pd.DataFrame(new)]).drop_duplicates(["track", "key"], keep="last")
    rows = rows.sort_values("track", kind="stable")
    ends = np.searchsorted(rows.track, np.arange(1, len(records)))
    latest = rows.groupby("track").time.max().reindex(range(len(records)))
    return np.split(rows[FIELDS].to_numpy(float).ravel(), ends * len(FIELDS)), latest.to_numpy()
