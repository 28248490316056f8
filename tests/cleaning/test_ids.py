import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from pipeline.buckets.shuffle import hashes
from pipeline.cleaning import ids


def test_ids_and_hashes_are_those_that_spark_derives(spark):
    """Released warehouses got their ids from this Spark expression."""
    rng, count = np.random.default_rng(0), 20_000
    seconds = [rng.random(count) * 86_400, rng.integers(86_400_000, size=count) / 1000, 10 ** rng.uniform(-9, 9, count)]
    rows = pa.table(
        {
            "event_id": pa.array([None, "given"] * (count // 2)).take(rng.integers(1, 50, count) // 49),
            "learner_id": [f"é {number}" for number in rng.integers(500, size=count)],
            "course_id": ["c"] * count,
            "item_id": ["q"] * count,
            "kind": ["answer"] * count,
            "score": pa.array(rng.integers(8, size=count) / rng.integers(7, 30, count), mask=rng.random(count) < 0.1),
            "order": pa.array(rng.integers(-5, 10**12, count), mask=rng.random(count) < 0.5),
            "duration": pa.array(np.choose(rng.integers(3, size=count), seconds), mask=rng.random(count) < 0.1),
            "timestamp": pa.array(rng.integers(2 * 10**15, size=count), pa.timestamp("us", "UTC")),
        }
    )
    content = [*map(F.col, rows.column_names[1:-1]), F.unix_micros("timestamp")]
    digest = F.md5(F.concat_ws("\x1f", *(F.coalesce(column.cast("string"), F.lit("")) for column in content)))
    expected = spark.createDataFrame(rows).select(F.coalesce("event_id", digest), F.xxhash64("learner_id")).collect()

    assert ids.event_ids(rows).to_pylist() == [row[0] for row in expected]
    assert hashes(rows["learner_id"]).tolist() == [row[1] for row in expected]
