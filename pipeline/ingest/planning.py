"""Making the plan: sample each file, choose its reader, and survey all of it where the sample leaves a doubt."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Config
from pipeline.errors import InputError, unreadable
from pipeline.ingest import distributing
from pipeline.ingest.plan import Route, Source, weight
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.tables import RUNS_ON, TableReader
from pipeline.ingest.sources import decoding, lakes, streams
from pipeline.ingest.sources.files import SPARK_ONLY_ENDINGS, LogFile
from pipeline.ingest.sources.frames import SPARK_ERRORS, cause_of, new_rows
from pipeline.ingest.sources.samples import SAMPLE_BYTES, SAMPLED_ROWS, Sample
from pipeline.ingest.sources.streams import Scan
from pipeline.ingest.spellings import Facts
from pipeline.paths import literal

# Up to these sizes, the driver is done before a Spark job would have started.
DRIVER_SCAN_BYTES, DRIVER_SURVEY_BYTES = 2_000_000_000, 4_000_000
# A larger file in a store is not fetched for a sample. Spark reads its first lines, in a job of their own.
MOST_FETCHED_BYTES = 64_000_000
FILES_A_JOB = 2000
UNSCANNED = Scan(has_quotes=True, has_huge_line=False)

Choose = Callable[[Sample, Config], Reader | None]


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    frames: dict[str, DataFrame]  # by name, for the sources that Spark reads as tables
    facts: Facts
    files: list[LogFile]  # as they should be remembered
    warnings: list[str] = field(default_factory=list)


def make_plan(
    spark: SparkSession | None, files: Sequence[LogFile], choose: Choose, config: Config, before: Mapping[str, LogFile]
) -> Plan:
    """`choose` gives no reader for a file that is not a log. Of tables, only what changed since `before` is read."""
    files = [
        new_rows(file, config.input.new_rows_column, before.get(file.name)) if file.kind == "table" else file
        for file in files
    ]
    owners, warnings = _data_files(files, before)
    frames = {file.name: file.frame for file in files if file.frame is not None}
    sources, facts = [], defaultdict[str, Facts](set)
    in_doubt, quoted = list[Source](), list[Source]()
    for sample, scan in _samples(spark, [replace(file, frame=None) for file, _, _ in owners.values()], frames, config):
        _, name, is_removed = owners[sample.file.name]
        if not (reader := choose(sample, config)):
            continue
        source = Source(name, sample.file, reader, _route(sample, scan, reader, frames, config), is_removed)
        sources.append(source)
        facts[name] |= (sampled := reader.survey(reader.sampled(sample, config), sample.file, config))
        if not sample.is_whole and reader.is_in_doubt(sampled):
            in_doubt.append(source)
        elif not sample.is_whole and scan.has_quotes and _could_join_lines(source, config):
            quoted.append(source)

    for name, found in _survey(spark, in_doubt, quoted, frames, config):
        facts[name] |= found
    everyones: Facts = set().union(*facts.values())
    settled = [_settled(source, facts[source.name], everyones, config) for source in sources]
    return Plan(settled, frames, everyones, [replace(file, frame=None) for file in files], warnings)


def whole_sample(spark: SparkSession | None, file: LogFile, size: int, config: Config) -> Sample:
    """Of up to `size` bytes. The caller checks that this is all of it."""
    if file.size > size or file.kind != "file":
        return Sample(file)
    content = None
    if spark and not file.path:
        content = bytes(distributing.load(spark, "binaryFile", [file]).select("content").collect()[0][0])
    with streams.opened(file, content) as stream:
        return Sample.of(stream, file, config.input.encoding, size)


def _data_files(
    files: Sequence[LogFile], before: Mapping[str, LogFile]
) -> tuple[dict[str, tuple[LogFile, str, bool]], list[str]]:
    """By name, each with the name of the source that it belongs to, and whether that has removed it."""
    owners, warnings = {}, []
    for file in files:
        if file.kind != "delta":
            owners[file.name] = file, file.name, False
            continue
        changes = lakes.changes(file, before.get(file.name))
        owners |= {data.name: (data, file.name, False) for data in changes.added}
        owners |= {data.name: (data, file.name, True) for data in changes.removed}
        warnings += changes.warnings
    return owners, warnings


def _samples(
    spark: SparkSession | None, files: Sequence[LogFile], frames: dict[str, DataFrame], config: Config
) -> Iterator[tuple[Sample, Scan]]:
    """A Parquet file that is too large to fetch is added to the `frames`."""
    is_little = sum(weight(file) for file in files if file.path) <= DRIVER_SCAN_BYTES
    for_tasks = []
    for file in files:
        if not spark or (file.path and is_little):
            yield _examine(file, None, config)
        elif file.name in frames:
            yield _of_frame(file, frames[file.name]), UNSCANNED
        elif file.path or (file.size <= MOST_FETCHED_BYTES and not file.uri.endswith(SPARK_ONLY_ENDINGS)):
            for_tasks.append(file)
        elif (sample := _first_lines(spark, file, config)).content.startswith(streams.PARQUET):
            frames[file.name] = distributing.load(spark, "parquet", [file])
            yield _of_frame(file, frames[file.name]), UNSCANNED
        elif sample.content.startswith(decoding.GZIP) and file.size <= config.limits.whole_file_bytes:
            for_tasks.append(file)
        else:
            yield sample, UNSCANNED
    for start in range(0, len(for_tasks), FILES_A_JOB) if spark else ():
        assert spark
        tasks = [(file, file) for file in for_tasks[start : start + FILES_A_JOB]]
        examined = distributing.on_files(
            spark, tasks, lambda file, content: [(0, pickle.dumps(_examine(file, content, config)))]
        )
        yield from distributing.collected(examined)


def _examine(file: LogFile, content: bytes | None, config: Config) -> tuple[Sample, Scan]:
    with streams.opened(file, content) as stream:
        sample = Sample.of(stream, file, config.input.encoding)
        stream.seek(0)
        return sample, streams.scan(stream) if sample.has_plain_lines and not sample.is_whole else UNSCANNED


def _of_frame(file: LogFile, frame: DataFrame) -> Sample:
    rows = distributing.first_rows(frame, SAMPLED_ROWS)
    return Sample(file, is_whole=len(rows) < SAMPLED_ROWS, table=rows)


def _first_lines(spark: SparkSession, file: LogFile, config: Config) -> Sample:
    try:
        text = spark.read.option("lineSep", "\n").text(literal(file.uri), recursiveFileLookup=True)
        lines = text.selectExpr(f"substring(CAST(value AS binary), 1, {SAMPLE_BYTES})").head(SAMPLED_ROWS)
    except SPARK_ERRORS as error:
        raise InputError(unreadable(file.name, cause_of(error))) from error
    content = b"".join(bytes(line) + b"\n" for (line,) in lines)
    return Sample(
        file, content[:SAMPLE_BYTES], len(lines) < SAMPLED_ROWS and len(content) <= SAMPLE_BYTES, config.input.encoding
    )


def _route(sample: Sample, scan: Scan, reader: Reader, frames: Mapping[str, DataFrame], config: Config) -> Route:
    if sample.table is not None:
        return Route.FRAME if sample.file.name in frames else Route.PARQUET
    if sample.has_plain_lines and not reader.is_one_document:
        return Route.STREAM if scan.has_huge_line else Route.LINES
    if sample.file.size > config.limits.whole_file_bytes:
        raise InputError(f"{sample.file.name} has to be read whole, and is {streams.TOO_LARGE}.")
    return Route.WHOLE


def _could_join_lines(source: Source, config: Config) -> bool:
    """One task has to read a file with line breaks in its fields, so a very large one keeps to its lines."""
    is_small = source.file.size <= config.limits.whole_file_bytes and not source.file.uri.endswith(SPARK_ONLY_ENDINGS)
    return source.route == Route.LINES and source.reader.has_quotes and is_small


def _survey(
    spark: SparkSession | None,
    in_doubt: Sequence[Source],
    quoted: Sequence[Source],
    frames: Mapping[str, DataFrame],
    config: Config,
) -> list[tuple[str, Facts]]:
    """Of the `quoted` sources, it only matters whether a field has a line break."""

    def all_facts(source: Source, batch: pa.Table) -> tuple[str, Facts]:
        return source.name, source.reader.survey(batch, source.file, config)

    def line_breaks(source: Source, batch: pa.Table) -> tuple[str, Facts]:
        return source.name, {RUNS_ON} if isinstance(source.reader, TableReader) and source.reader.runs_on(
            batch
        ) else set()

    everything, surveys = [*in_doubt, *quoted], [(in_doubt, all_facts), (quoted, line_breaks)]
    is_little = (
        all(source.file.path for source in everything)
        and sum(weight(one.file) for one in everything) <= DRIVER_SURVEY_BYTES
    )
    if is_little or not spark:
        return [
            survey(source, batch)
            for sources, survey in surveys
            for source in sources
            for batch in source.batches(config)
        ]
    return distributing.collected(
        [
            distributing.on_records(
                spark, sources, frames, partial(_pickled, survey), config, quoted_only=sources is quoted
            )
            for sources, survey in surveys
            if sources
        ]
    )


def _pickled(survey: Callable[[Source, pa.Table], object], source: Source, batch: pa.Table) -> list[tuple[int, bytes]]:
    return [(0, pickle.dumps(survey(source, batch)))]


def _settled(source: Source, facts: Facts, everyones: Facts, config: Config) -> Source:
    source = replace(source, reader=source.reader.settled(facts, everyones, source.file, config))
    return replace(source, route=Route.STREAM) if RUNS_ON in facts and _could_join_lines(source, config) else source
