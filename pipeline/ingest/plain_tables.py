"""Chosen columns of delimited files that are not logs, decoded and split as logs are."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StringType, StructField, StructType

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import distributing, values
from pipeline.ingest.arrays import column
from pipeline.ingest.planning import make_plan
from pipeline.ingest.readers.layouts import Cells, find_layout
from pipeline.ingest.readers.tables import TableReader, as_rows
from pipeline.ingest.sources.files import LogFile
from pipeline.ingest.sources.listing import find_files
from pipeline.ingest.sources.samples import Sample
from pipeline.ingest.sources.sheets import plain
from pipeline.ingest.spellings import Facts


@dataclass(frozen=True)
class Chosen(TableReader):
    name = "csv"

    wanted: tuple[tuple[str, str], ...] = ()  # each column's name among the rows, and in the file

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        # A name as it is written comes before one that is only like it.
        exact = {name: place for place, name in enumerate(cells.names)}
        return as_rows(
            cells, **{ours: cells.at(exact[name]) if name in exact else cells.named(name) for ours, name in self.wanted}
        )

    def settled(self, facts: Facts, everyones: Facts, file: LogFile, config: Config) -> Self:
        """Whole numbers are an order here, and not times."""
        return super().settled({fact for fact in facts if fact[0] not in ("zero", "serial")}, everyones, file, config)

    def mapping(self) -> Mapping[str, str]:
        return dict(self.wanted)


def read_columns(spark: SparkSession, path: str, needed: Sequence[str], dated: str, config: Config) -> DataFrame:
    """Those and any `course_id` as trimmed text, beside the `_problem` of a row that cannot be split.

    Dates in the `dated` column are respelled as ISO 8601.
    """
    wanted = {f"column {name}": name for name in [*needed, "course_id"] if name != dated} | {"timestamp": dated}
    plan = make_plan(spark, find_files(spark, [path]), partial(_choose, wanted, needed), config, {})
    if not plan.sources:
        raise InputError(f"{path} has no rows. Check the path.")
    found = {ours: name for source in plan.sources for ours, name in source.reader.mapping().items()}
    frame, fetched = distributing.text_rows(spark, plan.sources, plan.frames, config)

    def each_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            rows = fetched.rows(pa.Table.from_batches([batch]))
            rows = rows.filter(column(rows, "skip").is_null())
            chosen = {name: values.text(column(rows, ours)) for ours, name in found.items()}
            yield pa.record_batch(chosen | {"_problem": column(rows, "problem")})

    return frame.mapInArrow(
        each_partition, StructType([StructField(name, StringType()) for name in [*found.values(), "_problem"]])
    )


def require_columns(source: str, needed: Sequence[str], found: Collection[str]) -> None:
    if missing := [name for name in needed if name not in found]:
        raise InputError(f"{source} has no column '{missing[0]}'. It has {', '.join(found)}.")


def _choose(wanted: Mapping[str, str], needed: Sequence[str], sample: Sample, config: Config) -> Chosen | None:
    if sample.is_empty:
        return None
    layout = find_layout(sample, lambda names: 1 + len(set(map(plain, wanted.values())) & set(map(plain, names))))
    if not layout:
        raise InputError(f"{sample.file.name} has no header. Give it one with {', '.join(needed)}.")
    has = Chosen(layout).has
    require_columns(sample.file.name, [name for name in needed if not has(name)], layout.names)
    return Chosen(layout, tuple((ours, name) for ours, name in wanted.items() if has(name)))
