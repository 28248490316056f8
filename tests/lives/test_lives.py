"""`LEARNTRACE_LIVES=200 pytest tests/lives -k seeded` searches for longer, from a fresh seed."""

import os

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.lives.life import Life


def live(count, number, steps=12, **attributes):
    limits = settings(
        max_examples=count,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # A life takes seconds, so shrinking one would take hours.
    )
    run_state_machine_as_test(seed(number)(type("Life", (Life,), attributes)), settings=limits)


def test_seeded_lives():
    count = int(os.environ.get("LEARNTRACE_LIVES", 0))
    print("The seed is", number := int.from_bytes(os.urandom(4)) if count else 0)
    live(count or 3, number)


@pytest.mark.slow
def test_more_lives():
    live(20, 1)


@pytest.mark.slow
def test_lives_with_the_suites_and_a_model():
    live(3, 2, steps=10, is_whole=True)


@pytest.mark.slow
def test_lives_on_spark(spark):
    live(3, 3, steps=6, engine="spark")
