"""A warehouse's Delta tables and files, through deltalake's storage layer. It needs no Spark."""

import json
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from deltalake import DeltaTable, Field, Schema
from deltalake.exceptions import TableNotFoundError
from deltalake.fs import DeltaStorageHandler
from deltalake.transaction import AddAction, RemoveAction, create_table_with_add_actions
from pyarrow import fs

from pipeline.errors import InputError
from pipeline.models.fitted import Fitted
from pipeline.paths import LOCAL_SCHEME, shown
from pipeline.warehouse.tables import TABLES

FORMAT_VERSION = 3
CHECKPOINTS = "checkpoints"
LAST_VALIDATION = "validation/last.json"
# Runs name table versions, so Delta may not drop old log entries by age.
KEEP_LOG = {"delta.enableExpiredLogCleanup": "false"}

Run = dict[str, Any]  # a row of `runs`


def traced_run(run: Run) -> int:
    """The run that the learners' tables are current to. Earlier formats lack some of them, and are traced afresh."""
    return int(run["traced_run"]) if run["format_version"] >= 3 else 0


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """The rows with exactly these columns. One that a later release added is null."""
    columns = [rows[name] if name in rows.column_names else pa.nulls(len(rows)) for name in schema.names]
    return pa.table(columns, schema.names).cast(schema)


@dataclass(frozen=True, order=True)
class DataFile:
    path: str  # within its table's folder: run-<number>-<unique>/<name>.parquet
    size: int
    rows: int

    @property
    def run(self) -> int:
        return int(self.path.split("-")[1])


class Warehouse:
    def __init__(self, location: str, *, create: bool = False) -> None:
        location = re.sub(LOCAL_SCHEME, "/", location)
        self.is_local = "://" not in location
        self.uri = str(Path(location).resolve()) if self.is_local else location.rstrip("/")
        self.name = shown(location)
        if self.is_local and (escape := re.search("%[0-9A-Fa-f]{2}", self.uri)):
            raise InputError(f"{self.uri}: Delta reads '{escape[0]}' in a path as an escape. Rename that folder.")
        if self.is_local and create:
            try:
                Path(self.uri).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"{self.name}: {error.strerror}. Give --warehouse a folder to write to.") from error
        if self.is_local and not Path(self.uri).is_dir():
            raise InputError(f"{self.name}: no such warehouse. Check the path, or make one with `learntrace run`.")

    @cached_property
    def storage(self) -> fs.FileSystem:
        return fs.PyFileSystem(DeltaStorageHandler(self._url("")))

    def runs(self, files: Sequence[DataFile] | None = None) -> list[Run]:
        """Every published run, oldest first."""
        files = self.files("runs") if files is None else files
        # Checked before anything else is read, since a newer format may have other columns.
        newest = max((pc.max(self._parquet("runs", file)["format_version"]).as_py() for file in files), default=0)
        if newest > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has warehouse format {newest}, and this learntrace reads "
                f"up to {FORMAT_VERSION}. Upgrade learntrace; the warehouse was left as it is."
            )
        return sorted(self.read("runs", files).to_pylist(), key=lambda run: run["run"])

    def snapshot(self, run: Run | None) -> dict[str, list[DataFile]]:
        """Each table's files as that run published them, whatever has been committed since."""
        versions = json.loads(run["table_versions"]) if run else {}
        return {name: self.files(name, versions[name]) if name in versions else [] for name in TABLES if name != "runs"}

    def files(self, table: str, version: int | None = None) -> list[DataFile]:
        return _files(self.delta(table, version))

    def delta(self, table: str, version: int | None = None) -> DeltaTable | None:
        if not self.files_under(f"{TABLES[table].folder}/_delta_log"):
            return None
        try:
            return DeltaTable(self._url(TABLES[table].folder), version)
        except TableNotFoundError:
            return None

    def read(self, table: str, files: Sequence[DataFile]) -> pa.Table:
        """A small table, in memory."""
        schema, parts = TABLES[table].schema, (self._parquet(table, file) for file in files)
        return pa.concat_tables([schema.empty_table(), *(conformed(part, schema) for part in parts)])

    def dataset(self, table: str, files: Sequence[DataFile]) -> ds.Dataset:
        """A table of any size, to be streamed."""
        root, storage = (f"{self.uri}/", fs.LocalFileSystem()) if self.is_local else ("", self.storage)
        paths = [f"{root}{TABLES[table].folder}/{file.path}" for file in files]
        return ds.FileSystemDataset.from_paths(paths, TABLES[table].schema, ds.ParquetFileFormat(), storage)

    def next_version(self, table: str, files: Sequence[DataFile]) -> int:
        """The version that `commit` will leave."""
        delta = self.delta(table)
        if delta is None:
            return 0
        gains_columns = bool(_new_fields(table, delta)) and not _is_new_layout(table, delta, files)
        return (
            delta.version() + gains_columns + (set(files) != set(_files(delta)) or _is_new_layout(table, delta, files))
        )

    def commit(self, table: str, files: Sequence[DataFile]) -> None:
        """Make the table hold exactly these files, in one transaction."""
        delta, schema = self.delta(table), Schema.from_arrow(TABLES[table].schema)
        now, current = int(time.time() * 1000), set(_files(delta))
        added = [
            AddAction(file.path, file.size, {}, now, True, json.dumps({"numRecords": file.rows}))
            for file in sorted(set(files) - current)
        ]
        removed = [RemoveAction(file.path, True, now, file.size, {}) for file in sorted(current - set(files))]
        if delta is None:
            create_table_with_add_actions(self._url(TABLES[table].folder), schema, added, configuration=KEEP_LOG)
        elif _is_new_layout(table, delta, files):
            delta.create_write_transaction([*added], "overwrite", schema)
        else:
            if fields := _new_fields(table, delta):
                delta.alter.add_columns(fields)
            if added or removed:
                delta.create_write_transaction([*added, *removed], "append", delta.schema())

    def model(self, model_id: str) -> Fitted:
        path = f"models/{model_id}.npz"
        return Fitted.from_bytes(self.get(path), f"{self.name}/{path}")

    def last_validation(self) -> dict[str, Any] | None:
        """The summary of the last check, whether or not its run was published."""
        return dict(json.loads(content)) if (content := self.find(LAST_VALIDATION)) else None

    def holds(self, table: str, paths: Sequence[str]) -> bool:
        """Whether none of these data files has been vacuumed."""
        folder = TABLES[table].folder
        return {f"{folder}/{path}" for path in paths} <= {entry.path for entry in self.files_under(folder)}

    def find(self, path: str) -> bytes | None:
        return self.get(path) if self.storage.get_file_info(path).is_file else None

    def delete(self, paths: Sequence[str]) -> None:
        for path in paths:
            self.storage.delete_file(path)
            # Only a disk has folders to leave behind.
            for folder in Path(path).parents[:-1] if self.is_local else []:
                with suppress(OSError):
                    Path(self.uri, folder).rmdir()

    def get(self, path: str) -> bytes:
        with self.storage.open_input_file(path) as file:
            return bytes(file.read())

    def put(self, path: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        # The raw stream takes only bytes, and pyarrow's wrapper around it passes buffers.
        stream = self.storage.handler._handler.open_output_stream(path)
        stream.write(content)
        stream.close()

    def files_under(self, folder: str) -> Sequence[fs.FileInfo]:
        """The files under a folder, at any depth."""
        found = self.storage.get_file_info(fs.FileSelector(folder, recursive=True, allow_not_found=True))
        return [entry for entry in found if entry.is_file]

    def _parquet(self, table: str, file: DataFile) -> pa.Table:
        return pq.read_table(pa.BufferReader(self.get(f"{TABLES[table].folder}/{file.path}")))

    def _url(self, folder: str) -> str:
        return Path(self.uri, folder).as_uri() if self.is_local else f"{self.uri}/{folder}"


def _files(delta: DeltaTable | None) -> list[DataFile]:
    if delta is None or not delta.file_uris():
        return []
    actions = pa.table(delta.get_add_actions()).select(["path", "size_bytes", "num_records"])
    return sorted(DataFile(*action.values()) for action in actions.to_pylist())


def _new_fields(table: str, delta: DeltaTable) -> list[Field]:
    known = {field.name for field in delta.schema().fields}
    return [field for field in Schema.from_arrow(TABLES[table].schema).fields if field.name not in known]


def _is_new_layout(table: str, delta: DeltaTable, files: Sequence[DataFile]) -> bool:
    """An internal table may also lose or change columns, once none of its earlier files is left."""
    differs = delta.schema() != Schema.from_arrow(TABLES[table].schema)
    return TABLES[table].internal and differs and not set(_files(delta)) & set(files)
