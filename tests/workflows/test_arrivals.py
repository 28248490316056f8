from contextlib import ExitStack
from functools import partial

import pyarrow as pa
import pytest

from pipeline.buckets.arrivals import Arrivals
from pipeline.config import Config
from pipeline.ingest.arrays import unpack
from pipeline.ingest.parsing import parse
from pipeline.spark import parcels, tasks
from pipeline.workflows import arrivals

ROWS, LEARNERS = 3_000, 200


@pytest.mark.parametrize(("buckets", "copies"), [(2, 2), (16, 1)])
def test_a_load_that_needs_more_buckets_than_it_was_dealt_for_is_not_sent_to_them_all(spark, buckets, copies):
    columns = [f"string(id % {LEARNERS}) AS learner_id", "string(id) AS item_id", "IF(id = 0, 'e', NULL) AS voids"]
    rows = spark.range(ROWS, numPartitions=2).selectExpr(*columns)

    def each_bucket(delivery):
        arrived = Arrivals.of(delivery)
        sums = {
            "moved": sum(len(unpack(parcel.payload)) for parcel in delivery.parcels if parcel.kind == "rows"),
            "items": arrived.rows["item_id"].to_pylist(),
            "learners": len(pa.compute.unique(arrived.rows["learner_id"])),
            "voids": len(arrived.voids),
        }
        return [parcels.of_sums(delivery.number, sums)]

    with ExitStack() as caches:
        dealt = arrivals.deal(rows, partial(parse, config=Config()), 1, Config(), caches)
        found = tasks.total(tasks.delivered(arrivals.for_shuffle(dealt, buckets), buckets, each_bucket))
    assert sorted(map(int, found.pop("items"))) == list(range(ROWS))
    assert found == {"moved": copies * ROWS, "learners": LEARNERS, "voids": buckets}
