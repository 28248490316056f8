import pytest

from pipeline.engines.spark import suites

SIZE = 30_000


@pytest.fixture(params=["grouped", "hashed"])
def count_repeats(request, monkeypatch):
    if request.param == "hashed":
        monkeypatch.setattr(suites, "FEW_ROWS", 0)
        monkeypatch.setattr(suites, "HASHES_A_TASK", SIZE // 3)
    return lambda rows: suites.count_repeats(rows, ["a", "b"], SIZE)


def pairs(spark):
    return spark.range(SIZE, numPartitions=3).selectExpr("string(id % 100) AS a", "string(id DIV 100) AS b")


def test_one_repeat_is_found_though_its_rows_are_in_different_partitions(spark, count_repeats):
    assert count_repeats(pairs(spark)) == 0
    assert count_repeats(pairs(spark).union(spark.sql("SELECT '7', '123'"))) == 2


def test_keys_that_only_share_a_hash_are_not_repeats(spark, count_repeats):
    rows = spark.sql("SELECT * FROM VALUES ('x', NULL), (NULL, 'x') AS t(a, b)")
    assert rows.selectExpr("xxhash64(a, b)").distinct().count() == 1
    assert count_repeats(rows) == 0
    assert count_repeats(rows.union(rows)) == 4
