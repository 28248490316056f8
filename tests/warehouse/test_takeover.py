"""A writer stalls after it has confirmed its lock, and another command takes over."""

import os
import time

import pytest

from pipeline.errors import LearntraceError
from pipeline.warehouse import deltalog
from pipeline.warehouse.commit import committing, lock
from pipeline.warehouse.maintenance.check import check
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from tests.helpers import read_table, stored_files, write
from tests.warehouse.nights import night


def take_over(folder, held=lock.lease):
    for path in folder.glob("leases/*"):
        os.utime(path, (0, 0))
    (folder / ".lock").unlink(missing_ok=True)
    with held(warehouse := Warehouse(str(folder))):
        committing.repair(warehouse)


def stall_before(monkeypatch, commit, table, meanwhile):
    real = getattr(deltalog, commit)

    def stalling(where, *arguments, **options):
        if getattr(where, "table_uri", where).rstrip("/").endswith(f"/{table}"):
            monkeypatch.setattr(deltalog, commit, real)
            meanwhile()
        real(where, *arguments, **options)

    monkeypatch.setattr(deltalog, commit, stalling)


def rows_of(folder):
    return {name: Warehouse(str(folder)).files(name) for name in TABLES}


@pytest.mark.slow
@pytest.mark.parametrize("held", [lock.lease, lock.file_lock])
@pytest.mark.parametrize("table", ["events", "sessions", "runs"])
@pytest.mark.parametrize("commit", ["swap", "create"])
def test_its_commit_fails(lake, tmp_path, monkeypatch, held, table, commit):
    if commit == "create":
        (lake := tmp_path / "new").mkdir()
    before = rows_of(lake)
    stall_before(monkeypatch, commit, table, lambda: take_over(lake, held))
    with pytest.raises(LearntraceError, match="lost its lock"):
        night(lake, lock=held)
    assert rows_of(lake) == before
    assert not check(Warehouse(str(lake))).problems
    night(lake, lock=held)
    assert not check(Warehouse(str(lake))).problems


def test_the_next_command_fences_again_if_one_dies_half_way(lake, monkeypatch):
    def meanwhile():
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            real = Warehouse.fence
            patch.setattr(Warehouse, "fence", lambda self, table: 1 / 0 if table == "events" else real(self, table))
            take_over(lake)
        take_over(lake)

    stall_before(monkeypatch, "swap", "events", meanwhile)
    with pytest.raises(LearntraceError, match="lost its lock"):
        night(lake, lock=lock.lease)
    assert "night5" not in set(read_table(lake, "events").learner_id)


def test_a_lease_is_lost_as_soon_as_another_command_begins_to_take_over(tmp_path):
    (held := lock.Lease(Warehouse(str(tmp_path)))).write()
    os.utime(tmp_path / held.path, (0, 0))
    write(tmp_path / "leases" / ("a" * 32), "held")
    assert not held.stands()


def test_a_renewal_that_stalls_does_not_bring_a_lost_lease_back(tmp_path, monkeypatch):
    (held := lock.Lease(Warehouse(str(tmp_path)))).write()
    later = time.time() + 2 * lock.LEASE_SECONDS

    def stalled_write(real=held.write):
        take_over(tmp_path)
        monkeypatch.setattr(time, "time", lambda: later)
        real()

    monkeypatch.setattr(held, "write", stalled_write)
    assert not held.stands(renew=True)
    assert not held.stands()


def test_a_table_that_has_lost_its_log_is_not_given_a_new_one(lake):
    for path in (lake / "events" / "_delta_log").iterdir():
        path.unlink()
    os.utime(write(lake / "leases" / ("d" * 32), "held"), (0, 0))
    before = stored_files(lake)
    with pytest.raises(LearntraceError, match="damaged"), lock.lease(Warehouse(str(lake))):
        pass
    assert stored_files(lake) == before


def test_a_fence_is_not_taken_for_a_commit_of_the_last_release(released):
    for table in ("runs", "internal/sources"):
        (released / table / "_delta_log" / f"{1:020}.json").unlink()
    write(released / "leases" / ("d" * 32), "held")
    take_over(released)
    assert len(read_table(released, "events")) == 417
