"""Speed and memory: `python -m benchmarks.scale DATA`. It takes one to two hours, and about 40 GB of temporary disk."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.accuracy import read
from benchmarks.commands import Measured, learntrace, python
from benchmarks.common import Table, publish, seconds
from benchmarks.iterations import iterations_table
from benchmarks.kernels import skills_table, sparfa_table
from benchmarks.spark_em import iteration_table
from pipeline import api
from pipeline.warehouse.store import Warehouse

MILLION, LEARNERS, DAYS = 1_000_000, 100_000, 100
SMALL, LARGE, LARGEST = MILLION, 10 * MILLION, 50 * MILLION
NIGHT_EVENTS = 20_000
# Every size does the same number of passes.
ITERATIONS = "--set=fit.max_iterations=5"


def write_log(folder: Path, events: int, first_day: int = 0, days: int = DAYS) -> Path:
    python("-m", "benchmarks.logs", folder, events, LEARNERS, first_day, first_day + days)
    return folder


def compile_kernels(data: Path) -> None:
    """Into numba's disk cache, as any first run does."""
    log = read(data, "forget_se", "test")
    api.fit(log, settings={"fit.max_iterations": 1}).trace(log)
    api.fluency(log.assign(duration=1))


def small_run_table(data: Path, scratch: Path) -> Table:
    floor = min(seconds(lambda: python("-m", "benchmarks.plain_spark")) for _ in range(2))
    ours = learntrace("run", data / "forget_se" / "train.csv", "--warehouse", scratch / "forget_se").seconds
    times = {"an empty Spark session with one trivial job": floor, "`run` on forget_se": ours}
    return ["", "seconds", "ratio"], [[name, f"{time:.0f}", f"{time / floor:.1f}"] for name, time in times.items()]


def runs_table(runs: dict[int, Measured]) -> Table:
    rows = [[f"{step}, seconds", *(f"{run.steps[step]:.0f}" for run in runs.values())] for step in runs[SMALL].steps]
    rows += [
        ["whole `run`, against the smallest", *(f"{run.seconds / runs[SMALL].seconds:.1f}" for run in runs.values())],
        ["validation's share", *(f"{run.steps['validate'] / run.seconds:.0%}" for run in runs.values())],
        ["Python driver's peak, GB", *(f"{run.driver_bytes / 1e9:.2f}" for run in runs.values())],
        ["all processes' peak, GB", *(f"{run.all_bytes / 1e9:.1f}" for run in runs.values())],
    ]
    return ["events", *(f"{events // MILLION}M" for events in runs)], rows


def tables(data: Path) -> Iterator[tuple[str, Table]]:
    with tempfile.TemporaryDirectory() as name:
        scratch, runs = Path(name), {}

        def run(events: int) -> Table:
            logs = write_log(scratch / f"logs-{events}", events)
            runs[events] = learntrace("run", logs, "--warehouse", scratch / str(events), ITERATIONS)
            return runs_table(runs)

        compile_kernels(data)
        yield "sparfa kernel", sparfa_table()
        yield "small run", small_run_table(data, scratch)
        run(SMALL)
        yield "skills kernel", skills_table(scratch / f"logs-{SMALL}", scratch)
        yield "runs", run(LARGE)

        floor = float(python("-m", "benchmarks.plain_spark", scratch / f"logs-{LARGE}", scratch / "plain"))
        ratio = f"{runs[LARGE].steps['ingest'] / floor:.1f}"
        yield "ingest", (["plain Spark on 10M events, seconds", "ingest, against it"], [[f"{floor:.0f}", ratio]])
        yield "iteration", iteration_table(Warehouse(str(scratch / str(LARGE))))

        night = write_log(scratch / "night", NIGHT_EVENTS, DAYS, 1)
        times = {events: learntrace("run", night, "--warehouse", scratch / str(events)).seconds for events in runs}
        rows = [
            [f"{events // MILLION}M", f"{time:.0f}", f"{time / times[SMALL]:.2f}"] for events, time in times.items()
        ]
        yield "night", (["events of history", "seconds for the night", "ratio"], rows)

        for folder in scratch.glob("*/"):
            shutil.rmtree(folder)
        yield "runs", run(LARGEST)
    yield "iterations", iterations_table(data)


if __name__ == "__main__":
    publish("performance.md", __doc__, tables)
