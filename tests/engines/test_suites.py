"""Suites fail on the same rows, whichever engine runs them."""

import json
from math import inf, nan

import pyarrow as pa
import pytest

from pipeline.engines.local import LocalEngine
from pipeline.engines.spark.engine import SparkEngine
from pipeline.errors import InputError
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import NUMBER, NUMBERS, TABLES
from pipeline.warehouse.validation.portability import PORTABLE, is_portable
from pipeline.warehouse.validation.suites import Staged, load_suite, validate
from tests.helpers import PUBLIC, write

# For each table: what to put in some columns, and a phrase from the failure that each must cause.
DAMAGE = {
    "events": {"learner_id": (None, "column=learner_id"), "duration": (nan, "durations are possible")},
    "rejects": {"reason": (None, "column=reason")},
    "sessions": {"correct_answers": (10**6, "counts add up")},
    "predictions": {"p_correct": (nan, "column=p_correct")},
    "learner_state": {"mean": (-inf, "column=mean"), "sd": (0, "column=sd")},
    "trajectories": {"mean": (nan, "column=mean"), "p_correct": (1.5, "column=p_correct")},
    "questions": {
        "difficulty": (inf, "column=difficulty,"),
        "loadings": ([-1], "not negative"),
        "item_rest_correlation": (nan, "figures of first tries"),
    },
    "resources": {"effects": ([nan], "finite effect"), "carry_over": ([0, -0.5], "lower triangular")},
    "item_curves": {"discrimination": (-1, "the curve rises"), "infit": (nan, "errors and fit")},
    "skill_rates": {"slip": (nan, "each rate is a chance")},
    "fluency": {"speed": (nan, "column=speed"), "too_fast": (None, "column=too_fast")},
    "episodes": {"active_seconds": (nan, "time is finite")},
    "engagement": {"followed": (10**6, "counts add up")},
    "weekly_engagement": {"active_days": (8, "column=active_days")},
    "recommendations": {"p_correct": (nan, "a chance or else"), "reason": (None, "column=reason")},
    "content_flags": {"value": (nan, "finite value")},
    "skill_separation": {"gain": (nan, "a gain is finite"), "told_apart": (None, "column=told_apart")},
    "runs": {"kept": (10**6, "every row read")},
}
# For the tables that the simulated run leaves empty.
EXAMPLES = {
    "item_curves": ("c", "q", 1.0, 0.5, -0.5, 0.0, False, [0.1], "irt", [0.0], *[0.5] * 7),
    "skill_rates": ("c", "s", 0.5, 0.1, 0.0, 0.2, 0.1, 900, "bkt"),
    "content_flags": ("c", "q", "too easy", "", "", 900, 0.99, "Why.", "skills", None),
}


@pytest.fixture
def rows_of(published):
    def read(table):
        if table in EXAMPLES:
            return [dict(zip(TABLES[table].columns, EXAMPLES[table], strict=True))]
        warehouse = Warehouse(str(published / "warehouse"))
        return warehouse.read(table, warehouse.files(table)).to_pylist()

    return read


@pytest.fixture
def failures(tmp_path):
    def on(engine, table, rows, count, suites=None):
        warehouse = Warehouse(str(tmp_path))
        files = [warehouse.write(table, "rows.parquet", pa.Table.from_pylist(rows, TABLES[table].schema))]
        (verdict,) = validate([Staged(warehouse, table, files if rows else [], count, count)], suites, engine.batch)
        assert [failure for failure in verdict.failures if "could not run" in failure] == []
        # Spark reports NaN as None, and pandas a whole number as a float if its column has a null.
        return sorted(failure.replace("found None", "found inf").removesuffix(".0") for failure in verdict.failures)

    return on


@pytest.mark.parametrize("table", PUBLIC)
def test_each_suite_fails_on_a_table_broken_for_it(rows_of, failures, table):
    rows = rows_of(table)
    damaged = rows[0] | {name: value for name, (value, _) in DAMAGE[table].items()}

    found = failures(LocalEngine(), table, [*rows, damaged], len(rows))

    phrases = ["row_count", "is unique", *(phrase for _, phrase in DAMAGE[table].values())]
    assert [phrase for phrase in phrases if not any(phrase in failure for failure in found)] == []
    assert failures(LocalEngine(), table, rows, len(rows)) == []


def bad_values(kind):
    numbers = [nan, inf, -inf, -1e15, 0, 1e15]
    if kind == NUMBERS:
        return [None, [], [None], *([number] for number in numbers)]
    return [None, *(numbers if kind == NUMBER else [-1, 10**6] if pa.types.is_integer(kind) else [])]


@pytest.mark.parametrize("table", PUBLIC)
def test_both_engines_count_the_same_damaged_rows(spark, rows_of, failures, table):
    """There is a row for each bad value in each column, and a query's failure says how many it caught."""
    first = rows_of(table)[0]
    rows = [first | {name: value} for name, (kind, _) in TABLES[table].columns.items() for value in bad_values(kind)]
    rows.append(first | {name: value for name, (value, _) in DAMAGE[table].items()})
    found = failures(LocalEngine(), table, rows, 1)
    assert len(found) > 3 and found == failures(SparkEngine(spark), table, rows, 1)


@pytest.mark.parametrize(("place", "fails"), [(0, False), (1, True), (2, True), (3, False), (5, True), (7, False)])
def test_only_the_lower_triangle_of_d_may_be_filled(engine, rows_of, failures, place, fails):
    lists = dict.fromkeys(["effects", "effect_ses", "noise"], (0, 0, 0))
    row = (
        rows_of("resources")[0]
        | lists
        | {"concepts": list("abc"), "carry_over": [0.5 * (n == place) for n in range(9)]}
    )
    assert len(failures(engine, "resources", [row], 1)) == fails


# For each portable expectation, arguments that the rows below fail.
FAILING = {
    "expect_table_columns_to_match_set": [{"column_set": ["event_id"]}],
    "expect_table_row_count_to_be_between": [{"min_value": 9}],
    "expect_table_row_count_to_equal": [{"value": 9}],
    "expect_key_to_be_unique": [{"key": ["duration"]}, {"key": ["skills", "correct"]}],
    "expect_column_to_exist": [{"column": "absent"}],
    "expect_column_values_to_be_null": [{"column": "duration"}, {"column": "timestamp"}],
    "expect_column_values_to_not_be_null": [{"column": "duration"}, {"column": "skills"}],
    "expect_column_proportion_of_non_null_values_to_be_between": [{"column": "duration", "min_value": 1}],
    "expect_column_values_to_be_between": [
        {"column": "duration", "min_value": 2},
        {"column": "correct", "max_value": 0},
    ],
    "expect_column_min_to_be_between": [{"column": "duration", "min_value": 2}],
    "expect_column_max_to_be_between": [{"column": "duration", "max_value": 9}],
    "expect_column_mean_to_be_between": [{"column": "duration", "max_value": 9}, {"column": "correct", "min_value": 1}],
    "expect_column_sum_to_be_between": [{"column": "duration", "max_value": 9}, {"column": "correct", "min_value": 9}],
    "expect_column_values_to_be_in_set": [
        {"column": "duration", "value_set": [1]},
        {"column": "skills", "value_set": ["é"]},
    ],
    "expect_column_values_to_not_be_in_set": [
        {"column": "correct", "value_set": [1]},
        {"column": "skills", "value_set": ["é"]},
    ],
    "expect_column_values_to_be_unique": [{"column": "skills"}, {"column": "duration"}],
    "expect_column_unique_value_count_to_be_between": [
        {"column": "duration", "min_value": 9},
        {"column": "skills", "min_value": 9},
    ],
    "expect_column_value_lengths_to_be_between": [{"column": "skills", "max_value": 1}],
}


def test_each_portable_expectation_judges_nan_and_null_alike_on_both(spark, rows_of, failures, tmp_path):
    cells = [(1, 1, "é"), (2, 0, "é"), (None, None, None), (nan, 1, "É "), (nan, 1, ""), (None, None, None)]
    rows = [rows_of("events")[0] | dict(zip(["duration", "correct", "skills"], own, strict=True)) for own in cells]
    entries = [(kind, arguments) for kind in PORTABLE for arguments in FAILING[kind]]
    assert all(is_portable(TABLES["events"], *entry) for entry in entries)
    write(tmp_path / "suites" / "events.yaml", json.dumps([dict([entry]) for entry in entries]))

    ours, theirs = (
        failures(one, "events", rows, 6, tmp_path / "suites") for one in (LocalEngine(), SparkEngine(spark))
    )

    assert len(ours) == len(entries) and ours == theirs


def test_an_empty_table_does_not_pass_for_a_full_one(engine, failures):
    assert any("row_count" in failure for failure in failures(engine, "sessions", [], 1))


@pytest.mark.parametrize("text", ["- expect_magic: {column: a}", "- expect_column_to_exist: {colunm: a}", "[", "3"])
def test_a_bad_suite_is_named(tmp_path, text):
    write(tmp_path / "events.yaml", text)
    with pytest.raises(InputError, match=r"events.yaml is not a valid suite"):
        load_suite("events", tmp_path, {})


def test_a_suite_comes_with_no_parameter_left_to_parse(tmp_path):
    write(tmp_path / "events.yaml", "- expect_table_row_count_to_be_between: {min_value: {$PARAMETER: least_rows * 2}}")
    assert load_suite("events", tmp_path, {"least_rows": 3}).expectations[0].min_value == 6
