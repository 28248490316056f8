"""Whole commands, each in a process of its own, with their time by step and their memory."""

import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

import psutil

# The word that a step's first line of progress begins with.
STEPS = {
    "Reading": "ingest",
    "Measuring": "engagement",
    "Fitting": "fit",
    "Tracing": "trace",
    "Validating": "validate",
    "Publishing": "other",
}


@dataclass
class Measured:
    steps: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STEPS.values(), 0.0))
    driver_bytes: int = 0  # the peak of the Python driver
    all_bytes: int = 0  # the peak of it, the JVM and the workers together

    @property
    def seconds(self) -> float:
        return sum(self.steps.values())


def learntrace(*arguments: object) -> Measured:
    command = [sys.executable, "-m", "pipeline", *map(str, arguments)]
    found, step, since, line = Measured(), "other", time.perf_counter(), ""
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    threading.Thread(target=_watch_memory, args=(process, found), daemon=True).start()
    for line in process.stderr:
        print(line, end="", file=sys.stderr, flush=True)
        found.steps[step], since = found.steps[step] + time.perf_counter() - since, time.perf_counter()
        step = STEPS.get([*line.split(), "", ""][1], step)
    if process.wait():
        raise SystemExit(line)
    found.steps[step] += time.perf_counter() - since
    return found


def python(*arguments: object, interpreter: str = sys.executable) -> str:
    """What a script prints."""
    return subprocess.run([interpreter, *map(str, arguments)], check=True, capture_output=True, text=True).stdout


def _watch_memory(driver: psutil.Process, found: Measured) -> None:
    """Resident memory, which counts twice what forked workers share."""
    while driver.is_running():
        with suppress(psutil.Error):
            sizes = [
                process.memory_info().rss
                for process in [driver, *driver.children(recursive=True)]
                if _is_whole(process)
            ]
            found.driver_bytes, found.all_bytes = max(found.driver_bytes, sizes[0]), max(found.all_bytes, sum(sizes))
        time.sleep(0.5)


def _is_whole(process: psutil.Process) -> bool:
    """A helper that the JVM is just starting shows the JVM's memory as its own."""
    parent = process.parent()
    return not parent or parent.name() != "java" or process.name().startswith("python")
