"""Files to typed rows: choose each file's reader, read, and apply the catalog."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.config import Config
from pipeline.ingest import catalog, parsing, privacy
from pipeline.ingest.arrays import column, each_distinct, with_columns
from pipeline.ingest.files import LogFile, find_files, source_name
from pipeline.ingest.readers import read_rows, reader_for
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.parquet import Parquet
from pipeline.ingest.records import Sample

Parse = Callable[[pa.Table], pa.Table]


@dataclass(frozen=True)
class Reading:
    readers: dict[Reader, list[LogFile]]
    catalog: pd.DataFrame
    rows: DataFrame | None  # only `parse` knows their columns; None if every file is empty
    parse: Parse  # any batch of `rows` to `parsing.PARSED`, with pseudonyms and the catalog's tags
    warnings: list[str] = field(default_factory=list)

    @property
    def parsed(self) -> DataFrame | None:
        return None if self.rows is None else mapped(self.rows, self.parse)


def mapped(rows: DataFrame, parse: Parse) -> DataFrame:
    def each_batch(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from parse(pa.Table.from_batches([batch])).to_batches()

    return rows.mapInArrow(each_batch, from_arrow_schema(parsing.PARSED))


def read_files(
    spark: SparkSession, files: Sequence[LogFile], config: Config, known_items: pd.DataFrame | None = None
) -> Reading:
    """`known_items` is the catalog so far, which tonight's catalog files add to."""
    catalogs = find_files(spark, [config.input.catalog]) if config.input.catalog else []
    readers: dict[Reader, list[LogFile]] = defaultdict(list)
    for file in (file for file in files if file not in catalogs):
        sample = Sample.of(spark, file, config)
        if catalog.is_riiid_catalog(sample):
            catalogs.append(file)
        elif Parquet.recognizes(sample) or sample.text.strip():
            readers[reader_for(sample, config)].append(file)
    items = pd.concat([known_items, catalog.read_catalog(spark, catalogs, config)]).drop_duplicates(
        catalog.KEY, keep="last"
    )
    parse = partial(_parse, config, privacy.pseudonym_key(config), parsing.catalog_tags(items))
    return Reading(readers, items, read_rows(spark, readers, config) if readers else None, parse)


def _parse(config: Config, key: bytes | None, tags: pa.Table, rows: pa.Table) -> pa.Table:
    rows = with_columns(rows, source=each_distinct(column(rows, "source"), source_name, pa.string()))
    return parsing.with_tags(parsing.parse(privacy.with_pseudonyms(rows, key) if key else rows, config), tags)
