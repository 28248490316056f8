from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pandas as pd
import pyarrow as pa
from deltalake import DeltaTable

from pipeline.cleaning.outcomes import Outcomes
from pipeline.config import Config
from pipeline.engines.local import LocalEngine
from pipeline.warehouse.tables import TABLES
from pipeline.warehouse.validation.suites import Verdict
from pipeline.workflows.inspect import read_alone
from pipeline.workflows.steps import publishing

# Tests run many small queries, which finish before the optimizing compiler would pay for itself.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseParallelGC -XX:ReservedCodeCacheSize=512m"
QUICK_FIT = ["--set", "fit.max_iterations=3"]
PUBLIC = [name for name, table in TABLES.items() if not table.internal]
# What does not depend on how the log was cut into runs.
CURRENT = ["events", "sessions", "predictions", "learner_state", "questions", "resources"]
CURRENT += ["fluency", "episodes", "engagement", "weekly_engagement", "recommendations"]


class Outcome(NamedTuple):
    out: str
    err: str


class Ingested(NamedTuple):
    events: pd.DataFrame
    rejects: pd.DataFrame
    outcomes: Outcomes


def read_table(warehouse, name):
    """A published table as an outside reader sees it, sorted by its key."""
    rows = DeltaTable(Path(warehouse, name).as_uri()).to_pyarrow_dataset().to_table().to_pandas()
    return rows.sort_values(list(TABLES[name].key), ignore_index=True)


def assert_same_tables(left, right, names, ignore=()):
    for name in names:
        ours, theirs = (read_table(one, name).drop(columns=list(ignore), errors="ignore") for one in (left, right))
        pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-9, obj=name)


def stored_files(warehouse):
    return {
        path.relative_to(warehouse): path.stat().st_mtime_ns for path in Path(warehouse).rglob("*") if path.is_file()
    }


def ingest(engine, *paths, **settings):
    """Read, clean and sessionize without a warehouse, on that engine, or with None on the local one.

    In a setting's name, __ stands for a dot.
    """
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    config = Config().changed({"clean.max_reject_share": 1} | settings)
    paths = [str(path) if isinstance(path, Path) else path for path in paths]
    with ExitStack() as caches:
        _, cleaned = read_alone(engine or LocalEngine(), paths, config, caches)
        batches, outcomes = cleaned.batches.collect(), cleaned.outcomes
    events = pa.concat_tables(batch.events for batch in batches).to_pandas()
    rejects = pa.concat_tables(batch.rejects for batch in batches).to_pandas()
    assert outcomes.read == len(events) + outcomes.duplicates + outcomes.skipped.total() + len(rejects)
    return Ingested(events.sort_values(["learner_id", "course_id", "position"], ignore_index=True), rejects, outcomes)


@contextmanager
def without_suites():
    """They take longer than all the rest of a small night. The counts of rows are still checked."""

    def counted(staged, *_):
        for one in staged:
            rows = sum(file.rows for file in one.files)
            assert one.least_rows <= rows and (one.most_rows is None or rows <= one.most_rows), one
        return [Verdict(one.table, 1, [], None) for one in staged]

    with mock.patch.multiple(publishing, validate=counted, data_docs=lambda _: {}):
        yield


def write(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))
    return path
