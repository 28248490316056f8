"""Timing and printing."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

Table = tuple[Sequence[str], Sequence[Sequence[object]]]


def seconds_in_turns(works: Sequence[Callable[[], object]], turns: int) -> list[float]:
    """The mean time of each, after a turn that warms up. A slow spell of the machine falls on all alike."""
    times = [list(map(seconds, works)) for _ in range(1 + turns)][1:]
    return [sum(own) / turns for own in zip(*times, strict=True)]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def publish(page: str, about: str | None, *parts: Callable[[Path], Iterable[tuple[str, Table]]]) -> None:
    """A benchmark's command: print each table, and with --write put it between its `<!-- name -->` lines."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", action="store_true", help=f"put the tables into docs/{page}")
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts], help="these parts alone")
    arguments, path = parser.parse_args(), Path(__file__).parents[1] / "docs" / page
    chosen = [part for part in parts if part.__name__ in (arguments.only or [part.__name__])]
    print(machine())
    for name, table in (found for part in chosen for found in part(arguments.folder)):
        print(f"\n{markdown(*table)}", flush=True)
        if arguments.write:
            before, _, after = path.read_text().split(marker := f"<!-- {name} -->\n")
            path.write_text(f"{before}{marker}{markdown(*table)}\n{marker}{after}")
