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
from pipeline.reading.memory import Known, Memory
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
    """What the choice goes by."""

    logs: Sequence[Location] = ()
    events: int = 0  # that are stored already
    warehouse: Warehouse | None = None  # that it publishes to
    published: Snapshot = field(default_factory=dict)
    session: Any = None  # the caller's own
    reads_all: bool = False  # of the logs, even what the warehouse has read


@contextmanager
def engine_for(job: Workload, config: Config) -> Iterator[Engine]:
    reason = reason_for_spark(job, config)
    progress.journal().engine = "spark" if reason else "local"
    if reason:
        log.info("Using Spark, because %s", reason)
        with _spark(job, config, reason) as engine:
            yield engine
    else:
        why = "it was asked for" if config.engine == "local" else "the logs are small and on this machine"
        log.info("Using the local engine, because %s", why)
        yield LocalEngine()


def reason_for_spark(job: Workload, config: Config) -> str | None:
    if config.engine != "auto":
        return "it was asked for" if config.engine == "spark" else None
    return _from_setup(job, config) or _from_suites(job, config) or _from_logs(job, config)


def _from_setup(job: Workload, config: Config) -> str | None:
    if variable := next(filter(os.environ.get, SPARK_VARIABLES), None):
        return SPARK_VARIABLES[variable]
    if job.session is not None or _has_session():
        return "this program has a Spark session"
    if given := sorted(config.spark.model_fields_set):
        return f"spark.{given[0]} is set"
    return None


def _has_session() -> bool:
    if "pyspark.sql" not in sys.modules:
        return False
    from pipeline.engines.spark.session import has_session

    return has_session()


def _from_suites(job: Workload, config: Config) -> str | None:
    found = job.warehouse and written_for_spark(config.validation.suites)
    return f"{found}, which the local engine might judge otherwise" if found else None


def _from_logs(job: Workload, config: Config) -> str | None:
    sources = job.warehouse.read("sources", job.published["sources"]).to_pylist() if job.warehouse else []
    memory = Memory([] if job.reads_all else list(map(Known.of, sources)))
    try:
        files = _new_data(job, _Probe().find(job.logs), memory, config)
        _Probe().find(_catalogs(job, config))
    except NeedsSpark as need:
        return need.reason
    # Not their sum, since a file that has grown, moved or been backfilled is in both.
    events = max(job.events, estimated_rows(files, config))
    if events > MOST_LOCAL_EVENTS:
        return f"the logs come to about {events:,} events, and the local engine takes up to {MOST_LOCAL_EVENTS:,}"
    return None


def _catalogs(job: Workload, config: Config) -> list[str]:
    return [config.input.catalog] if job.logs and config.input.catalog else []


class _Probe(Access):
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


def _new_data(job: Workload, files: Sequence[LogFile], memory: Memory, config: Config) -> list[LogFile]:
    """The files that the warehouse has not read as they are now. Of a Delta table, they are its changed ones."""
    if job.warehouse:
        files = [file for file in files if not job.warehouse.holds(file.name)]
    found = []
    for file in (file for file in files if not memory.has_read(file)):
        changes = rereading.changes(file, config, memory, in_part=False) if file.kind == "delta" else None
        found += changes.added + changes.removed if changes else [file]
    return _readable(found)


@contextmanager
def _spark(job: Workload, config: Config, reason: str) -> Iterator[Engine]:
    from pipeline.engines.spark.engine import SparkEngine
    from pipeline.engines.spark.session import borrowed
    from pipeline.engines.spark.stores import reach

    with ExitStack() as loan:
        if job.warehouse:
            # The import takes seconds, which pass while Spark starts.
            Thread(target=suites.great_expectations).start()
        with progress.step("start_spark"):
            try:
                spark = loan.enter_context(borrowed(job.session, config.spark, for_a_night=bool(job.events)))
            except NoJava as error:
                raise LearntraceError(f"Spark was chosen because {reason}. {error}{_other_way(job, config)}") from None
            if job.warehouse:
                reach(spark, job.warehouse.uri)
        yield SparkEngine(spark)


def _other_way(job: Workload, config: Config) -> str:
    try:
        _Probe().find([*job.logs, *_catalogs(job, config)])
        caveat = ", once you have read docs/validation.md" if _from_suites(job, config) else ""
    except InputError:
        return ""
    return f" Or do without Spark, by --set engine=local{caveat}."
