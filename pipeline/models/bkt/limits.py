"""The bounds on `bkt`'s rates. A rate that is held fixed has equal bounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.config import Bkt
from pipeline.errors import InputError
from pipeline.kalman.jit import Array

RATES = ["prior", "learn", "forget", "guess", "slip"]
PRIOR, LEARN, FORGET, GUESS, SLIP = range(5)
MOST_CHANGE = 0.99  # learn + forget


class RateLimits(NamedTuple):
    """The least and the most that each rate may be. Both arrays are (skills, rates)."""

    low: Array
    high: Array

    def applied(self, rates: Array) -> Array:
        rates = np.clip(rates, self.low, self.high)
        # Knowing must help, or the two states would swap their meanings.
        rates[:, GUESS] = np.maximum(np.minimum(rates[:, GUESS], 1 - rates[:, SLIP]), self.low[:, GUESS])
        rates[:, SLIP] = np.maximum(np.minimum(rates[:, SLIP], 1 - rates[:, GUESS]), self.low[:, SLIP])
        # Nor may practice swap them, or a wrong answer would leave more known than a right one.
        moves = [LEARN, FORGET]
        room = (rates - self.low)[:, moves]
        excess = np.maximum(rates[:, moves].sum(axis=1, keepdims=True) - MOST_CHANGE, 0)
        rates[:, moves] -= room * excess / np.maximum(room.sum(axis=1, keepdims=True), 1e-300)
        return rates


def limits_of(settings: Bkt, skills: Sequence[str]) -> RateLimits:
    usual = _bounds(settings, "bkt.rates", {})
    own = {name: _bounds(settings, f"bkt.skill_rates.{name}", given) for name, given in settings.skill_rates.items()}
    return RateLimits(
        *np.array([own.get(name, usual) for name in skills]).reshape(-1, len(RATES), 2).transpose(2, 0, 1)
    )


def _bounds(settings: Bkt, key: str, own: dict) -> Array:
    given = settings.rates | own
    bounds = np.array([np.broadcast_to(given.get(rate, (0, 1)), 2) for rate in RATES], dtype=float)
    low, high = bounds.T
    problems = {
        "write a pair as [low, high]": (low > high).any(),
        "guess and slip must be able to be above 0, or one surprise would be impossible": not high[GUESS:].all(),
        "guess and slip must be able to add up to less than 1": low[GUESS] + low[SLIP] >= 1,
        f"learn and forget must be able to add up to {MOST_CHANGE} or less": low[LEARN] + low[FORGET] > MOST_CHANGE,
        "forget cannot be above 0 while bkt.forgetting is false": low[FORGET] > 0 and not settings.forgetting,
    }
    for problem, is_found in problems.items():
        if is_found:
            raise InputError(f"{key}: {problem}.")
    return bounds
