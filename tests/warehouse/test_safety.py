import errno
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.errors import LearntraceError
from pipeline.warehouse import lock, publishing, store
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from tests.helpers import PUBLIC, assert_same_tables, read_table, stored_files, write

pytestmark = pytest.mark.usefixtures("unchecked")
NIGHT = [
    "learner_id,course_id,item_id,correct,timestamp",
    "learner01,algebra,q001,1,2025-03-01",
    "new,algebra,new,0,2025-03-01",
    ",,,,x",
]


def data_files(warehouse):
    return {str(path) for path in stored_files(warehouse) if path.name.startswith("part-")}


def test_a_kill_at_each_stage_of_publishing_is_repaired_by_the_next_run(
    learntrace, published, warehouse, tmp_path, monkeypatch
):
    night = ["run", write(tmp_path / "log.csv", *NIGHT), "--set=clean.max_reject_share=1", "--warehouse"]
    real = publishing.commit

    def keep_the_draft(target, *draft):
        shutil.copytree(warehouse, tmp_path / "staged")
        (tmp_path / "draft.pickle").write_bytes(pickle.dumps(draft))
        real(target, *draft)

    with monkeypatch.context() as patch:
        patch.setattr(publishing, "commit", keep_the_draft)
        learntrace(*night, warehouse)
    subprocess.run([sys.executable, Path(__file__).with_name("commit_and_die.py"), tmp_path], check=True)
    *killed, finished = sorted(tmp_path.glob("killed-*"))
    assert len(killed) == len(TABLES)
    assert_same_tables(finished, warehouse, PUBLIC)

    old, new = ({name: read_table(one, name) for name in PUBLIC} for one in (published / "warehouse", warehouse))
    clean = {name: Warehouse(str(published / "warehouse")).files(name) for name in TABLES}
    for stage, folder in enumerate(killed):
        for name in set(PUBLIC) & set(list(TABLES)[max(stage - 1, 0) : stage + 1]):
            assert (rows := read_table(folder, name)).equals(old[name]) or rows.equals(new[name])
        if stage in (4, len(killed) - 1):
            learntrace(*night, folder)
            assert_same_tables(folder, warehouse, set(PUBLIC) - {"runs"})
        else:
            # A rerun begins with this, and then reads nothing but these files.
            publishing.repair(damaged := Warehouse(str(folder)))
            assert all(damaged.files(name) == clean[name] for name in TABLES)
            assert data_files(folder) == data_files(published / "warehouse")


def test_a_full_disk_leaves_the_last_run(learntrace, published, warehouse, tmp_path, monkeypatch):
    real = Warehouse.commit

    def commit(self, table, files):
        if table == "predictions" and files != self.files(table):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(self, table, files)

    monkeypatch.setattr(Warehouse, "commit", commit)
    failure = learntrace("run", write(tmp_path / "log.csv", *NIGHT[:3]), "--warehouse", warehouse, status=1)
    assert "No space left" in failure.err and "Traceback" not in failure.err
    assert_same_tables(warehouse, published / "warehouse", PUBLIC)
    assert data_files(warehouse) == data_files(published / "warehouse")


def test_a_second_writer_is_refused(learntrace, warehouse):
    with lock.locked(Warehouse(str(warehouse))):
        assert "Another learntrace command" in learntrace("trace", "--warehouse", warehouse, status=1).err
        learntrace("status", "--warehouse", warehouse)


def test_a_lease_refuses_a_second_writer_until_it_has_lapsed(tmp_path):
    warehouse = Warehouse(str(tmp_path))
    with lock.lease(warehouse), pytest.raises(LearntraceError, match="Another"), lock.lease(warehouse):
        pass
    os.utime(dead := write(tmp_path / "leases" / "dead", "held"), (0, 0))
    with lock.lease(warehouse):
        assert not dead.exists()


@pytest.mark.parametrize("command", ["status", "trace", "vacuum"])
def test_a_newer_format_is_refused_untouched(learntrace, warehouse, monkeypatch, command):
    monkeypatch.setattr(store, "FORMAT_VERSION", 0)
    before = stored_files(warehouse)
    assert "Upgrade learntrace" in learntrace(command, "--warehouse", warehouse, status=2).err
    assert stored_files(warehouse) == before
