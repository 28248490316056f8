import random
import re
import shutil
from contextlib import closing
from pathlib import Path

import adbc_driver_postgresql.dbapi as postgresql
import duckdb
import pandas as pd
import pyarrow as pa
import pytest

from pipeline.cli import main
from pipeline.config import Config
from pipeline.warehouse import export as exporting
from pipeline.warehouse.commit.committing import attempt, commit, next_run
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.storage.datafiles import new_folder
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from tests.helpers import PUBLIC, read_table, write
from tests.postgres import postgres
from tests.warehouse.nights import night

ODD = "'); DROP TABLE events; --"


@pytest.fixture(scope="module")
def server():
    with postgres() as port:
        yield f"postgresql://postgres@127.0.0.1:{port}"


@pytest.fixture(params=[pytest.param("postgresql", marks=pytest.mark.slow), "duckdb"])
def url(request, tmp_path):
    if request.param == "duckdb":
        return f"duckdb://{tmp_path}/analytics.duckdb"
    server = request.getfixturevalue("server")
    with postgresql.connect(server, autocommit=True) as connection:
        connection.execute(f'CREATE DATABASE "{tmp_path.name}"').close()
    return f"{server}/{tmp_path.name}"


@pytest.fixture(scope="module")
def later(published, tmp_path_factory):
    """The published warehouse after a night with a late event, and then after an erasure."""
    folder = tmp_path_factory.mktemp("later")
    log = write(
        folder / "log.csv", "learner_id,course_id,item_id,correct,timestamp", f"learner01,algebra,{ODD},1,2025-01-07"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pipeline.workflows.steps.publishing.validate", lambda *_: [])
        assert (
            main(["run", str(log), "--warehouse", str(shutil.copytree(published / "warehouse", folder / "late"))]) == 0
        )
        assert (
            main(
                [
                    "erase",
                    "--learner=learner02",
                    "--warehouse",
                    str(shutil.copytree(folder / "late", folder / "erased")),
                ]
            )
            == 0
        )
    return folder / "late", folder / "erased"


def query(url, sql):
    if url.startswith("duckdb"):
        with closing(duckdb.connect(url.removeprefix("duckdb://"))) as connection:
            return rows.to_arrow_table() if (rows := connection.sql(sql)) is not None else None
    with postgresql.connect(url, autocommit=True) as connection, connection.execute(sql) as cursor:
        return cursor.fetch_arrow_table()


def assert_holds(url, warehouse, schema=""):
    for name in PUBLIC:
        rows = query(url, f"SELECT * FROM {schema}{name}").select(TABLES[name].schema.names)
        rows = rows.cast(TABLES[name].schema).to_pandas()
        rows = rows.sort_values(list(TABLES[name].key), ignore_index=True)
        pd.testing.assert_frame_equal(rows, read_table(warehouse, name), check_exact=True, check_like=True, obj=name)


def test_each_export_gives_the_delta_rows_exactly_and_writes_only_changes(learntrace, published, later, url):
    learntrace("export", "--warehouse", published / "warehouse", "--to", url)
    assert set(exporting.export(Warehouse(str(published / "warehouse")), url).values()) == {exporting.TableLoad(0, 0)}
    assert_holds(url, published / "warehouse")

    changes = exporting.export(Warehouse(str(later[0])), url)
    assert_holds(url, later[0])
    assert 0 < changes["events"].written <= read_table(later[0], "events").learner_id.eq("learner01").sum()

    changes = exporting.export(Warehouse(str(later[1])), url)
    assert_holds(url, later[1])
    assert changes["events"].written == 0 < changes["events"].deleted


def test_an_interrupted_export_leaves_the_old_rows(learntrace, published, later, url, monkeypatch):
    learntrace("export", "--warehouse", published / "warehouse", "--to", url)
    real = exporting._load

    def load(database, warehouse, table, *rest):
        if table.name == "runs":
            raise KeyboardInterrupt
        return real(database, warehouse, table, *rest)

    monkeypatch.setattr(exporting, "_load", load)
    learntrace("export", "--warehouse", later[0], "--to", url, status=1)
    assert_holds(url, published / "warehouse")


def test_someone_elses_table_is_left_alone(learntrace, published, url):
    query(url, "CREATE TABLE events (mine TEXT)")
    arguments = ["export", "--warehouse", published / "warehouse", "--to", url]
    assert "--schema" in learntrace(*arguments, status=2).err
    learntrace(*arguments, "--schema", "Our Learning")
    assert_holds(url, published / "warehouse", '"Our Learning".')


@pytest.mark.parametrize(("file", "schema"), [("learning", "Learning"), ("information_schema", "temp")])
def test_a_schema_may_have_the_name_of_a_duckdb_database(lake, tmp_path, file, schema):
    url = f"duckdb://{tmp_path}/{file}.duckdb"
    exporting.export(Warehouse(str(lake)), url, schema)
    night(lake)
    assert exporting.export(Warehouse(str(lake)), url, schema.lower())["events"] == exporting.TableLoad(1, 0)


def test_someone_elses_duckdb_table_is_known_in_any_case(learntrace, lake, tmp_path):
    query(url := f"duckdb://{tmp_path}/a.duckdb", 'CREATE TABLE "Events" (event_id TEXT PRIMARY KEY)')
    assert "--schema" in learntrace("export", "--warehouse", lake, "--to", url, status=2).err


@pytest.mark.slow
def test_ids_too_long_for_a_primary_key_are_exported_and_stay_unique(lake, url):
    rng, schema = random.Random(0), "a schema's name, longer than PostgreSQL keeps " * 2
    long = "\\x" + "".join(chr(rng.randrange(0x20000, 0x2A000)) for _ in range(1997))
    exporting.export(Warehouse(str(lake)), url, schema)
    for endings in ("ab", "bc"):
        with locked(warehouse := Warehouse(str(lake))), attempt(warehouse) as before:
            files, path = dict(before.files), f"{new_folder(len(before.runs) + 1)}/a.parquet"
            for name in ("events", "recommendations", "content_flags"):
                texts = [column for column in TABLES[name].key if column != "rank"]
                rows = [dict.fromkeys(texts, long + end) | {"rank": 1, "position": len(before.runs)} for end in endings]
                files[name] = [warehouse.write(name, path, pa.Table.from_pylist(rows, TABLES[name].schema))]
            commit(warehouse, files, next_run(before.last, "run", Config()), None)
        exporting.export(Warehouse(str(lake)), url, schema)
        assert_holds(url, lake, f'"{schema}".')
    keyed = query(
        url, "SELECT table_name::text FROM information_schema.table_constraints WHERE constraint_type = 'PRIMARY KEY'"
    )
    assert set(PUBLIC) - set(keyed[0].to_pylist()) == (
        set() if url.startswith("duckdb") else {"events", "recommendations", "content_flags"}
    )


def test_a_password_is_not_shown(learntrace, published, tmp_path):
    url = f"postgresql://user:hunter2%zz@/db?host={tmp_path}"
    assert "hunter2" not in learntrace("export", "--warehouse", published / "warehouse", "--to", url, status=1).err


def test_a_column_that_was_dropped_or_added_again_is_filled_by_name(learntrace, lake, url):
    arguments = ["export", "--warehouse", lake, "--to", url]
    learntrace(*arguments)
    for change in ["sessions DROP answers", "sessions ADD answers BIGINT", "events DROP kind", "events ADD mine TEXT"]:
        query(url, f"ALTER TABLE {change}")
    night(lake)
    learntrace(*arguments)
    assert_holds(url, lake)


@pytest.mark.slow
def test_a_role_that_owns_its_schema_need_not_be_able_to_create_one(learntrace, lake, server):
    for statement in ["CREATE ROLE loader LOGIN", "CREATE SCHEMA learning AUTHORIZATION loader"]:
        query(server, statement)
    url = server.replace("postgres@", "loader@") + "/postgres"
    assert "permission denied" in learntrace("export", "--warehouse", lake, "--to", url, "--schema=other", status=1).err
    learntrace("export", "--warehouse", lake, "--to", url, "--schema=learning")
    assert_holds(url, lake, "learning.")


def test_the_recipe_in_the_docs_rids_a_duckdb_file_of_an_erased_learner(learntrace, lake, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments, file = ["export", "--warehouse", lake, "--to", "analytics.duckdb"], tmp_path / "analytics.duckdb"
    learntrace(*arguments)
    learntrace("rollback", "--warehouse", lake, "--to=3")
    night(lake, command="erase")
    assert "rid of the bytes" in learntrace(*arguments).err
    assert b"night4" in file.read_bytes()

    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text()
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], {})

    assert b"night4" not in file.read_bytes() and b"night3" in file.read_bytes()
    assert "rid of the bytes" not in learntrace(*arguments).err
    assert_holds(f"duckdb://{file}", lake)
