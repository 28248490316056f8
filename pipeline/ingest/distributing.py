"""Readers on Spark. It uses only what Spark 3.5 and Spark Connect have.

A frame here has a `source` and one of: a `line` of text, a struct of typed cells, or a `packed` batch of rows.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil
from typing import Any, TypeVar
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.failures import refusal_in
from pipeline.ingest.arrays import column, holds, pack, places, stacked, unpack
from pipeline.ingest.plan import TASK_BYTES, Route, Source, by_format, weight
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.sources import records
from pipeline.ingest.sources.files import LogFile, source_name
from pipeline.ingest.sources.frames import SPARK_ERRORS, quoted
from pipeline.ingest.sources.streams import ROWS_A_BATCH
from pipeline.paths import literal

PACKED = pa.schema({"part": pa.int32(), "packed": pa.binary()})
PACKED_DDL = "part int, packed binary"
FILES_A_TASK = 500
# Spark's increasing ids keep the row's number within its partition in these bits.
ROW_BITS = 33

Packed = tuple[int, bytes]  # a part's number, and its content
Work = Callable[[Source, pa.Table], Iterable[Packed]]
Task = TypeVar("Task")


@dataclass(frozen=True)
class Fetched:
    """The sources that Spark itself reads, by the name in each row."""

    sources: Mapping[str, Source]
    config: Config

    @classmethod
    def of(cls, sources: Sequence[Source], config: Config) -> "Fetched":
        return cls(
            {source.file.name: source for source in sources if source.route in (Route.LINES, Route.FRAME)}, config
        )

    def frames(self, spark: SparkSession, frames: Mapping[str, DataFrame]) -> list[DataFrame]:
        found, numbered = [], F.monotonically_increasing_id().alias("row")
        if files := [source.file for source in self.sources.values() if source.route == Route.LINES]:
            where = ["_metadata.file_path AS source", "_metadata.file_block_start AS block"]
            found.append(
                load(spark, "text", files).select(
                    *map(F.expr, where), numbered, F.col("value").cast("binary").alias("line")
                )
            )
        for name, source in self.sources.items():
            if source.route == Route.FRAME:
                cells = F.struct(*map(quoted, source.columns)).alias(self._cells(name))
                found.append(
                    frames[name].select(
                        F.lit(quote(name)).alias("source"),
                        F.spark_partition_id().cast("long").alias("block"),
                        numbered,
                        cells,
                    )
                )
        return found

    def batches(self, rows: pa.Table) -> Iterator[tuple[Source, pa.Table]]:
        """The records of each source among these rows."""
        if "source" not in rows.column_names:
            return
        runs = pc.run_end_encode(column(rows, "source"))
        ends = runs.run_ends.to_pylist()
        for url, start, end in zip(runs.values.to_pylist(), [0, *ends], ends, strict=False):
            if url is not None:
                source = self.sources[source_name(url)]
                yield source, self._records(source, rows[start:end])

    def rows(self, rows: pa.Table) -> pa.Table:
        """Any batch of `text_rows`, as rows of text."""
        read = [source.rows(batch, self.config) for source, batch in self.batches(rows)]
        packed = rows["packed"].drop_null() if "packed" in rows.column_names else []
        return stacked([pa.table({}), *read, *map(unpack, packed)])

    def _records(self, source: Source, rows: pa.Table) -> pa.Table:
        place = places(rows["block"].to_numpy(), rows["row"].to_numpy() % 2**ROW_BITS)
        if source.route == Route.FRAME:
            return pa.table({"place": place, "cells": rows[self._cells(source.file.name)]})
        lines = rows["line"].cast(pa.binary()).combine_chunks()
        return records.of_lines(lines, place, self.config.limits.line_bytes, self.config.input.encoding)

    def _cells(self, name: str) -> str:
        return f"cells_{list(self.sources).index(name)}"


def text_rows(
    spark: SparkSession, sources: Sequence[Source], frames: Mapping[str, DataFrame], config: Config
) -> tuple[DataFrame, Fetched]:
    """A frame, and what turns its batches into rows of text. For plain files, the frame is only their lines."""
    groups = by_format(sources)
    alone = groups.pop(None, [])
    fetched = Fetched.of(alone, config)
    parts = fetched.frames(spark, frames)
    parts += _streamed(spark, alone, lambda source, batch: [(0, pack(source.rows(batch, config)))], config)
    parts += [_combined(spark, reader, group, config) for reader, group in groups.items() if reader]
    return _union(parts), fetched


def on_records(
    spark: SparkSession,
    sources: Sequence[Source],
    frames: Mapping[str, DataFrame],
    work: Work,
    config: Config,
    *,
    quoted_only: bool = False,
) -> DataFrame:
    """What `work` makes of each batch of records. With `quoted_only`, lines that have no quote may be left out."""
    fetched = Fetched.of(sources, config)

    def each_batch(batch: pa.Table) -> Iterator[Packed]:
        return (made for source, found in fetched.batches(batch) for made in work(source, found))

    read = fetched.frames(spark, frames)
    read = [frame.where(F.col("line").cast("string").contains('"')) for frame in read] if quoted_only else read
    return _union([*(_mapped(frame, each_batch) for frame in read), *_streamed(spark, sources, work, config)])


def on_files(
    spark: SparkSession, tasks: Sequence[tuple[LogFile, Task]], work: Callable[[Task, bytes | None], Iterable[Packed]]
) -> list[DataFrame]:
    """`work` opens a file on this machine's disks by itself. Spark fetches the content of any other for it."""
    groups: list[list[Task]] = []
    elsewhere: dict[str, tuple[LogFile, Task]] = {}
    size = TASK_BYTES
    for file, task in tasks:
        if not file.path:
            elsewhere[file.name] = file, task
            continue
        if size >= TASK_BYTES:
            groups.append([])
            size = 0
        groups[-1].append(task)
        size += max(weight(file), TASK_BYTES // FILES_A_TASK)

    def each_group(batch: pa.Table) -> Iterator[Packed]:
        return (made for number in batch["id"].to_pylist() for task in groups[number] for made in work(task, None))

    def each_content(batch: pa.Table) -> Iterator[Packed]:
        for url, content in zip(batch["url"].to_pylist(), batch["content"], strict=True):
            yield from work(elsewhere[source_name(url)][1], content.as_py())

    frames = [_mapped(spark.range(len(groups), numPartitions=len(groups)), each_group)] if groups else []
    if elsewhere:
        contents = load(spark, "binaryFile", [file for file, _ in elsewhere.values()])
        frames.append(_mapped(contents.selectExpr("_metadata.file_path AS url", "content"), each_content))
    return frames


def collected(frames: Sequence[DataFrame]) -> list[Any]:
    """The pickles that tasks made, in one job. A task's refusal is raised as it was."""
    try:
        return [pickle.loads(row.packed) for row in _union(frames).collect()] if frames else []
    except SPARK_ERRORS as error:
        if refusal := refusal_in(error):
            raise refusal from None
        raise


def first_rows(frame: DataFrame, count: int) -> pa.Table:
    """With the columns' own types, even if there is no row."""
    start = _mapped(frame.limit(count), lambda batch: [(0, pickle.dumps(batch))])
    return stacked(collected([start]) or [pa.table({name: pa.nulls(0) for name in frame.columns})])


def load(spark: SparkSession, kind: str, files: Sequence[LogFile]) -> DataFrame:
    # Without the option, Spark would make columns of folders named key=value.
    return spark.read.format(kind).load([literal(file.uri) for file in files], recursiveFileLookup=True)


def _streamed(spark: SparkSession, sources: Sequence[Source], work: Work, config: Config) -> list[DataFrame]:
    def each_task(task: tuple[Source, int], content: bytes | None) -> Iterator[Packed]:
        source, number = task
        return (
            made
            for batch in source.batches(config, content, number if content is None else None)
            for made in work(source, batch)
        )

    streamed = [source for source in sources if source.route not in (Route.LINES, Route.FRAME)]
    return on_files(
        spark, [(source.file, (source, number)) for source in streamed for number in range(source.tasks)], each_task
    )


def _combined(spark: SparkSession, reader: type[Reader], sources: Sequence[Source], config: Config) -> DataFrame:
    """One shuffle brings together the rows that complete each other."""
    count, meeting = ceil(sum(weight(source.file) for source in sources) / TASK_BYTES), str(reader.meeting)

    def deal(source: Source, batch: pa.Table) -> Iterator[Packed]:
        rows = source.rows(batch, config)
        keys = column(rows, meeting)
        hashes = pd.util.hash_array(keys.fill_null("").to_numpy(zero_copy_only=False)) % count
        parts = np.where(holds(keys.is_valid()), hashes.astype(int), np.arange(len(rows)) % count)
        return ((int(part), pack(rows.filter(parts == part))) for part in np.unique(parts))

    def combine(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if arrived := [unpack(packed) for batch in batches for packed in batch["packed"]]:
            rows = reader.combined(stacked(arrived))
            for start in range(0, len(rows), ROWS_A_BATCH):
                yield _as_batch((0, pack(rows[start : start + ROWS_A_BATCH])))

    return on_records(spark, sources, {}, deal, config).repartition(count, "part").mapInArrow(combine, PACKED_DDL)


def _mapped(frame: DataFrame, each_batch: Callable[[pa.Table], Iterable[Packed]]) -> DataFrame:
    def each_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (_as_batch(made) for batch in batches for made in each_batch(pa.Table.from_batches([batch])))

    return frame.mapInArrow(each_partition, PACKED_DDL)


def _as_batch(made: Packed) -> pa.RecordBatch:
    return pa.record_batch([[made[0]], [made[1]]], schema=PACKED)


def _union(frames: Sequence[DataFrame]) -> DataFrame:
    return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), frames)
