"""Some platforms send one result twice under different ids: as answered, say, and then as passed."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import arrays
from pipeline.cleaning.arrays import Mask
from pipeline.cleaning.duplicates import IDENTITY
from pipeline.ingest.arrays import holds, with_columns
from pipeline.ingest.columns import ECHO

MOMENT_SECONDS = 10


def echoes(events: pa.Table, stored: pa.Table) -> Mask:
    """The rows that repeat another's result: at the same instant, or moments apart under another verb."""
    is_echo = np.zeros(len(events), bool)
    sent = np.flatnonzero(holds(events["verb"].is_valid()) & holds(events["timestamp"].is_valid()))
    if not len(sent):
        return is_echo
    known = stored.filter((pc.field("kind") == "answer") & pc.field("timestamp").is_valid())
    new = with_columns(events.take(sent), row=pa.array(sent))
    columns = [*IDENTITY, "event_id", "timestamp", "correct", "graded_at"]
    both = pa.concat_tables(
        [known.select(columns), new.select([*columns, "verb", "role", "row"])], promote_options="default"
    )
    both = with_columns(both, timestamp=pa.array(arrays.micros(both["timestamp"]) / 1e6))
    both = both.take(arrays.by_track(both, both["item_id"], both["timestamp"], both["event_id"]))

    is_apart = np.diff(both["timestamp"].to_numpy(), prepend=0) > MOMENT_SECONDS
    moment = np.cumsum(arrays.starts(both, IDENTITY) | is_apart)
    is_crowded = (np.bincount(moment)[moment] > 1) & np.isin(moment, moment[holds(both["row"].is_valid())])
    moments = defaultdict(list)
    for number, result in zip(moment[is_crowded], both.filter(is_crowded).to_pylist(), strict=True):
        moments[number].append(result)
    is_echo[[row for results in moments.values() for row in _repeating(results)]] = True
    return is_echo


def _repeating(results: list[dict[str, Any]]) -> list[int]:
    """What is stored stands first, then answers, and then what may be their echoes."""
    standing: dict[str, dict[str, Any]] = {}
    repeating = []
    for result in sorted(results, key=lambda one: (one["row"] is not None, one["role"] == ECHO)):
        if (same := standing.get(result["event_id"])) is not None:
            same["verb"] = result["verb"] or same["verb"]
        elif result["row"] is not None and any(_repeats(result, other) for other in standing.values()):
            repeating.append(result["row"])
        else:
            standing[result["event_id"]] = result
    return repeating


def _repeats(result: dict[str, Any], other: dict[str, Any]) -> bool:
    """A stored event no longer has its verb, and one that was regraded no longer has its result."""
    if result["correct"] != other["correct"] and other["graded_at"] is None:
        return False
    apart = abs(result["timestamp"] - other["timestamp"])
    if result["role"] == ECHO:
        return bool(apart == 0 or (apart <= MOMENT_SECONDS and result["verb"] != other["verb"]))
    return bool(apart == 0 and other["verb"] in (None, result["verb"]))
