"""Speed and memory: `python -m benchmarks.scale DATA`. It takes over an hour, and about 50 GB of temporary disk."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import mean

import pandas as pd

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
NIGHT_EVENTS, PUPILS = 20_000, 25
# Rivals take turns, so that a slow spell of the machine falls on all alike.
TURNS = 4
RATIOS = ["", "seconds", "against", "seconds", "ratio", "turn by turn"]
TAKEOVER_SIZES = [10_000, 100_000, 300_000, MILLION, 3 * MILLION]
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


def first_run(scratch: Path, events: int, command: str = "run", engine: str = "spark") -> Measured:
    logs, warehouse = scratch / f"logs-{events}", scratch / str(events)
    if not logs.exists():
        write_log(logs, events)
    shutil.rmtree(warehouse, ignore_errors=True)
    return learntrace(command, logs, "--warehouse", warehouse, ITERATIONS, f"--set=engine={engine}")


def night(scratch: Path, events: int, *settings: str, engine: str = "spark") -> Measured:
    """On a copy of the warehouse, which stays as `after`."""
    shutil.rmtree(after := scratch / "after", ignore_errors=True)
    shutil.copytree(scratch / str(events), after, copy_function=os.link)
    return learntrace("run", scratch / "night", "--warehouse", after, *settings, f"--set=engine={engine}")


def night_costs(scratch: Path, events: int) -> dict[str, object]:
    """From a night of its own, since Spark's event log slows it."""
    (logs := scratch / f"jobs-{events}").mkdir()
    logged = {"enabled": "true", "dir": logs, "compress": "false"}
    settings = [f"--set=spark.settings.spark.eventLog.{name}={value}" for name, value in logged.items()]
    jobs = jobs_before(night(scratch, events, *settings).validated_from, logs)
    written = sum(file.stat().st_size for file in (scratch / "after").rglob("run-000002-*/*.parquet"))
    return {"Spark jobs, suites aside": jobs, "MB written": f"{written / 1e6:.0f}"}


def plain_script(scratch: Path, module: str) -> float:
    shutil.rmtree(out := scratch / module, ignore_errors=True)
    return seconds(lambda: python("-m", f"benchmarks.{module}", scratch / f"logs-{LARGE}", out))


def empty_session() -> float:
    return seconds(lambda: python("-m", "benchmarks.plain_spark"))


def steps_table(columns: dict[str, Sequence[Measured]]) -> Table:
    """The mean times of each column's runs, and their highest peaks."""

    def row(name: str, cell: Callable[[Sequence[Measured]], str]) -> list[str]:
        return [name, *map(cell, columns.values())]

    rows = [[step, *(f"{mean(run.steps[step] for run in runs):.0f}" for runs in columns.values())] for step in STEPS]
    rows += [
        row("the whole process", lambda runs: f"{mean(_seconds(runs)):.0f}"),
        row("Python driver's peak, GB", lambda runs: f"{max(run.driver_bytes for run in runs) / 1e9:.2f}"),
        row("all processes' peak, GB", lambda runs: f"{max(run.all_bytes for run in runs) / 1e9:.1f}"),
    ]
    return ["seconds", *columns], rows


def runs(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_log(scratch / "night", NIGHT_EVENTS, DAYS, 1)
        smaller = first_run(scratch, SMALL)
        loads = [
            (first_run(scratch, LARGE, "ingest"), plain_script(scratch, "plain_spark"), first_run(scratch, LARGE))
            for _ in range(TURNS)
        ]
        duckdb = plain_script(scratch, "plain_duckdb")
        evenings = [(night(scratch, SMALL), empty_session(), night(scratch, LARGE)) for _ in range(TURNS)]
        costs = [night_costs(scratch, events) for events in (SMALL, LARGE)]
    ingests, plains, larges = zip(*loads, strict=True)
    small_nights, empties, large_nights = zip(*evenings, strict=True)
    pairs = [
        ("a first `run` on 10M", _seconds(larges), "the plain script", plains),
        ("`ingest` alone on 10M", _seconds(ingests), "the plain script", plains),
        ("a night on 10M", _seconds(large_nights), "an empty Spark session", empties),
        ("a night on 10M", _seconds(large_nights), "the same on 1M", _seconds(small_nights)),
        ("the plain script's work in DuckDB", [duckdb], "the plain script", plains[-1:]),
    ]
    yield "ratios", (RATIOS, [_compared(*pair) for pair in pairs])
    header, steps = steps_table(
        {
            "first run, 1M": [smaller],
            "first run, 10M": larges,
            "night on 1M": small_nights,
            "night on 10M": large_nights,
        }
    )
    yield "runs", (header, [*steps, *([name, "", "", *(cost[name] for cost in costs)] for name in costs[0])])


def new_quiz(data: Path) -> Iterator[tuple[str, Table]]:
    """The usual night, in which a class also takes a new quiz: learnt at once, and with the model held."""
    compile_kernels(data)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_log(scratch / "night", NIGHT_EVENTS, DAYS, 1)
        usual = pd.concat(map(pd.read_csv, sorted((scratch / "night").glob("*.csv")))).query("kind == 'answer'")
        quiz = usual[usual.learner_id.isin(usual.learner_id.unique()[:PUPILS])]
        quiz = quiz.assign(item_id="new" + quiz.groupby("learner_id").cumcount().astype(str), skills="skill0")
        quiz.to_csv(scratch / "night" / "quiz.csv", index=False)
        for events in (SMALL, LARGE):
            first_run(scratch, events)
            turns = [(night(scratch, events), night(scratch, events, "--no-refit")) for _ in range(TURNS)]
            learnt, held = map(_seconds, zip(*turns, strict=True))
            rows.append(_compared(f"with a new quiz, on {events // MILLION}M", learnt, "`--no-refit`", held))
    yield "new quiz", (RATIOS, rows)


def _seconds(runs: Sequence[Measured]) -> list[float]:
    return [run.seconds for run in runs]


def _compared(ours: str, times: Sequence[float], rival: str, floors: Sequence[float]) -> list[str]:
    turns = ", ".join(f"{time / floor:.2f}" for time, floor in zip(times, floors, strict=True))
    return [ours, f"{mean(times):.0f}", rival, f"{mean(floors):.0f}", f"{mean(times) / mean(floors):.2f}", turns]


def small(data: Path) -> Iterator[tuple[str, Table]]:
    """With default settings, and so on the local engine. The night is the log's last week."""
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        scratch, whole = Path(name), data / "forget_se" / "train.csv"
        log = pd.read_csv(whole, dtype=str)
        times = pd.to_datetime(log.timestamp)
        is_last = times > times.max() - pd.Timedelta(days=7)
        log[~is_last].to_csv(scratch / "term.csv", index=False)
        log[is_last].to_csv(scratch / "week.csv", index=False)
        learntrace("run", scratch / "term.csv", "--warehouse", scratch / "term")

        def turn(folder: Path) -> tuple[float, ...]:
            stored = shutil.copytree(scratch / "term", folder / "night")
            return (
                learntrace("run", whole, "--warehouse", folder / "local").seconds,
                learntrace("run", scratch / "week.csv", "--warehouse", stored).seconds,
                empty_session(),
                learntrace("run", whole, "--warehouse", folder / "spark", "--set=engine=spark").seconds,
            )

        firsts, evenings, empties, on_spark = zip(*(turn(scratch / str(n)) for n in range(TURNS)), strict=True)
    ours = {
        f"a first `run` on forget_se's {len(log):,} answers": firsts,
        f"a night of its last {is_last.sum():,}": evenings,
        "that first `run` on Spark": on_spark,
    }
    yield "small", (RATIOS, [_compared(name, own, "an empty Spark session", empties) for name, own in ours.items()])


def takeover(data: Path) -> Iterator[tuple[str, Table]]:
    """A first run and a night on each engine, as the log grows."""

    def cells(local: Measured, spark: Measured) -> list[str]:
        memory = f"{local.all_bytes / 1e9:.1f}, {spark.all_bytes / 1e9:.1f}"
        return [f"{local.seconds:.0f}, {spark.seconds:.0f}", f"{local.seconds / spark.seconds:.2f}", memory]

    compile_kernels(data)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_log(scratch / "night", NIGHT_EVENTS, DAYS, 1)
        for events in TAKEOVER_SIZES:
            firsts = [first_run(scratch, events, engine=engine) for engine in ("local", "spark")]
            evenings = [night(scratch, events, engine=engine) for engine in ("local", "spark")]
            rows.append([f"{events:,}", *cells(*firsts), *cells(*evenings)])
    yield "takeover", (["events", "first run: seconds", "ratio", "peak GB", "night: seconds", "ratio", "peak GB"], rows)


def nights(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        yield "nights", nights_table(Path(name))


def largest(data: Path) -> Iterator[tuple[str, Table]]:
    compile_kernels(data)
    with tempfile.TemporaryDirectory() as name:
        yield "largest", steps_table({f"first run, {LARGEST // MILLION}M": [first_run(Path(name), LARGEST)]})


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
    publish("performance.md", __doc__, small, takeover, runs, new_quiz, nights, largest, em, convergence, kernels)
