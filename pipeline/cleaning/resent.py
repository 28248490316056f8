"""Some platforms send one result twice under different ids: as answered, say, and then as passed."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core import arrays
from pipeline.core.arrays import Mask, holds, with_columns
from pipeline.core.events import IDENTITY
from pipeline.reading.columns import RESENT, WITH_RESPONSE

MOMENT_SECONDS = 10  # a result that is sent again under another verb comes within this time of the first


def resent_results(rows: pa.Table, is_candidate: Mask) -> Mask:
    """The rows that repeat another's result: at the same instant, or moments apart under another verb."""
    is_resent = np.zeros(len(rows), bool)
    is_sent = is_candidate & holds(rows["verb"].is_valid())
    if not is_sent.any():
        return is_resent
    is_legacy = is_candidate & holds(rows["source"].is_null()) & holds(pc.equal(rows["kind"], "answer"))
    chosen = np.flatnonzero((is_sent | is_legacy) & holds(rows["timestamp"].is_valid()))
    results = rows.select([*IDENTITY, "event_id", "timestamp", "correct", "graded_at", "verb", "role"]).take(chosen)
    seconds = pa.array(arrays.micros(results["timestamp"]) / 1e6)
    results = with_columns(results, timestamp=seconds, row=pa.array(chosen))
    results = results.take(arrays.by_track(results, results["item_id"], seconds, results["event_id"]))

    is_apart = np.diff(results["timestamp"].to_numpy(), prepend=0) > MOMENT_SECONDS
    moment = np.cumsum(arrays.starts(results, IDENTITY) | is_apart)
    is_crowded = np.bincount(moment)[moment] > 1
    crowded = results.drop_columns([*IDENTITY, "event_id"]).filter(is_crowded).to_pylist()
    moments = defaultdict(list)
    for number, result in zip(moment[is_crowded], crowded, strict=True):
        moments[number].append(result)
    is_resent[[row for some in moments.values() for row in _repeating(some)]] = True
    return is_resent


def _repeating(results: list[dict[str, Any]]) -> list[int]:
    """The row numbers of those results, all of one moment, that repeat another.

    Events from before format 4 are kept first, then answers, and then what may be resent results.
    """
    standing: list[dict[str, Any]] = []
    repeating = []
    for result in sorted(results, key=lambda one: (one["verb"] is not None, one["role"] == RESENT)):
        if result["verb"] and any(_repeats(result, other) for other in standing):
            repeating.append(result["row"])
        else:
            standing.append(result)
    return repeating


def _repeats(result: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether `result` is `other` sent again.

    An event from before format 4 no longer has its verb, nor its first result if it was regraded.
    """
    if result["correct"] != other["correct"] and other["graded_at"] is None:
        return False
    verb, _, response = result["verb"].partition(WITH_RESPONSE)
    other_verb, _, other_response = (other["verb"] or "").partition(WITH_RESPONSE)
    if response and other_response and response != other_response:
        return False
    apart = abs(result["timestamp"] - other["timestamp"])
    if result["role"] == RESENT:
        return bool(apart == 0 or (apart <= MOMENT_SECONDS and verb != other_verb))
    return bool(apart == 0 and other_verb in ("", verb))
