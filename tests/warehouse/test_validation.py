import pytest
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.errors import InputError
from pipeline.warehouse.draft import on_spark
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.warehouse.validation import Staged, load_suite, validate
from tests.helpers import PUBLIC, write

NAN, INFINITY = "double('nan')", "double('inf')"
# For each table: what to put in some columns, and a phrase from the failure that each must cause.
DAMAGE = {
    "events": {"learner_id": ("NULL", "column=learner_id"), "duration": (NAN, "durations are possible")},
    "rejects": {"reason": ("NULL", "column=reason")},
    "sessions": {"correct_answers": ("answers + 1", "counts add up")},
    "predictions": {"p_correct": (NAN, "column=p_correct")},
    "learner_state": {"mean": (f"-{INFINITY}", "column=mean"), "sd": ("0d", "column=sd")},
    "trajectories": {"mean": (NAN, "column=mean"), "p_correct": ("1.5", "column=p_correct")},
    "questions": {
        "difficulty": (INFINITY, "column=difficulty,"),
        "loadings": ("transform(loadings, w -> -w)", "not negative"),
    },
    "resources": {
        "effects": (f"transform(effects, d -> {NAN})", "finite effect"),
        "carry_over": ("array(0d, -0.5d)", "lower triangular"),
    },
    "item_curves": {"discrimination": ("-1d", "the curve rises"), "infit": (NAN, "errors and fit")},
    "skill_rates": {"slip": (NAN, "each rate is a chance")},
    "fluency": {"speed": (NAN, "column=speed"), "too_fast": ("NULL", "column=too_fast")},
    "episodes": {"active_seconds": (NAN, "time is finite")},
    "engagement": {"followed": ("recommendations + 1", "counts add up")},
    "weekly_engagement": {"active_days": ("8L", "column=active_days")},
    "recommendations": {"p_correct": (NAN, "a chance or else"), "reason": ("NULL", "column=reason")},
    "content_flags": {"value": (NAN, "finite value")},
    "skill_separation": {"gain": (NAN, "a gain is finite"), "told_apart": ("NULL", "column=told_apart")},
    "runs": {"kept": ("kept + 1", "every row read")},
}
# For the tables that the simulated run leaves empty.
EXAMPLES = {
    "item_curves": ("c", "q", 1.0, 0.5, -0.5, 0.0, False, [0.1], "irt", [0.0], *[0.5] * 7),
    "skill_rates": ("c", "s", 0.5, 0.1, 0.0, 0.2, 0.1, 900, "bkt"),
    "content_flags": ("c", "q", "too easy", "", "", 900, 0.99, "Why.", "skills"),
}


@pytest.mark.parametrize("table", PUBLIC)
def test_each_suite_fails_on_a_table_broken_for_it(spark, published, table):
    warehouse = Warehouse(str(published / "warehouse"))
    rows = on_spark(spark, warehouse, table, warehouse.files(table))
    count = sum(file.rows for file in warehouse.files(table))
    if table in EXAMPLES:
        rows, count = spark.createDataFrame([EXAMPLES[table]], from_arrow_schema(TABLES[table].schema)), 1
    damaged = rows.limit(1).withColumns({name: F.expr(value) for name, (value, _) in DAMAGE[table].items()})
    broken = rows.unionByName(damaged).withColumn("stray", F.lit(1))

    (verdict,) = validate({table: Staged(broken, count, count)}, None)

    phrases = ["columns_to_match_set", "row_count", "is unique", *(phrase for _, phrase in DAMAGE[table].values())]
    assert [phrase for phrase in phrases if not any(phrase in failure for failure in verdict.failures)] == []
    assert not any("could not run" in failure for failure in verdict.failures)


def test_an_empty_table_does_not_pass_for_a_full_one(spark, published):
    rows = on_spark(spark, Warehouse(str(published / "warehouse")), "sessions", [])
    (verdict,) = validate({"sessions": Staged(rows, 1, None)}, None)
    assert any("row_count" in failure for failure in verdict.failures)


@pytest.mark.parametrize("text", ["- expect_magic: {column: a}", "- expect_column_to_exist: {colunm: a}", "[", "3"])
def test_a_bad_suite_is_named(tmp_path, text):
    write(tmp_path / "events.yaml", text)
    with pytest.raises(InputError, match=r"events.yaml is not a valid suite"):
        load_suite("events", tmp_path)
