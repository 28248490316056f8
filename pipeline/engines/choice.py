"""Which engine a command gets, and why."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from threading import Thread
from typing import Any

from pipeline.config import Config
from pipeline.core import progress
from pipeline.core.progress import log
from pipeline.engines.base import Engine
from pipeline.engines.local import LocalEngine
from pipeline.errors import InputError, LearntraceError, NoJava
from pipeline.reading import rereading
from pipeline.reading.files import listing
from pipeline.reading.files.access import Access, Location, NeedsSpark
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.memory import Memory, SourceRecord
from pipeline.reading.sizes import estimated_rows
from pipeline.warehouse.store import Snapshot, Warehouse
from pipeline.warehouse.validation import suites
from pipeline.warehouse.validation.portability import written_for_spark

MOST_LOCAL_EVENTS = 1_000_000  # docs/performance.md has the measurements behind it
SPARK_VARIABLES = {
    "PYSPARK_GATEWAY_PORT": "this was started by spark-submit",
    "SPARK_REMOTE": "$SPARK_REMOTE is set",
    "PYSPARK_SUBMIT_ARGS": "$PYSPARK_SUBMIT_ARGS is set",
}
# With any of these, a plain path that is not on this machine may be on a cluster's own file system.
CLUSTER_VARIABLES = ("HADOOP_CONF_DIR", "YARN_CONF_DIR", "SPARK_CONF_DIR", "SPARK_HOME")


@dataclass(frozen=True)
class Workload:
    """What a command has to do, as far as that decides its engine."""

    logs: Sequence[Location] = ()
    events: int = 0  # how many are stored already
    warehouse: Warehouse | None = None  # the one that it publishes to
    published: Snapshot = field(default_factory=dict)
    session: Any = None  # the caller's own Spark session
    reads_all: bool = False  # whether it reads even the logs that the warehouse has read


@contextmanager
def engine_for(workload: Workload, config: Config) -> Iterator[Engine]:
    reason = reason_for_spark(workload, config)
    progress.journal().engine = "spark" if reason else "local"
    if reason:
        log.info("Using Spark, because %s", reason)
        with _spark(workload, config, reason) as engine:
            yield engine
    else:
        why = "it was asked for" if config.engine == "local" else "the logs are small and on this machine"
        log.info("Using the local engine, because %s", why)
        yield LocalEngine()


def reason_for_spark(workload: Workload, config: Config) -> str | None:
    if config.engine != "auto":
        return "it was asked for" if config.engine == "spark" else None
    return _from_setup(workload, config) or _from_suites(workload, config) or _from_logs(workload, config)


def _from_setup(workload: Workload, config: Config) -> str | None:
    if variable := next(filter(os.environ.get, SPARK_VARIABLES), None):
        return SPARK_VARIABLES[variable]
    if workload.session is not None or _has_session():
        return "this program has a Spark session"
    if given := sorted(config.spark.model_fields_set):
        return f"spark.{given[0]} is set"
    return None


def _has_session() -> bool:
    if "pyspark.sql" not in sys.modules:
        return False
    from pipeline.engines.spark.session import has_session

    return has_session()


def _from_suites(workload: Workload, config: Config) -> str | None:
    found = workload.warehouse and written_for_spark(config.validation.suites)
    return f"{found}, which the local engine might judge otherwise" if found else None


def _from_logs(workload: Workload, config: Config) -> str | None:
    sources = (
        workload.warehouse.read("sources", workload.published["sources"]).to_pylist() if workload.warehouse else []
    )
    memory = Memory([] if workload.reads_all else list(map(SourceRecord.of, sources)))
    try:
        files = _new_data(workload, _LocalAccess().find(workload.logs), memory, config)
        _LocalAccess().find(_catalogs(workload, config))
    except NeedsSpark as need:
        return need.reason
    # Not their sum, since a file that has grown, moved or been backfilled is in both.
    events = max(workload.events, estimated_rows(files, config))
    if events > MOST_LOCAL_EVENTS:
        return f"the logs come to about {events:,} events, and the local engine takes up to {MOST_LOCAL_EVENTS:,}"
    return None


def _catalogs(workload: Workload, config: Config) -> list[str]:
    return [config.input.catalog] if workload.logs and config.input.catalog else []


class _LocalAccess(Access):
    """Finds what the local engine would, and raises `NeedsSpark` for what it could not read."""

    def find(self, locations: Sequence[Location]) -> list[LogFile]:
        return _readable(super().find(locations))

    def elsewhere(self, location: Location) -> list[LogFile]:
        is_plain = isinstance(location, str) and not listing.is_for_spark(location)
        if is_plain and any(map(os.environ.get, CLUSTER_VARIABLES)):
            raise NeedsSpark(f"{location}, which is not on this machine (check the path)")
        return super().elsewhere(location)


def _readable(files: list[LogFile]) -> list[LogFile]:
    if file := next((file for file in files if file.is_for_spark), None):
        raise NeedsSpark(file.name)
    return files


def _new_data(workload: Workload, files: Sequence[LogFile], memory: Memory, config: Config) -> list[LogFile]:
    """The files that the warehouse has not read as they are now. Of a Delta table, they are its changed ones."""
    if workload.warehouse:
        files = [file for file in files if not workload.warehouse.holds(file.name)]
    found = []
    for file in (file for file in files if not memory.has_read(file)):
        changes = rereading.changes(file, config, memory, in_part=False) if file.kind == "delta" else None
        found += changes.added + changes.removed if changes else [file]
    return _readable(found)


@contextmanager
def _spark(workload: Workload, config: Config, reason: str) -> Iterator[Engine]:
    from pipeline.engines.spark.engine import SparkEngine
    from pipeline.engines.spark.session import borrowed
    from pipeline.engines.spark.stores import reach

    with ExitStack() as stack:
        if workload.warehouse:
            # The import takes seconds, which pass while Spark starts.
            Thread(target=suites.great_expectations).start()
        with progress.step("start_spark"):
            try:
                spark = stack.enter_context(borrowed(workload.session, config.spark, for_a_night=bool(workload.events)))
            except NoJava as error:
                raise LearntraceError(
                    f"Spark was chosen because {reason}. {error}{_advice_without_spark(workload, config)}"
                ) from None
            if workload.warehouse:
                reach(spark, workload.warehouse.uri)
        yield SparkEngine(spark)


def _advice_without_spark(workload: Workload, config: Config) -> str:
    try:
        _LocalAccess().find([*workload.logs, *_catalogs(workload, config)])
        caveat = ", once you have read docs/validation.md" if _from_suites(workload, config) else ""
    except InputError:
        return ""
    return f" Or do without Spark, by --set engine=local{caveat}."
