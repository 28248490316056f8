import numpy as np
import pytest

from pipeline.analytics.nights import Measure, departures
from pipeline.config import Monitor


def night(rng, events, rejects=0.01, right=0.7, predicted=0.7):
    count = max(int(rng.poisson(events)), 1)
    share = rng.binomial(count, right) / count
    measures = {"volume": count, "reject_share": rng.binomial(count, rejects) / count, "share_right": share}
    return {name: Measure(value, count) for name, value in (measures | {"calibration": predicted - share}).items()}


def term(rng, events, days):
    """Weekends have a fifth of the work."""
    return [night(rng, events / (5 if day % 7 > 4 else 1)) for day in range(days)]


@pytest.mark.parametrize("events", [10, 300, 20_000])
def test_ordinary_nights_raise_no_alarm_after_the_first_week(events):
    nights = term(np.random.default_rng(0), events, 200)
    assert not [line for day in range(7, 200) for line in departures(nights[day], nights[:day], Monitor())]


@pytest.mark.parametrize(
    ("broken", "named"),
    [
        ({"events": 20}, ["new events"]),
        ({"events": 10_000}, ["new events"]),
        ({"rejects": 0.07}, ["rejected"]),
        ({"right": 1.0}, ["answers right", "predicted"]),
        ({"predicted": 0.5}, ["predicted"]),
    ],
)
def test_a_broken_feed_is_named_on_its_second_night_too(broken, named):
    rng = np.random.default_rng(0)
    earlier, first, second = term(rng, 2_000, 28), *(night(rng, **{"events": 2_000} | broken) for _ in range(2))
    for found in (departures(first, earlier, Monitor()), departures(second, [*earlier, first], Monitor())):
        assert all(word in line for word, line in zip(named, found, strict=True))
    assert not list(departures(first, earlier[:2], Monitor()))
