"""Rows on Spark, typed and dealt into parcels for the buckets. Logs are parsed once, here."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.buckets import arrivals
from pipeline.buckets.arrivals import CLAIMS, ROWS, TAKEN, Survey
from pipeline.cleaning import floods
from pipeline.cleaning.batch import CLAIM
from pipeline.cleaning.duplicates import PRECEDENCE
from pipeline.config import Config
from pipeline.ingest.reading import Parse
from pipeline.spark import parcels, tasks
from pipeline.spark.parcels import Parcel

# A large load turns out to need more buckets than it was dealt for. Past this, its parcels are cut finer.
MOST_COPIES = 2


@dataclass(frozen=True)
class Dealt:
    parcels: DataFrame
    survey: Survey


def deal(rows: DataFrame, parse: Parse, buckets: int, config: Config, caches: ExitStack) -> Dealt:
    """There will be at least this many `buckets`."""
    dealt = _deal(rows, parse, buckets, caches)
    if not (flooding := floods.floods(dealt.survey.busiest, config)):
        return dealt
    dealt.parcels.unpersist()
    return _deal(rows, lambda batch: floods.refusing(flooding, parse(batch)), buckets, caches)


def _deal(rows: DataFrame, parse: Parse, buckets: int, caches: ExitStack) -> Dealt:
    def each_partition(batches: Iterator[pa.Table]) -> Iterator[Parcel]:
        survey = Survey()
        for parsed in tasks.in_chunks(map(parse, batches)):
            sent, found = arrivals.deal(parsed, buckets)
            survey += found
            yield from sent
        yield from tasks.summed([{"survey": survey}])

    dealt = tasks.kept(tasks.from_rows(rows, each_partition), caches)
    return Dealt(dealt, tasks.total(dealt, start={"survey": Survey()})["survey"])


def for_shuffle(
    dealt: Dealt, buckets: int, stored: DataFrame | None = None, standing: Parse | None = None
) -> DataFrame:
    """All that the buckets need. `standing` filters the `stored` events down to those that keep their ids."""
    is_too_wide = dealt.survey.sent(buckets) > MOST_COPIES * dealt.survey.dealt
    rows = _narrowed(dealt.parcels, buckets) if is_too_wide else dealt.parcels
    return rows.union(_taken_ids(dealt, stored, standing)) if dealt.survey.given_ids else rows


def _narrowed(dealt: DataFrame, buckets: int) -> DataFrame:
    def each_partition(batches: Iterator[pa.Table]) -> Iterator[Parcel]:
        for parcel in (Parcel(**row) for batch in batches for row in batch.to_pylist()):
            yield from parcels.narrowed(parcel, buckets) if parcel.kind == ROWS else [parcel]

    return tasks.from_rows(dealt, each_partition)


def _taken_ids(dealt: Dealt, stored: DataFrame | None, standing: Parse | None) -> DataFrame:
    """The ids that a log gives to one learner although they belong to another: the only look across learners."""
    ordering = dealt.survey.ordering
    claims = tasks.as_rows(dealt.parcels, ROWS, CLAIMS, lambda rows: arrivals.claims(ordering, rows))
    rivals = claims.withColumn("is_new", F.lit(True))
    if stored is not None:
        owners = stored.select(CLAIMS.names).join(claims.select("event_id"), "event_id", "left_semi")
        owners = tasks.mapped(owners, standing, CLAIMS) if standing else owners
        rivals = rivals.union(owners.withColumn("is_new", F.lit(False)))
    contests = rivals.groupBy("event_id").agg(
        F.min(F.struct("is_new", *PRECEDENCE))["learner_id"].alias("owner"),
        F.collect_set("learner_id").alias("learners"),
    )
    losers = contests.select("event_id", F.expr("explode(array_remove(learners, owner)) AS learner_id"))

    def each_partition(batches: Iterator[pa.Table]) -> Iterator[Parcel]:
        for rows in tasks.in_chunks(batches):
            yield from parcels.dealt(TAKEN, rows, rows["learner_id"])

    return tasks.from_rows(losers.select(CLAIM), each_partition)
