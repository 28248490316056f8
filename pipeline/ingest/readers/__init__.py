"""One module a format. A new format is one more entry in `READERS`."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

from pyspark.sql import DataFrame, SparkSession

from pipeline.config import Input
from pipeline.errors import InputError
from pipeline.ingest.files import LogFile, head
from pipeline.ingest.readers.base import Reader, Sample
from pipeline.ingest.readers.delimited import Delimited
from pipeline.ingest.readers.json_lines import JsonLines
from pipeline.ingest.readers.parquet import Parquet

# The first to recognize a file reads it.
_IN_ORDER: list[type[Reader]] = [Parquet, JsonLines, Delimited]
READERS = {reader.name: reader for reader in _IN_ORDER}
SAMPLE_BYTES = 1 << 18


def read_rows(spark: SparkSession, files: Sequence[LogFile], settings: Input) -> DataFrame | None:
    """Every record of the files as `base.as_rows` gives it, or None if they are all empty."""
    groups: dict[Reader, list[LogFile]] = defaultdict(list)
    for file in files:
        sample = Sample(spark, file, head(spark, file, SAMPLE_BYTES))
        if sample.lines:
            groups[_reader_for(sample, settings)].append(file)
    frames = [reader.read(spark, group) for reader, group in groups.items()]
    return reduce(DataFrame.unionByName, frames) if frames else None


def _reader_for(sample: Sample, settings: Input) -> Reader:
    if settings.format:
        if settings.format not in READERS:
            raise InputError(f"There is no format '{settings.format}'. Choose from {', '.join(READERS)}.")
        return READERS[settings.format].for_file(sample, settings)
    for reader in READERS.values():
        if reader.recognizes(sample):
            return reader.for_file(sample, settings)
    raise InputError(f"{sample.file.name} is in none of the formats {', '.join(READERS)}. Move it out of the logs.")
