"""The requests that a first run and a night make of S3, counted by a server on loopback. It needs `make s3-jars`."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import commands, s3_server
from benchmarks.common import Table, publish
from pipeline.config import Config
from pipeline.evaluation.simulation import designs, simulate

KINDS = ["GET", "HEAD", "LIST", "PUT", "POST"]
LEARNERS, DAYS = 300, 30


def tables(_: Path) -> Iterator[tuple[str, Table]]:
    rng = np.random.default_rng(0)
    log = simulate(designs.course(LEARNERS, DAYS, rng), Config(), rng).log
    is_history = log.timestamp < log.timestamp.max().normalize() - np.timedelta64(1, "D")
    rows: list[list[str]] = []
    root = f"s3://{s3_server.BUCKET}"
    with s3_server.serving() as server:
        os.environ.update(server.variables)
        for name, events in [("a first run", log[is_history]), ("a night", log[~is_history])]:
            server.upload(f"logs/{len(rows)}.csv", events.to_csv(index=False).encode())
            before = server.requests()
            settings = [*server.flags, "--set=fit.max_iterations=3"]
            commands.learntrace("run", f"{root}/logs", "--warehouse", f"{root}/warehouse", *settings)
            made = server.requests() - before
            rows.append(
                [name, *(f"{count:,}" for count in [len(events), *(made[kind] for kind in KINDS), made.total()])]
            )
    yield "requests", (["", "events", *KINDS, "all"], rows)


if __name__ == "__main__":
    publish("clusters.md", __doc__, tables)
