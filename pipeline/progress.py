"""Progress on standard error: a bar on a terminal, log lines otherwise."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("learntrace")

SECONDS_BETWEEN_LINES = 10


def ending(converged: bool, iterations: int) -> str:
    return f"{'converged in' if converged else 'stopped at the limit of'} {iterations} iterations"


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
