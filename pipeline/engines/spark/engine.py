"""The engine for clusters, object stores, catalogs and anything large."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Config
from pipeline.core.arrays import stacked
from pipeline.core.paths import literal
from pipeline.engines.base import Engine, Partitions, T
from pipeline.engines.spark import frames, reading, stores
from pipeline.engines.spark.frames import SPARK_ERRORS, cause_of
from pipeline.engines.spark.partitions import Tasks, task_count
from pipeline.errors import InputError, unreadable
from pipeline.reading.files import decoding, streams
from pipeline.reading.files.access import Location, Survey, examine
from pipeline.reading.files.log_file import FRAME, SPARK_ONLY_ENDINGS, TABLE_PREFIX, LogFile
from pipeline.reading.files.samples import SAMPLE_BYTES, SAMPLED_ROWS, FileSample
from pipeline.reading.files.streams import UNSCANNED, Scan
from pipeline.reading.plan import Source, estimated_bytes
from pipeline.reading.typing.spellings import Facts
from pipeline.warehouse.validation.suites import Staged

# Up to these sizes, the driver is done before a Spark job would have started.
DRIVER_SCAN_BYTES, DRIVER_SURVEY_BYTES = 2_000_000_000, 4_000_000
# A larger file in a store is not fetched for a sample. Spark reads its first lines, in a job of their own.
MOST_FETCHED_BYTES = 64_000_000
FILES_A_JOB = 2000


class SparkEngine(Engine):
    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self._frames: dict[str, DataFrame] = {}  # by name, for the sources that Spark reads as tables

    def spread(self, values: Sequence[T]) -> Partitions[T]:
        return Tasks.of_values(self.spark, values, task_count(self.spark, len(values)))

    def records(self, sources: Sequence[Source]) -> Partitions[tuple[Source, pa.Table]]:
        return reading.read(self.spark, sources, self._frames)

    def batch(self, context: Any, staged: Staged, columns: Sequence[str]) -> Any:
        from pipeline.engines.spark import suites  # Great Expectations is slow to import.

        return suites.batch(self.spark, context, staged, columns)

    def elsewhere(self, location: Location) -> list[LogFile]:
        if not isinstance(location, str):
            name, frame = FRAME, location
        elif location.startswith(TABLE_PREFIX):
            name, frame = location, frames.of_catalog(self.spark, location)
        else:
            return stores.files_at(self.spark, location)
        file = frames.as_file(name, frame)
        self._frames[file.name] = frame
        return [file]

    def narrowed(self, file: LogFile, before: LogFile | None, config: Config) -> LogFile:
        if (name := config.input.new_rows_column) and file.uri.startswith(TABLE_PREFIX):
            file, self._frames[file.name] = frames.new_rows(file, self._frames[file.name], name, before)
        return file

    def content(self, file: LogFile) -> bytes | None:
        if file.path:
            return None
        return bytes(reading.load(self.spark, "binaryFile", [file]).select("content").collect()[0][0])

    def samples(self, files: Sequence[LogFile], config: Config) -> Iterator[tuple[FileSample, Scan]]:
        is_little = sum(estimated_bytes(file) for file in files if file.path) <= DRIVER_SCAN_BYTES
        for_tasks = []
        for file in files:
            if file.path and is_little:
                yield examine(file, None, config)
            elif file.name in self._frames:
                yield self._first_rows(file), UNSCANNED
            elif file.path or (file.size <= MOST_FETCHED_BYTES and not file.uri.endswith(SPARK_ONLY_ENDINGS)):
                for_tasks.append(file)
            elif (sample := self._first_lines(file, config)).content.startswith(streams.PARQUET):
                self._frames[file.name] = reading.load(self.spark, "parquet", [file])
                yield self._first_rows(file), UNSCANNED
            elif sample.content.startswith(decoding.GZIP) and file.size <= config.limits.whole_file_bytes:
                for_tasks.append(file)
            else:
                yield sample, UNSCANNED
        for start in range(0, len(for_tasks), FILES_A_JOB):
            fetched = reading.opened(self.spark, [(file, file) for file in for_tasks[start : start + FILES_A_JOB]])
            yield from fetched.map(lambda one: examine(*one, config)).collect()

    def surveyed(
        self, sources: Sequence[Source], survey: Survey, *, quoted_only: bool = False
    ) -> list[tuple[str, Facts]]:
        files = [source.file for source in sources]
        if all(file.path for file in files) and sum(map(estimated_bytes, files)) <= DRIVER_SURVEY_BYTES:
            return super().surveyed(sources, survey)
        records = reading.read(self.spark, sources, self._frames, quoted_only=quoted_only)
        return records.map(lambda one: survey(*one)).collect()

    def _first_rows(self, file: LogFile) -> FileSample:
        frame = self._frames[file.name]
        batches = Tasks.of_rows(frame.limit(SAMPLED_ROWS)).collect()
        rows = stacked(batches or [pa.table({name: pa.nulls(0) for name in frame.columns})])
        return FileSample(file, is_whole=len(rows) < SAMPLED_ROWS, table=rows, is_frame=True)

    def _first_lines(self, file: LogFile, config: Config) -> FileSample:
        try:
            text = self.spark.read.option("lineSep", "\n").text(literal(file.uri), recursiveFileLookup=True)
            lines = text.selectExpr(f"substring(CAST(value AS binary), 1, {SAMPLE_BYTES})").head(SAMPLED_ROWS)
        except SPARK_ERRORS as error:
            raise InputError(unreadable(file.name, cause_of(error))) from error
        content = b"".join(bytes(line) + b"\n" for (line,) in lines)
        is_whole = len(lines) < SAMPLED_ROWS and len(content) <= SAMPLE_BYTES
        return FileSample(file, content[:SAMPLE_BYTES], is_whole, config.input.encoding)
