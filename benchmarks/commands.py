"""Whole commands, each in a process of its own, with their time by step and their memory."""

import json
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

# As `--json` names them. In a `run`, `ingest` includes engagement.
STEPS = ["start_spark", "ingest", "fit", "trace", "recommend", "validate", "publish"]


@dataclass
class Measured:
    seconds: float = 0  # of the whole process
    steps: dict[str, float] = field(default_factory=dict)
    validated_from: float = 0  # in seconds since the epoch
    driver_bytes: int = 0  # the peak of the Python driver
    all_bytes: int = 0  # the peak of it, the JVM and the workers together


def learntrace(*arguments: object) -> Measured:
    command = [sys.executable, "-m", "pipeline", *map(str, arguments), "--json"]
    found, start = Measured(), time.perf_counter()
    process = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    threading.Thread(target=_watch_memory, args=(process, found), daemon=True).start()
    for line in process.stderr:
        print(line, end="", file=sys.stderr, flush=True)
        if " Validating " in line:
            found.validated_from = time.time()
    result = json.loads(process.stdout.read())
    if process.wait():
        raise SystemExit(result["error"])
    found.seconds = time.perf_counter() - start
    found.steps = {step: result["seconds"].get(step, 0) for step in STEPS}
    return found


def jobs_before(moment: float, event_logs: Path) -> int:
    """The Spark jobs that had begun by then, by the event log in this folder."""
    lines = (line for file in event_logs.rglob("*") if file.is_file() for line in file.open(errors="replace"))
    starts = [json.loads(line) for line in lines if line.startswith('{"Event":"SparkListenerJobStart"')]
    return sum(start["Submission Time"] < moment * 1000 for start in starts)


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
