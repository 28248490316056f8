"""A folder that cannot be read is not an empty one."""

import errno
import os
import shutil
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from pipeline.engines.spark.stores import files_at
from pipeline.errors import InputError
from pipeline.reading.files.listing import files_here
from tests.helpers import write


@pytest.fixture
def forbid(monkeypatch):
    """Taking its permissions away would not stop root."""

    def within(folder):
        def guarded(real):
            def call(path, *arguments):
                if path.is_relative_to(folder):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
                return real(path, *arguments)

            return call

        for name in ("iterdir", "lstat"):
            monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))

    return within


@pytest.fixture
def table(tmp_path):
    write_deltalake(tmp_path / "lake" / "answers", pa.table({"learner_id": ["a"]}))
    return tmp_path / "lake" / "answers"


@pytest.mark.parametrize("given", ["", "*", "*/*.csv", "*/day.csv"])
def test_an_unreadable_subfolder_is_named(tmp_path, forbid, given):
    for school in ("north", "south"):
        write(tmp_path / school / "day.csv", "learner_id")
    assert len(files_here(str(tmp_path / given))) == 2
    forbid(tmp_path / "south")
    with pytest.raises(InputError, match=r"south.* cannot be listed: Permission denied"):
        files_here(str(tmp_path / given))


@pytest.mark.parametrize("given", ["", "*.parquet"])
def test_an_unreadable_log_is_named(table, forbid, given):
    forbid(table / "_delta_log")
    with pytest.raises(InputError, match="_delta_log cannot be listed"):
        files_here(str(table / given))


def test_a_refusal_above_the_logs_does_not_block_them(table, forbid):
    shutil.rmtree(table / "_delta_log")
    forbid(table.parent / "metadata")
    assert [file.kind for file in files_here(str(table))] == ["file"]


def test_a_log_with_only_a_checkpoint_or_with_nothing_still_marks_a_table(table):
    DeltaTable(table).create_checkpoint()
    (table / "_delta_log" / f"{0:020}.json").unlink()
    assert [file.kind for file in files_here(str(table))] == ["delta"]
    for path in (table / "_delta_log").iterdir():
        path.unlink()
    with pytest.raises(InputError, match="has no commit"):
        files_here(str(table))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["at 10:30", "a [1] {b,c}"])
def test_spark_tells_tables_from_loose_files_in_a_folder_of_any_name(spark, table, name):
    table = table.parent.rename(table.parent.with_name(name)) / table.name
    assert [file.kind for file in files_at(spark, str(table))] == ["delta"]
    shutil.rmtree(table / "_delta_log")
    write(table / "metadata" / "_notes.txt", "")
    assert [file.kind for file in files_at(spark, str(table))] == ["file"]
    write(table / "metadata" / "v1.metadata.json", "{}")
    with pytest.raises(InputError, match="Iceberg"):
        files_at(spark, str(table))
