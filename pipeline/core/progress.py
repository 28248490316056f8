"""Progress on standard error: a bar on a terminal, log lines otherwise. A journal keeps times and warnings."""

import logging
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

log = logging.getLogger("learntrace")

SECONDS_BETWEEN_LINES = 10


class Journal(logging.Handler):
    """The engine that was chosen, the seconds that each step has taken, and the warnings that have been logged."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []
        self.engine: str | None = None
        self._seconds: dict[str, float] = defaultdict(float)
        self._step, self._since = "other", time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        self.warnings.append(record.getMessage())

    def turn_to(self, name: str) -> str:
        """Count time towards this step from now on. Returns the step that it was counted towards."""
        earlier, now = self._step, time.perf_counter()
        self._seconds[earlier] += now - self._since
        self._step, self._since = name, now
        return earlier

    def seconds(self) -> dict[str, float]:
        self.turn_to(self._step)
        seconds = {**self._seconds, "total": sum(self._seconds.values())}
        return {name: round(taken, 2) for name, taken in seconds.items()}


_journal: ContextVar[Journal | None] = ContextVar("journal", default=None)


def journal() -> Journal:
    """The journal that is being kept, or else a new one that nobody reads."""
    return _journal.get() or Journal()


@contextmanager
def keeping_journal() -> Iterator[None]:
    token = _journal.set(kept := Journal())
    log.addHandler(kept)
    try:
        yield
    finally:
        log.removeHandler(kept)
        _journal.reset(token)


@contextmanager
def step(name: str) -> Iterator[None]:
    """Time a block or a function. A step within it is counted by itself."""
    outer = journal().turn_to(name)
    try:
        yield
    finally:
        journal().turn_to(outer)


def ending(converged: bool, iterations: int) -> str:
    """How a fit ended, in words for the log."""
    return f"{'converged in' if converged else 'stopped without converging after'} {iterations} iterations"


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with a short note each time one of `total` steps is done."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        with tqdm(total=total, desc=title, leave=False, unit="step") as bar:

            def draw(note: str) -> None:
                bar.set_postfix_str(note, refresh=False)
                bar.update()

            yield draw
        return

    log.info("%s", title)
    done, last_line = 0, time.monotonic()

    def write(note: str) -> None:
        nonlocal done, last_line
        done += 1
        if time.monotonic() - last_line >= SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d, %s", title, done, total, note)
            last_line = time.monotonic()

    yield write
