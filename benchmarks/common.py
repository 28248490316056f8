"""Timing and printing."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The quickest of a few runs, after one that warms up."""
    work()
    return min(seconds(work) for _ in range(repeats))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def write_section(name: str, text: str) -> None:
    """Replace what stands between a pair of `<!-- name -->` lines of the benchmark page."""
    page, marker = Path(__file__).parents[1] / "docs" / "benchmarks.md", f"<!-- {name} -->\n"
    before, _, after = page.read_text().split(marker)
    page.write_text(f"{before}{marker}{text}\n{marker}{after}")
