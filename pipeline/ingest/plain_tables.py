"""Chosen columns of delimited files that are not logs, decoded and split as logs are."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import expressions as values
from pipeline.ingest import times
from pipeline.ingest.files import LogFile, find_files
from pipeline.ingest.readers.delimited import Delimited
from pipeline.ingest.readers.tables import MALFORMED, cell, find_layout, is_malformed
from pipeline.ingest.records import Sample
from pipeline.sheets import plain


def read_columns(spark: SparkSession, path: str, needed: Sequence[str], dated: str, config: Config) -> DataFrame:
    """Those and any `course_id` as trimmed text, beside the `_problem` of a row that cannot be split.

    Dates in the `dated` column are respelled as ISO 8601.
    """
    wanted = list(dict.fromkeys([*needed, "course_id"]))
    readers: dict[Delimited, list[LogFile]] = defaultdict(list)
    for file in find_files(spark, [path]):
        sample = Sample.of(spark, file, config)
        if not sample.lines:
            continue
        layout = find_layout(sample, lambda names: 1 + len(set(map(plain, wanted)) & set(map(plain, names))))
        if not layout:
            raise InputError(f"{file.name} has no header. Give it one with {', '.join(needed)}.")
        reader = Delimited(layout).sampled(sample, [dated])
        require_columns(file.name, [name for name in needed if not reader.places(name)], layout.names)
        readers[reader].append(file)
    if not readers:
        raise InputError(f"{path} has no rows. Check the path.")

    def read(reader: Delimited) -> DataFrame:
        # A name as it is written comes before one that is only like it.
        exact = {name: cell(place) for place, name in enumerate(reader.layout.names)}
        columns = {name: exact.get(name, reader.field(name)) for name in wanted if reader.places(name)}
        problem = F.coalesce("_problem", F.when(is_malformed(), MALFORMED))
        table = reader.table(spark, readers[reader], config).where(reader.why_no_row().isNull())
        if not reader.plain_times:
            table = table.withColumns({"timestamp": columns[dated], "source": F.col("_source")})
            table, columns[dated] = times.respelled(table, config.input), F.col("timestamp")
        return table.select(*(values.text(columns[name]).alias(name) for name in columns), problem.alias("_problem"))

    return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), map(read, readers))


def require_columns(source: str, needed: Sequence[str], found: Collection[str]) -> None:
    if missing := [name for name in needed if name not in found]:
        raise InputError(f"{source} has no column '{missing[0]}'. It has {', '.join(found)}.")
