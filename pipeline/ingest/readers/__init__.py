"""One module a format. A new format is one more entry in `_IN_ORDER`."""

from collections.abc import Mapping, Sequence
from functools import reduce

from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import times
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.assistments import Assistments
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.caliper import Caliper
from pipeline.ingest.readers.datashop import DataShop
from pipeline.ingest.readers.delimited import Delimited
from pipeline.ingest.readers.json_lines import JsonLines
from pipeline.ingest.readers.openedx import OpenEdx
from pipeline.ingest.readers.parquet import Parquet
from pipeline.ingest.readers.riiid import Riiid
from pipeline.ingest.readers.xapi import Xapi
from pipeline.ingest.records import Sample

# The first to recognize a file reads it.
_IN_ORDER: list[type[Reader]] = [Parquet, Xapi, Caliper, OpenEdx, JsonLines, DataShop, Assistments, Riiid, Delimited]
READERS = {reader.name: reader for reader in _IN_ORDER}


def reader_for(sample: Sample, config: Config) -> Reader:
    if name := config.input.format:
        if name not in READERS:
            raise InputError(f"There is no format '{name}'. Choose from {', '.join(READERS)}.")
        return READERS[name].for_file(sample, config)
    for reader in READERS.values():
        if reader.recognizes(sample):
            return reader.for_file(sample, config)
    raise InputError(f"{sample.file.name} is in none of the formats {', '.join(READERS)}. Move it out of the logs.")


def read_rows(spark: SparkSession, groups: Mapping[Reader, Sequence[LogFile]], config: Config) -> DataFrame:
    """Every record of the files, as `base.as_rows` gives it."""
    plain, spelled = (
        [reader.read(spark, files, config) for reader, files in groups.items() if reader.plain_times == is_plain]
        for is_plain in (True, False)
    )
    if spelled:
        plain.append(times.respelled(reduce(DataFrame.unionByName, spelled), config.input))
    return reduce(DataFrame.unionByName, plain)
