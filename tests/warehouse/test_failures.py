"""A disk that is full, or a store that refuses, is named. It is taken neither for absence nor for damage."""

import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import DeltaError

from benchmarks import s3_server
from pipeline.core.failures import refusal_in
from pipeline.errors import StoreError
from pipeline.warehouse import deltalog
from pipeline.warehouse.maintenance.check import check
from pipeline.warehouse.store import Warehouse
from tests import shell
from tests.helpers import stored_files
from tests.warehouse.nights import night

# As deltalake words it.
FULL = "Generic LocalFileSystem error\n  \x1b[31m↳\x1b[0m No space left on device (os error 28)"
FREE_SPACE = "cannot be written: No space left on device. Free some space"


def raising(error):
    def call(*_, **__):
        raise error

    return call


def test_a_full_disk_is_named_with_the_file(lake, monkeypatch):
    monkeypatch.setattr(Warehouse, "_handler", property(raising(OSError(FULL))))
    with pytest.raises(StoreError, match=f"marks/pending-000005 {FREE_SPACE}"):
        night(lake)


def test_a_full_disk_is_named_with_the_table(lake, monkeypatch):
    monkeypatch.setattr(deltalog, "swap", raising(OSError(FULL)))
    with pytest.raises(StoreError, match=f"events/_delta_log {FREE_SPACE}"):
        night(lake)


def test_a_checkpoint_that_fills_the_disk_is_no_damage_and_room_is_made_first(lake, monkeypatch):
    monkeypatch.setattr(deltalog, "VERSIONS_A_CHECKPOINT", 1)
    monkeypatch.setattr(DeltaTable, "create_checkpoint", raising(DeltaError(f"Kernel error: {FULL}")))
    with pytest.raises(StoreError, match=f"events/_delta_log {FREE_SPACE}"):
        night(lake)
    assert not list(lake.glob("sessions/run-000005-*"))
    assert not check(Warehouse(str(lake))).problems


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (f"OSError: {FULL}\npipeline.errors.StoreError: w/events/a is named.\n\tat org.apache", "w/events/a is named."),
        ("Job aborted\nCaused by: java.io.IOException: No space left on device", FREE_SPACE),
        ("[Errno 13] Failed to open local file '/w/events/a'. Detail: [errno 13] Permission denied", "/w/events/a can"),
        (
            "Error performing GET https://h/events/a?sig=hunter2 in 1ms - status code: 403 Forbidden: <Key>hunter2",
            "https://h/events/a cannot be read or written: the store answered 403 Forbidden. Check the credentials",
        ),
        (
            "[FAILED_READ_FILE] while reading file s3a://b/a.csv. \nCaused by: S3; Status Code: 503; Error Code: X",
            "s3a://b/a.csv cannot be read: the store answered 503",
        ),
    ],
)
def test_a_failure_within_a_task_or_a_library_is_recognised(text, wanted):
    found = refusal_in(Exception(text))
    assert isinstance(found, StoreError) and wanted in str(found) and "hunter2" not in str(found)


def test_other_errors_are_not_blamed_on_a_store():
    assert refusal_in(BrokenPipeError(32, "Broken pipe")) is None
    assert refusal_in(FileNotFoundError(2, "No such file or directory", "/w/events/a")) is None


@pytest.fixture
def store(tmp_path, monkeypatch):
    """The server, and the file for the pattern of the requests that it is to refuse."""
    line = [sys.executable, Path(__file__).with_name("failing_s3.py"), fault := tmp_path / "fault"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        try:
            server = s3_server.Server(f"http://127.0.0.1:{int(process.stdout.readline())}")
            for name, value in server.variables.items():
                monkeypatch.setenv(name, value)
            server.client.create_bucket(Bucket=s3_server.BUCKET)
            yield server, fault
        finally:
            process.kill()


def upload(server, folder, name):
    for path in stored_files(folder):
        server.upload(f"{name}/{path}", (folder / path).read_bytes())
    return f"s3://{s3_server.BUCKET}/{name}"


@pytest.mark.slow
def test_a_refused_credential_is_named_by_every_kind_of_request(learntrace, store, lake, tmp_path):
    server, fault = store
    DeltaTable(lake / "events").create_checkpoint()
    url = upload(server, lake, "w")
    for command, pattern, place in [
        (["status"], r"GET .*events/.*checkpoint\.parquet", "events/_delta_log"),
        (["status"], "internal/marks", "internal/marks"),
        (["status"], "HEAD .*models/", "models/"),
        (["check"], r"HEAD .*events/_delta_log/0+\.json", "events/_delta_log/0"),
        (["check"], "GET /school/w/events/run-", "events/run-"),
        (["export", "--to", tmp_path / "a.duckdb"], "GET /school/w/sessions/run-", "sessions/run-"),
        (["vacuum"], "POST .*leases/", "leases/"),
        (["vacuum"], "prefix=w/models/$", "models"),
        (["rollback", "--to=3"], "PUT .*sessions/_delta_log", "sessions/_delta_log"),
    ]:
        fault.write_text(pattern)
        said = learntrace(*command, "--warehouse", url, status=1).err
        last = said.splitlines()[-1]
        assert last.startswith(f"learntrace: {url}/{place}") and "403 Forbidden" in last and "credentials" in last
        assert "made-up" not in said and "backup" not in said
    fault.unlink()
    assert "is whole: 4 runs" in learntrace("check", "--warehouse", url).out


@pytest.mark.slow
def test_a_delta_source_whose_log_is_refused_or_bare_is_not_read_as_loose_files(store, tmp_path):
    server, fault = store
    write_deltalake(tmp_path / "t", pa.table({"learner_id": ["a"], "item_id": ["q"], "correct": [1]}))
    url = upload(server, tmp_path / "t", "lake/answers")
    fault.write_text("answers/_delta_log")
    assert "403" in shell.learntrace(tmp_path, "inspect", url, *server.flags, status=2).stderr.splitlines()[-1]

    fault.unlink()
    server.client.delete_object(Bucket=s3_server.BUCKET, Key=f"lake/answers/_delta_log/{0:020}.json")
    server.upload("lake/answers/_delta_log/", b"")
    fault.write_text("lake/_delta_log")  # above the folder that is given, so it does not block it
    said = shell.learntrace(tmp_path, "inspect", url, *server.flags, status=2).stderr
    assert "may not be looked into" in said and "has no commit" in said
