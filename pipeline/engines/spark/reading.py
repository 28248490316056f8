"""Records on Spark, by whichever route each source takes. It uses only what Spark 3.5 and Spark Connect have."""

from collections.abc import Iterator, Mapping, Sequence
from math import ceil

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.core.arrays import column, places
from pipeline.core.paths import literal
from pipeline.engines.base import Partitions, T, united
from pipeline.engines.spark.frames import quoted
from pipeline.engines.spark.partitions import Tasks
from pipeline.reading.files import records
from pipeline.reading.files.log_file import LogFile, source_name
from pipeline.reading.plan import TASK_BYTES, Route, Source, estimated_bytes

FILES_A_TASK = 500
# Spark's increasing ids keep the row's number within its partition in these bits.
ROW_BITS = 33
# What Spark gives each task of a file by default: 128 MB.
SPARK_SPLIT_BYTES = 2**27

Records = tuple[Source, pa.Table]


def read(
    spark: SparkSession, sources: Sequence[Source], frames: Mapping[str, DataFrame], *, quoted_only: bool = False
) -> Partitions[Records]:
    """Read the sources' records in batches. With `quoted_only`, lines that have no quote may be left out."""
    lines = {source.file.name: source for source in sources if source.route == Route.LINES}
    parts = [_lines(spark, lines, quoted_only)] if lines else []
    parts += [_cells(source, frames[source.file.name]) for source in sources if source.route == Route.FRAME]
    streamed = [source for source in sources if source.route not in (Route.LINES, Route.FRAME)]
    if pieces := [(source.file, (source, number)) for source in streamed for number in range(source.tasks)]:
        parts.append(opened(spark, pieces).flat_map(_streamed))
    return united(parts)


def opened(spark: SparkSession, pieces: Sequence[tuple[LogFile, T]]) -> Partitions[tuple[T, bytes | None]]:
    """Each piece with its file's content, or with None where a task can open the file on this machine's disks."""
    groups: list[list[T]] = []
    elsewhere: dict[str, tuple[LogFile, T]] = {}
    size = TASK_BYTES
    for file, piece in pieces:
        if not file.path:
            elsewhere[file.name] = file, piece
            continue
        if size >= TASK_BYTES:
            groups.append([])
            size = 0
        groups[-1].append(piece)
        size += max(estimated_bytes(file), TASK_BYTES // FILES_A_TASK)

    def with_contents(batch: pa.Table) -> Iterator[tuple[T, bytes | None]]:
        for url, content in zip(batch["url"].to_pylist(), batch["content"], strict=True):
            yield elsewhere[source_name(url)][1], content.as_py()

    parts: list[Partitions[tuple[T, bytes | None]]] = []
    if groups:
        parts.append(Tasks.of_values(spark, groups, len(groups)).flat_map(lambda own: [(one, None) for one in own]))
    if files := [file for file, _ in elsewhere.values()]:
        contents = load(spark, "binaryFile", files).selectExpr("_metadata.file_path AS url", "content")
        parts.append(Tasks.of_rows(contents, _task_count(files)).flat_map(with_contents))
    return united(parts)


def load(spark: SparkSession, kind: str, files: Sequence[LogFile]) -> DataFrame:
    # Without the option, Spark would make columns of folders named key=value.
    return spark.read.format(kind).load([literal(file.uri) for file in files], recursiveFileLookup=True)


def _lines(spark: SparkSession, sources: Mapping[str, Source], quoted_only: bool) -> Partitions[Records]:
    def by_source(batch: pa.Table) -> Iterator[Records]:
        runs = pc.run_end_encode(column(batch, "source"))
        ends = runs.run_ends.to_pylist()
        for url, start, end in zip(runs.values.to_pylist(), [0, *ends], ends, strict=False):
            source, rows = sources[source_name(url)], batch[start:end]
            lines = rows["line"].cast(pa.binary()).combine_chunks()
            most_bytes, encoding = source.config.limits.line_bytes, source.config.input.encoding
            yield source, records.of_lines(lines, _places(rows), most_bytes, encoding)

    files = [source.file for source in sources.values()]
    lines = load(spark, "text", files).selectExpr(
        "_metadata.file_path AS source",
        "_metadata.file_block_start AS block",
        "monotonically_increasing_id() AS row",
        "CAST(value AS binary) AS line",
    )
    lines = lines.where(F.col("line").cast("string").contains('"')) if quoted_only else lines
    return Tasks.of_rows(lines, _task_count(files)).flat_map(by_source)


def _cells(source: Source, frame: DataFrame) -> Partitions[Records]:
    rows = frame.select(
        F.spark_partition_id().cast("long").alias("block"),
        F.monotonically_increasing_id().alias("row"),
        F.struct(*map(quoted, source.columns)).alias("cells"),
    )
    return Tasks.of_rows(rows).map(lambda batch: (source, pa.table({"place": _places(batch), "cells": batch["cells"]})))


def _streamed(fetched: tuple[tuple[Source, int], bytes | None]) -> Iterator[Records]:
    (source, number), content = fetched
    return ((source, batch) for batch in source.batches(content, number if content is None else None))


def _places(rows: pa.Table) -> pa.Array:
    return places(rows["block"].to_numpy(), rows["row"].to_numpy() % 2**ROW_BITS)


def _task_count(files: Sequence[LogFile]) -> int:
    """About how many tasks Spark reads these files with."""
    return ceil(sum(file.size for file in files) / SPARK_SPLIT_BYTES)
