"""A lake is shared: other people's tables lie beside ours, and other programs commit to ours."""

import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from pipeline.config import Config
from pipeline.core.paths import shown
from pipeline.core.progress import log
from pipeline.errors import Damaged
from pipeline.reading.erased import digest
from pipeline.warehouse import deltalog
from pipeline.warehouse.commit.committing import attempt, commit, next_run
from pipeline.warehouse.commit.lock import locked
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.maintenance.erasure import Erased, stored_names
from pipeline.warehouse.storage.datafiles import new_folder
from pipeline.warehouse.store import Warehouse
from tests.helpers import read_table, stored_files, write
from tests.warehouse.nights import delta, night, optimize
from tests.warehouse.test_damage import assert_all_refuse

THEIRS = pa.table({"session_id": ["a"], "visitor": ["b"]})


@pytest.mark.parametrize("name", ["sessions", "runs", "internal/sources"])
@pytest.mark.parametrize("kind", ["Delta", "empty Delta", "Delta that keeps its log", "Parquet"])
def test_someone_elses_table_is_left_alone(learntrace, tmp_path, name, kind):
    (table := tmp_path / "lake" / name).mkdir(parents=True)
    if kind == "Parquet":
        pq.write_table(THEIRS, table / "part-0.parquet")
    else:
        settings = deltalog.KEEP_LOG if "keeps" in kind else None
        write_deltalake(table, THEIRS[: 0 if "empty" in kind else 1], configuration=settings)
    assert_all_refuse(learntrace, tmp_path / "lake", tmp_path, f"{name} was not made by learntrace", status=2)


def test_other_peoples_files_outlive_a_vacuum_and_an_erasure(learntrace, lake):
    names = [
        "models/churn.npz",
        "checkpoints/stream/0",
        "validation/run-notes/a",
        "events/run-book.md",
        "events/x.parquet",
    ]
    theirs = [write(lake / name, "theirs") for name in names]
    assert "x.parquet is in no version" in learntrace("vacuum", "--warehouse", lake, "--keep-runs", 1).err
    night(lake, command="erase")
    assert all(path.exists() for path in theirs)


@pytest.mark.parametrize("moment", ["before the commit", "within it"])
def test_a_comment_set_during_a_run_loses_nothing(learntrace, lake, monkeypatch, moment):
    def comment():
        delta(lake, "events").alter.set_table_description("Ask the data team")

    def comment_first(*arguments, real=deltalog.swap, **options):
        monkeypatch.setattr(deltalog, "swap", real)
        comment()
        real(*arguments, **options)

    if moment == "within it":
        monkeypatch.setattr(deltalog, "swap", comment_first)
    run = night(lake, meanwhile=comment if moment == "before the commit" else lambda: None)

    assert json.loads(run["table_versions"])["events"] == delta(lake, "events").version()
    learntrace("vacuum", "--warehouse", lake, "--keep-runs", 1)
    assert "night5" in set(read_table(lake, "events").learner_id)
    assert delta(lake, "events").metadata().description == "Ask the data team"


def test_rows_added_during_a_run_stop_it_and_stay(lake):
    rows = delta(lake, "events").to_pyarrow_dataset().head(1)
    with pytest.raises(Damaged, match="changed the rows of events"):
        night(lake, meanwhile=lambda: write_deltalake((lake / "events").as_uri(), rows, mode="append"))
    assert read_table(lake, "events").event_id.duplicated().sum() == 1


@pytest.mark.parametrize("age", ["released", "lake"])
@pytest.mark.parametrize("vacuum", [False, True])
def test_deltas_own_optimize_and_vacuum_are_tolerated(learntrace, request, tmp_path, age, vacuum):
    folder = request.getfixturevalue(age)
    export = ["export", "--warehouse", folder, "--to", tmp_path / "exported.duckdb"]
    learntrace(*export)
    before = read_table(folder, "events")
    optimize(folder, "events", vacuum)

    assert {file.is_foreign for file in published(Warehouse(str(folder))).files["events"]} == {vacuum}
    assert "events 0 0" in " ".join(learntrace(*export).out.split())
    learntrace("check", "--warehouse", folder)
    learntrace("vacuum", "--warehouse", folder, "--keep-runs", 1)
    assert read_table(folder, "events").equals(before)
    for _ in range(2):
        night(folder)
        optimize(folder, "events", vacuum)
    learntrace("vacuum", "--warehouse", folder, "--keep-runs", 1)
    learntrace("check", "--warehouse", folder)
    assert len(read_table(folder, "events")) == len(before) + 2


def test_an_interrupted_run_after_an_optimize_and_vacuum_is_undone(learntrace, lake, monkeypatch):
    before = read_table(lake, "events")
    optimize(lake, "events", vacuum=True)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        real = Warehouse.commit
        patch.setattr(
            Warehouse, "commit", lambda self, table, *rest: 1 / 0 if table == "runs" else real(self, table, *rest)
        )
        night(lake)
    assert read_table(lake, "events").equals(before)
    learntrace("check", "--warehouse", lake)


def test_an_overwrite_with_the_same_rows_is_tolerated_and_one_with_other_rows_is_not(learntrace, lake):
    rows, url = delta(lake, "events").to_pyarrow_dataset().to_table(), (lake / "events").as_uri()
    write_deltalake(url, rows.sort_by("item_id"), mode="overwrite")
    night(lake)
    delta(lake, "events").update({"correct": "1 - correct"}, predicate="learner_id = 'learner03'")
    assert "UPDATE" in learntrace("status", "--warehouse", lake, status=4).err


def test_an_erasure_deletes_the_files_that_an_optimize_left_and_names_its_statistics(lake, caplog, monkeypatch):
    monkeypatch.setattr(log, "propagate", True)
    optimize(lake, "events")
    with locked(warehouse := Warehouse(str(lake))), attempt(warehouse) as before:
        digests = pa.table({"digest": [digest("night4")]})
        files = before.files | {"erased": [warehouse.write("erased", f"{new_folder(5)}/a.parquet", digests)]}
        commit(warehouse, files, next_run(before.last, "erase", Config()), None)
    assert not list((lake / "events").glob("*.parquet"))
    assert "statistics in events/_delta_log" in caplog.text


@pytest.mark.parametrize("location", ["dbfs:/x", "dbfs:///x", "hdfs:/x", "hdfs:///x", "s3:/bucket/x"])
def test_half_a_url_does_not_become_a_local_folder(learntrace, lake, tmp_path, monkeypatch, location):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    assert "does not say where" in learntrace("run", "logs", "--warehouse", location, status=2).err
    learntrace("export", "--warehouse", lake, "--to", f"{location}.duckdb", status=2)
    with pytest.raises(SystemExit):
        learntrace("simulate", "--out", location)
    assert not stored_files(".")


def test_files_in_two_containers_have_two_names_and_no_password():
    one, other = (f"abfss://{name}@account.example/logs/a.csv" for name in ("one", "other"))
    assert [shown(one), shown(other)] == [one, other]
    for secret in ("s3a://key:secret@bucket/a", "abfss://user:secret@bucket/a", "abfss://user@secret@bucket/a"):
        assert shown(secret).endswith("://bucket/a")
    earlier, nobody = "abfss://account.example/logs/a.csv", Erased([], None)
    assert stored_names([one], {earlier}, nobody) == {one: earlier}
    assert stored_names([one, other], {earlier}, nobody) == {one: one, other: other}


def test_a_warehouse_can_be_moved(learntrace, lake, tmp_path):
    night(moved := shutil.move(lake, tmp_path / "a lake [1] x=5% #é"))
    learntrace("check", "--warehouse", moved)
