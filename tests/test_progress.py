from types import SimpleNamespace

import pytest

from pipeline.core import progress


def test_each_second_counts_once_towards_the_innermost_step(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    @progress.step("validate")
    def failing():
        clock.now += 8
        raise ValueError

    with progress.keeping_journal():
        clock.now += 1
        with progress.step("ingest"):
            clock.now += 2
            with pytest.raises(ValueError):
                failing()
            clock.now += 4
        clock.now += 16
        with progress.step("ingest"):
            clock.now += 32.254
            so_far = progress.journal().seconds()
        assert so_far == progress.journal().seconds() == {"other": 17, "ingest": 38.25, "validate": 8, "total": 63.25}
