"""Kills, a full disk, and a second writer."""

import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from pipeline.errors import LearntraceError
from pipeline.warehouse import store
from pipeline.warehouse.commit import committing, lock
from pipeline.warehouse.maintenance.check import check
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from tests.helpers import PUBLIC, assert_same_tables, read_table, stored_files, write
from tests.warehouse.nights import night

CHANGED = ["events", "sessions"]


def data_files(folder):
    return {str(path) for path in stored_files(folder) if path.name.startswith("part-")}


@pytest.mark.parametrize("kind", ["first", "run", "erase"])
def test_a_kill_before_each_write_is_repaired_by_the_next_command(lake, tmp_path, kind):
    if kind == "first":
        (lake := tmp_path / "empty").mkdir()
    script = [sys.executable, "-m", "tests.warehouse.commit_and_die", lake, tmp_path, kind]
    subprocess.run(script, check=True, cwd=Path(__file__).parents[2])
    *killed, finished = sorted(tmp_path.glob("killed-*"))
    runs = len(Warehouse(str(finished)).runs())

    outcomes = set()
    for folder in killed:
        assert not check(Warehouse(str(folder))).problems
        with lock.locked(warehouse := Warehouse(str(folder))):
            is_published = len(committing.repair(warehouse).runs) == runs
        outcomes.add(is_published)
        assert len(data_files(folder)) == len(data_files(finished if is_published else lake))
        if not is_published:
            assert all(warehouse.files(name) == Warehouse(str(lake)).files(name) for name in TABLES)
            night(folder)
        assert_same_tables(folder, finished, CHANGED)
    assert outcomes == {True, False}


@pytest.mark.parametrize("uncommitted", [["runs"], ["runs", "internal/sources"]])
def test_a_run_that_the_last_release_was_killed_in_is_finished_or_undone(learntrace, released, uncommitted):
    events = read_table(released, "events")
    for table in uncommitted:
        (released / table / "_delta_log" / f"{1:020}.json").unlink()
    is_whole = uncommitted == ["runs"]
    learntrace("check", "--warehouse", released, status=4 if is_whole else 0)
    learntrace("vacuum", "--warehouse", released)
    assert len(read_table(released, "events")) == (len(events) if is_whole else 417)
    learntrace("check", "--warehouse", released)


def test_a_full_disk_leaves_the_last_run(four_runs, lake, monkeypatch):
    real = Warehouse.commit

    def commit(self, table, files, *rest):
        if table == "sessions" and files != self.files(table):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(self, table, files, *rest)

    monkeypatch.setattr(Warehouse, "commit", commit)
    with pytest.raises(OSError, match="No space left"):
        night(lake)
    assert_same_tables(lake, four_runs, PUBLIC)
    assert data_files(lake) == data_files(four_runs)


def test_a_run_whose_files_were_deleted_publishes_nothing(four_runs, lake):
    with pytest.raises(LearntraceError, match=r"Nothing was published.* is missing"):
        night(lake, meanwhile=lambda: shutil.rmtree(next((lake / "sessions").glob("run-000005-*"))))
    assert_same_tables(lake, four_runs, PUBLIC)


def test_a_second_writer_is_refused(learntrace, lake):
    with lock.locked(Warehouse(str(lake))):
        assert "Another learntrace command" in learntrace("trace", "--warehouse", lake, status=1).err
        learntrace("status", "--warehouse", lake)


def test_a_lease_refuses_a_second_writer_until_it_has_lapsed(tmp_path):
    warehouse = Warehouse(str(tmp_path))
    with lock.lease(warehouse), pytest.raises(LearntraceError, match="Another"), lock.lease(warehouse):
        pass
    os.utime(dead := write(tmp_path / "leases" / ("d" * 32), "held"), (0, 0))
    with lock.lease(warehouse):
        assert not dead.exists()


@pytest.mark.parametrize("held", [lock.lease, lock.file_lock])
def test_a_writer_that_lost_its_lock_neither_commits_nor_clears_up(learntrace, lake, held):
    def take_over():
        for path in (lake / "leases").glob("*"):
            os.utime(path, (0, 0))
        (lake / ".lock").unlink()
        night(lake, lock=held)
        left.update(stored_files(lake))

    left = {}
    with pytest.raises(LearntraceError, match=r"lost its lock|wrote to"):
        night(lake, meanwhile=take_over, lock=held)
    assert stored_files(lake) == left
    learntrace("check", "--warehouse", lake)
    learntrace("rollback", "--warehouse", lake, "--to", 4)


def test_a_stalled_writer_does_not_commit_into_the_next_writers_run(lake):
    def take_over():
        os.utime(next((lake / "leases").iterdir()), (0, 0))
        with lock.lease(other := Warehouse(str(lake))):
            committing.repair(other)
            other.put("internal/marks/pending-000005", b"")
            left.update(stored_files(lake))

    left = {}
    with pytest.raises(LearntraceError):
        night(lake, meanwhile=take_over, lock=lock.lease)
    assert stored_files(lake).items() == {(path, at) for path, at in left.items() if path.parts[0] != "leases"}


def test_a_lapsed_lease_that_nobody_took_still_serves(lake, monkeypatch):
    later = time.time() + 2 * lock.LEASE_SECONDS
    night(lake, meanwhile=lambda: monkeypatch.setattr(time, "time", lambda: later), lock=lock.lease)
    assert len(read_table(lake, "runs")) == 5


@pytest.mark.parametrize("name", ["status", "trace", "vacuum", "check"])
def test_a_newer_format_is_refused_untouched(learntrace, lake, monkeypatch, name):
    monkeypatch.setattr(store, "FORMAT_VERSION", 0)
    before = stored_files(lake)
    assert "Upgrade learntrace" in learntrace(name, "--warehouse", lake, status=2).err
    assert stored_files(lake) == before
