"""Delta tables, catalog tables and DataFrames as logs."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import adbc_driver_postgresql.dbapi as postgresql
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from pipeline.engines.spark.engine import SparkEngine
from pipeline.errors import InputError
from tests.helpers import QUICK_JVM, assert_same_tables, ingest, read_table, write
from tests.postgres import postgres
from tests.reading.test_corrections import Nights

JDBC_DRIVER = Path("/usr/share/java/postgresql.jar")


def answers(first, count):
    numbers = range(first, first + count)
    return pa.table(
        {
            "n": list(numbers),
            "learner_id": [f"l{n % 3}" for n in numbers],
            "course_id": [["a b/c%", "d"][n % 2] for n in numbers],
            "item_id": [f"q{n}" for n in numbers],
            "correct": [0] * count,
            "timestamp": [datetime(2025, 1, 1, tzinfo=UTC) + timedelta(minutes=n) for n in numbers],
        }
    )


def append(table, first, count):
    write_deltalake(table, answers(first, count), mode="append", partition_by=["course_id"])


CHANGES = {
    "append": lambda table, n: append(table, 100 + 10 * n, 4),
    "update": lambda table, n: DeltaTable(table).update({"correct": "1 - correct"}, predicate="n = 4 OR n = 101"),
    "delete": lambda table, n: DeltaTable(table).delete(f"n = {n} OR n = {92 + 10 * n}"),
    "optimize": lambda table, n: DeltaTable(table).optimize.compact(),
}


def held(table):
    rows = DeltaTable(table).to_pyarrow_dataset().to_table().sort_by("n")
    return [rows[name].to_pylist() for name in ("course_id", "item_id", "correct")]


def followed(nights):
    return [nights[name] for name in ("course_id", "item_id", "correct")]


@pytest.mark.parametrize(
    "nights",
    [
        "append | update | delete | optimize | update",
        "append optimize delete | append update optimize",
        "update update | append optimize update append optimize delete",
        "append delete | optimize | append optimize append optimize update",
    ],
)
def test_nights_follow_a_delta_table(tmp_path, nights):
    table, warehouse, step = tmp_path / "t", Nights(), 0
    append(table, 0, 12)
    warehouse.read(table)
    for night in nights.split("|"):
        for change in night.split():
            CHANGES[change](table, step)
            step += 1
        outcomes = warehouse.read(table)
        assert followed(warehouse) == held(table)
        if len(night.split()) == 1:
            assert outcomes.read == {"append": 4, "optimize": 0}.get(night.strip(), outcomes.read)


def test_a_table_that_was_vacuumed_in_between_is_read_whole_and_still_followed(tmp_path):
    append(tmp_path, 0, 12)
    (warehouse := Nights()).read(tmp_path)
    CHANGES["update"](tmp_path, 0)
    CHANGES["delete"](tmp_path, 1)
    DeltaTable(tmp_path).vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert (warehouse.read(tmp_path).read, followed(warehouse)) == (11, held(tmp_path))


def test_what_would_be_misread_is_refused(tmp_path):
    write_deltalake(tmp_path / "vectors", answers(0, 2), configuration={"delta.enableDeletionVectors": "true"})
    write_deltalake(tmp_path / "untimed", answers(0, 2).drop_columns("timestamp"))
    append(tmp_path / "whole", 0, 2)
    for name, marker in [("iceberg", "metadata/v1.metadata.json"), ("hudi", ".hoodie/hoodie.properties")]:
        write(tmp_path / name / marker, "{}")
        write(tmp_path / name / "data" / "part.parquet", "PAR1")
    refusals = {
        "vectors": "deletionVectors",
        "untimed": "no order of their own",
        "whole/course_id=d": "part of the Delta table",
        "iceberg": "Iceberg.*table:",
        "iceberg/data": "Iceberg",
        "hudi": "Hudi",
    }
    for path, message in refusals.items():
        with pytest.raises(InputError, match=message):
            ingest(None, tmp_path / path)


def test_a_warehouse_that_follows_a_delta_table_equals_one_built_anew(learntrace, tmp_path):
    append(table := tmp_path / "lake" / "t", 0, 12)
    learntrace("ingest", table.parent, "--warehouse", tmp_path / "nightly")
    for step, change in enumerate(CHANGES.values()):
        change(table, step)
    for warehouse in ("nightly", "anew"):
        learntrace("ingest", table, "--warehouse", tmp_path / warehouse)
    assert_same_tables(tmp_path / "nightly", tmp_path / "anew", ["events", "sessions"])
    assert len(read_table(tmp_path / "anew", "events")) == len(held(table)[0])


@pytest.mark.parametrize("column", ["n", "timestamp"])
@pytest.mark.slow
def test_a_catalog_table_is_read_from_its_last_new_row(spark, learntrace, tmp_path, column):
    for count in (6, 10):
        spark.createDataFrame(answers(0, count).to_pandas()).createOrReplaceTempView("answers")
        learntrace("ingest", "table:answers", "--warehouse", tmp_path, f"--set=input.new_rows_column={column}")
    runs = read_table(tmp_path, "runs")
    assert (list(runs.rows_read), list(runs.kept)) == ([6, 5], [6, 4])


def test_a_dataframe_gives_the_events_of_the_same_file(spark, tmp_path):
    (rows := answers(0, 6).to_pandas()).to_csv(tmp_path / "log.csv", index=False)
    found = ingest(SparkEngine(spark), spark.createDataFrame(rows))
    pd.testing.assert_frame_equal(found.events, ingest(None, tmp_path).events)
    with pytest.raises(InputError, match=r"table:no.such cannot be opened"):
        SparkEngine(spark).find(["table:no.such"])


@pytest.fixture
def port():
    with postgres() as found:
        yield found


@pytest.mark.slow
@pytest.mark.skipif(not JDBC_DRIVER.exists(), reason="install the driver with `apt install libpostgresql-jdbc-java`")
def test_a_postgresql_table_is_followed_through_jdbc(tmp_path, port):
    catalog = "spark.settings.spark.sql.catalog.school"
    settings = [
        f"spark.settings.spark.jars={JDBC_DRIVER}",
        f"spark.settings.spark.driver.extraJavaOptions={QUICK_JVM}",
        f"{catalog}=org.apache.spark.sql.execution.datasources.v2.jdbc.JDBCTableCatalog",
        f"{catalog}.url=jdbc:postgresql://127.0.0.1:{port}/postgres?user=postgres",
        f"{catalog}.driver=org.postgresql.Driver",
        "input.new_rows_column=n",
    ]
    command = [sys.executable, "-m", "pipeline", "ingest", "table:school.public.answers", f"--warehouse={tmp_path}"]
    url = f"postgresql://postgres@127.0.0.1:{port}"
    for first, count in [(0, 6), (6, 4)]:
        with postgresql.connect(url, autocommit=True) as database, database.cursor() as cursor:
            cursor.adbc_ingest("answers", answers(first, count), mode="create_append")
        subprocess.run([*command, *(f"--set={setting}" for setting in settings)], check=True)
    assert list(read_table(tmp_path, "runs").rows_read) == [6, 5]
    events = read_table(tmp_path, "events").sort_values("timestamp")
    assert list(events.timestamp) == answers(0, 10)["timestamp"].to_pylist()


def test_a_table_that_has_lost_a_data_file_is_refused_until_it_is_restored(quickly, tmp_path):
    append(table := tmp_path / "table", 0, 4)
    file = next(table.rglob("*.parquet"))
    kept = file.rename(tmp_path / "kept")
    assert "Restore it" in quickly("ingest", table, status=2).err
    kept.rename(file)
    quickly("ingest", table)
    assert len(read_table(tmp_path / "w", "events")) == 4
