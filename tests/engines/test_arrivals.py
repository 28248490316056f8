from contextlib import ExitStack
from functools import partial

import numpy as np
import pyarrow as pa
import pytest

from pipeline.buckets.arrivals import Arrivals
from pipeline.config import Config
from pipeline.reading.typing.parsing import parse
from pipeline.workflows.steps import partitioning

ROWS, LEARNERS = 3_000, 200


def parsed(engine, rows):
    return engine.spread([rows[: len(rows) // 2], rows[len(rows) // 2 :]]).map(partial(parse, config=Config()))


@pytest.mark.parametrize(("buckets", "copies"), [(2, 2), (16, 1)])
def test_a_load_that_needs_more_buckets_than_it_was_dealt_for_is_not_sent_to_them_all(engine, buckets, copies):
    number = np.arange(ROWS)
    voids = ["e"] + [None] * (ROWS - 1)
    rows = pa.table({"learner_id": (number % LEARNERS).astype(str), "item_id": number.astype(str), "voids": voids})

    def each_bucket(bucket_input):
        arrived = Arrivals.of(bucket_input)
        return {
            "moved": sum(
                len(shuffle_batch.rows)
                for shuffle_batch in bucket_input.shuffle_batches
                if shuffle_batch.kind == "rows"
            ),
            "items": arrived.rows["item_id"].to_pylist(),
            "learners": len(pa.compute.unique(arrived.rows["learner_id"])),
            "voids": len(arrived.voids),
        }

    with ExitStack() as caches:
        partitioned = partitioning.partition(parsed(engine, rows), 1, Config(), caches)
        found = partitioning.for_shuffle(partitioned, buckets).shuffled(buckets).sum(each_bucket)
    assert sorted(map(int, found.pop("items"))) == list(range(ROWS))
    assert found == {"moved": copies * ROWS, "learners": LEARNERS, "voids": buckets}
