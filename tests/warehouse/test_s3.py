"""A warehouse's whole life on S3, against a server on loopback, with each command a process of its own."""

import json
import subprocess
import time
from contextlib import suppress

import duckdb
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks import s3_server
from pipeline.warehouse.commit import lock
from pipeline.warehouse.store import Warehouse
from tests import shell
from tests.helpers import QUICK_FIT, read_table
from tests.warehouse.nights import unpack

pytestmark = pytest.mark.slow
LOGS, WAREHOUSE = (f"s3://{s3_server.BUCKET}/{folder}" for folder in ("logs", "warehouse"))


@pytest.fixture
def server(monkeypatch):
    assert all(jar.exists() for jar in s3_server.JARS), "run `make s3-jars` first"
    with s3_server.serving() as running:
        for name, value in running.variables.items():
            monkeypatch.setenv(name, value)
        yield running


def test_a_whole_life(server, learntrace, tmp_path, monkeypatch):
    on_disk, options = unpack(tmp_path), ["--warehouse", WAREHOUSE, *server.flags, *QUICK_FIT]

    def as_process(*arguments, status=0):
        return shell.learntrace(tmp_path, *arguments, *options, status=status)

    def exported(sql):
        learntrace("export", "--to", tmp_path / "s3.duckdb", *options)
        with duckdb.connect(tmp_path / "s3.duckdb") as database:
            return database.sql(sql).fetchall()

    server.upload("logs/first.csv", (tmp_path / "logs" / "first.csv").read_bytes())
    assert "417 kept" in as_process("run", LOGS).stdout

    # A night is killed between two of its commits, after a second writer has been refused.
    for name in ("second.csv", "learner03.csv"):
        server.upload(f"logs/{name}", (tmp_path / "logs" / name).read_bytes())
    warehouse, line = Warehouse(WAREHOUSE), shell.command_line("run", LOGS, *options)
    night = psutil.Popen(line, cwd=tmp_path, env=shell.environment(), stderr=subprocess.DEVNULL)
    try:
        while night.poll() is None and not warehouse.children("leases"):
            time.sleep(0.2)
        assert "Another learntrace command" in learntrace("vacuum", *options, status=1).err
        while night.poll() is None and warehouse.delta("events").version() == 0:
            time.sleep(0.05)
        assert night.poll() is None
    finally:
        for process in [night, *night.children(recursive=True)] if night.poll() is None else []:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        night.wait()
    assert "interrupted" in learntrace("check", *options).out
    assert exported("SELECT count(*) FROM events") == [(417,)]
    assert "its lease ends" in learntrace("vacuum", *options, status=1).err
    with monkeypatch.context() as patch:
        patch.setattr(lock, "LEASE_SECONDS", 0)
        assert "Restoring events" in learntrace("vacuum", *options).err

    assert json.loads(as_process("run", LOGS, "--json").stdout)["counts"]["kept"] == 106
    wanted = sorted(read_table(on_disk, "events")[["event_id", "session_id"]].itertuples(index=False, name=None))
    assert exported("SELECT event_id, session_id FROM events ORDER BY 1") == wanted

    server.upload("fixed/day.csv", b"learner_id,course_id,item_id,correct,timestamp\nlate,algebra,q001,1,2025-01-08\n")
    as_process("backfill", f"s3a://{s3_server.BUCKET}/fixed", "--from=2025-01-08", "--to=2025-01-08")
    assert exported("SELECT DISTINCT learner_id FROM engagement WHERE day = '2025-01-08'") == [("late",)]

    as_process("erase", "--learner", "learner03")
    assert exported("SELECT count(*) FROM events WHERE learner_id = 'learner03'") == [(0,)]
    assert learntrace("vacuum", "--keep-runs=1", *options).out == "Freed 0.0 MB.\n"
    assert "is whole: 4 runs" in learntrace("check", *options).out
    for entry in warehouse.files_under(""):
        content = warehouse.get(entry.path)
        if entry.extension == "parquet":
            content = str(pq.read_table(pa.BufferReader(content)).to_pylist()).encode()
        assert b"learner03" not in content, entry.path


def test_a_missing_bucket_or_connector_is_explained(server, learntrace, tmp_path):
    assert "Check the path" in learntrace("status", "--warehouse", "s3://no-such-bucket/w", status=1).err
    assert "no published run" in learntrace("check", "--warehouse", WAREHOUSE, status=2).err
    assert "no S3 connector" in shell.learntrace(tmp_path, "run", LOGS, "--warehouse", WAREHOUSE, status=2).stderr
