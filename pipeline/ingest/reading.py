"""Files to typed rows: choose each file's reader, read, and apply the catalog."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Config
from pipeline.ingest import catalog, clean, privacy
from pipeline.ingest.files import LogFile, find_files
from pipeline.ingest.readers import read_rows, reader_for
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.parquet import Parquet
from pipeline.ingest.records import Sample


@dataclass(frozen=True)
class Reading:
    readers: dict[Reader, list[LogFile]]
    catalog: pd.DataFrame
    parsed: DataFrame | None  # as `clean.parse` gives it; None if every file is empty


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
    if not readers:
        return Reading(readers, items, None)
    rows, key = read_rows(spark, readers, config), privacy.pseudonym_key(config)
    return Reading(
        readers,
        items,
        catalog.with_skills(clean.parse(privacy.with_pseudonyms(rows, key) if key else rows, config), items),
    )
