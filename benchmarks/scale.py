"""Speed and memory: `python -m benchmarks.scale DATA`. It takes over an hour, and about 50 GB of temporary disk."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.accuracy import read
from benchmarks.commands import STEPS, Measured, jobs_before, learntrace, python
from benchmarks.common import Table, publish, seconds
from benchmarks.iterations import iterations_table
from benchmarks.kernels import skills_table, sparfa_table
from benchmarks.nights import nights_table
from benchmarks.spark_em import iteration_table
from pipeline import api
from pipeline.warehouse.store import Warehouse

MILLION, LEARNERS, DAYS = 1_000_000, 100_000, 100
SMALL, LARGE, LARGEST = MILLION, 10 * MILLION, 100 * MILLION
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


def first_run(scratch: Path, events: int) -> Measured:
    logs = write_log(scratch / f"logs-{events}", events)
    return learntrace("run", logs, "--warehouse", scratch / str(events), ITERATIONS)


def night(scratch: Path, events: int) -> tuple[Measured, int]:
    """Also returns the number of Spark jobs before the suites."""
    (logs := scratch / f"jobs-{events}").mkdir()
    logged = {"enabled": "true", "dir": logs, "compress": "false"}
    settings = [f"--set=spark.settings.spark.eventLog.{name}={value}" for name, value in logged.items()]
    measured = learntrace("run", scratch / "night", "--warehouse", scratch / str(events), *settings)
    return measured, jobs_before(measured.validated_from, logs)


def steps_table(runs: dict[str, Measured]) -> Table:
    rows = [[step, *(f"{run.steps[step]:.0f}" for run in runs.values())] for step in STEPS]
    rows += [
        ["the whole process", *(f"{run.seconds:.0f}" for run in runs.values())],
        ["Python driver's peak, GB", *(f"{run.driver_bytes / 1e9:.2f}" for run in runs.values())],
        ["all processes' peak, GB", *(f"{run.all_bytes / 1e9:.1f}" for run in runs.values())],
    ]
    return ["seconds", *runs], rows


def runs(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        small, large = first_run(scratch, SMALL), first_run(scratch, LARGE)
        logs = scratch / f"logs-{LARGE}"
        plain = seconds(lambda: python("-m", "benchmarks.plain_spark", logs, scratch / "plain"))
        ingest = learntrace("ingest", logs, "--warehouse", scratch / "ingested")
        duckdb = seconds(lambda: python("-m", "benchmarks.plain_duckdb", logs, scratch / "duckdb"))
        write_log(scratch / "night", NIGHT_EVENTS, DAYS, 1)
        small_night, _ = night(scratch, SMALL)
        empty = sum(seconds(lambda: python("-m", "benchmarks.plain_spark")) for _ in range(2)) / 2
        large_night, jobs = night(scratch, LARGE)
        forget_se = learntrace("run", data / "forget_se" / "train.csv", "--warehouse", scratch / "forget_se")
    pairs = [
        ("a first `run` on 10M", large.seconds, "the plain script", plain),
        ("`ingest` alone on 10M", ingest.seconds, "the plain script", plain),
        ("the plain script's work in DuckDB", duckdb, "the plain script", plain),
        ("a night on 10M", large_night.seconds, "an empty Spark session", empty),
        ("a night on 10M", large_night.seconds, "the same on 1M", small_night.seconds),
        ("a first `run` on forget_se", forget_se.seconds, "an empty Spark session", empty),
    ]
    rows = [[ours, f"{time:.0f}", rival, f"{floor:.0f}", f"{time / floor:.2f}"] for ours, time, rival, floor in pairs]
    yield "ratios", (["", "seconds", "against", "seconds", "ratio"], rows)
    columns = {"first run, 1M": small, "first run, 10M": large, "night on 1M": small_night, "night on 10M": large_night}
    header, steps = steps_table(columns)
    yield "runs", (header, [*steps, ["Spark jobs, suites aside", "", "", "", jobs]])


def nights(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        yield "nights", nights_table(Path(name))


def largest(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        yield "largest", steps_table({f"first run, {LARGEST // MILLION}M": first_run(Path(name), LARGEST)})


def em(data: Path) -> Iterator[tuple[str, Table]]:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        first_run(scratch, LARGE)
        yield "iteration", iteration_table(Warehouse(str(scratch / str(LARGE))))


def convergence(data: Path) -> Iterator[tuple[str, Table]]:
    yield "iterations", iterations_table(data)


def kernels(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    yield "sparfa kernel", sparfa_table()
    with tempfile.TemporaryDirectory() as name:
        yield "skills kernel", skills_table(write_log(Path(name) / "logs", SMALL), Path(name))


if __name__ == "__main__":
    publish("performance.md", __doc__, runs, nights, largest, em, convergence, kernels)
