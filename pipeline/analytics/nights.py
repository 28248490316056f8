"""Whether a night is like the nights before it. A feed that breaks upstream can still pass every suite."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.config import Monitor

# The quantiles that bound the usual range. They leave out the odd night, and include a quiet weekend.
USUAL = (0.1, 0.9)
# A measure may stray this many standard errors beyond its margin by chance.
STANDARD_ERRORS = 3
TITLES = {
    "volume": "The number of new events",
    "reject_share": "The share of rows rejected",
    "share_right": "The share of answers right",
    "calibration": "The predicted share right, less the real one,",
    "removed_share": "The share of the stored events that were removed",
}


class Measure(NamedTuple):
    value: float
    rests_on: int  # rows or answers


Night = Mapping[str, Measure]


def departures(night: Night, earlier: Sequence[Night], settings: Monitor) -> Iterator[str]:
    """A sentence for each measure that is outside its usual range, by more than its margin and chance allow."""
    for name, measure in night.items():
        values = [one[name].value for one in earlier if name in one][-settings.nights :]
        if len(values) < settings.min_nights and name != "removed_share":
            continue
        # Until nights show otherwise, it is usual to remove nothing.
        low, high = np.quantile(values if len(values) >= settings.min_nights else [0], USUAL)
        least, most = _limits(name, measure, low, high, settings)
        if not least <= measure.value <= most:
            style = ",.0f" if name == "volume" else ".1%"
            usual = f" On most of the last {len(values)} nights it was from {low:{style}} to {high:{style}}."
            sentence = f"{TITLES[name]} is {measure.value:{style}}."
            yield sentence + usual if len(values) >= settings.min_nights else sentence


def _limits(name: str, measure: Measure, low: float, high: float, settings: Monitor) -> tuple[float, float]:
    if name == "volume":
        least, most = low / settings.volume_factor, high * settings.volume_factor
        return least - STANDARD_ERRORS * math.sqrt(least), most + STANDARD_ERRORS * math.sqrt(most)
    if name in ("reject_share", "removed_share"):
        most = min(high + getattr(settings, name), 1)
        return 0, most + STANDARD_ERRORS * math.sqrt(most * (1 - most) / measure.rests_on)
    margin = getattr(settings, name) + STANDARD_ERRORS * 0.5 / math.sqrt(measure.rests_on)
    return low - margin, high + margin
