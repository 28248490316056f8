"""Folders that are tables. Their files include rows that were deleted, so only their log says what they hold."""

import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from pipeline.core.failures import store_error
from pipeline.core.paths import shown
from pipeline.core.progress import log
from pipeline.errors import DENIED, InputError
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.typing.times import timestamp

LOG = "_delta_log"
MARKERS = {"Delta": LOG, "Iceberg": "metadata/*.metadata.json", "Hudi": ".hoodie/hoodie.properties"}
DATA_ENDINGS = (".parquet", ".orc", ".avro")
# With these, the data files still are plain Parquet under the table's own column names.
READABLE_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "columnMapping"}
THROUGH_CATALOG = "Read it through Spark's catalog, as table:catalog.schema.name."

HasAny = Callable[[str, Sequence[str]], bool]  # whether a folder has anything that matches one of the patterns


class Extent(Enum):
    """How the rows that are read from a table stand to those that are stored of it."""

    CHANGES = "they are added to those, or removed from them"
    WHOLE = "they take the place of all of those"
    PART = "they are some of what it holds, and may be among those"
    SUCCESSOR = "those were of an earlier table of this name, and stay as a file's would"


@dataclass(frozen=True)
class Changes:
    added: list[LogFile]  # the oldest first
    removed: list[LogFile] = field(default_factory=list)
    extent: Extent = Extent.CHANGES
    warnings: list[str] = field(default_factory=list)


def with_tables(files: Sequence[LogFile], given: str, has_any: HasAny) -> list[LogFile]:
    """The files, with each Delta table in the place of its own files. Other kinds of table are refused."""

    with_logs = {file.uri.rpartition("/")[0] for file in files if file.uri.endswith(f"/{LOG}")}
    folders = with_logs | {file.uri.rpartition("/")[0] for file in files if file.uri.endswith(DATA_ENDINGS)}
    # A table that has been emptied and vacuumed has only its log, which Spark does not list.
    folders |= set() if files or "*" in given else {given.rstrip("/")}
    # Where the log would be, if these files were those of an ordinary table.
    likely_roots = {re.sub(r"(/[^/]*=[^/]*)+$", "", folder) for folder in folders}

    is_key_of_tables: dict[str, bool] = {}

    def has_marker(folder: str) -> bool:
        """Whether the folder has a table's log or metadata.

        Partitions are many and a store is slow, so the first folder of a key answers for those beside it.
        """
        key = re.sub("=[^/]*$", "=", folder)
        if folder in with_logs or is_key_of_tables.get(key, True):
            is_key_of_tables.setdefault(key, found := has_any(folder, list(MARKERS.values())))
            return found
        return False

    def kind_of(folder: str) -> str | None:
        try:
            if not has_marker(folder):
                return None
        except InputError as error:
            # Credentials are often good for one folder only, and those above it must not block its logs.
            is_above = shown(given).startswith(f"{shown(folder)}/") and folder not in likely_roots
            if not (is_above and DENIED.search(str(error))):
                raise
            log.warning(
                "%s may not be looked into, so %s is taken to be no part of a table there", shown(folder), shown(given)
            )
            return None
        return next((kind for kind, marker in MARKERS.items() if has_any(folder, [marker])), None)

    @cache
    def table_around(folder: str) -> str | None:
        if folder.endswith((":", "/")) or not folder:
            return None
        if table := table_around(folder.rpartition("/")[0]):
            return table
        if (kind := kind_of(folder)) not in (None, "Delta"):
            raise InputError(f"{shown(folder)} is a table of Apache {kind}, not loose files. {THROUGH_CATALOG}")
        return folder if kind else None

    tables = set(map(table_around, sorted(folders)))
    roots = tuple(f"{table}/" for table in tables if table)
    for root in roots:
        is_in_pattern = any("=" in part for part in shown(given).split("/")[shown(root).count("/") :])
        if is_in_pattern or shown(given).removeprefix(shown(root)) not in (shown(given), "", "*"):
            raise InputError(f"{shown(given)} is part of the Delta table {shown(root)}. Give that folder instead.")
    loose = [file for file in files if not file.uri.startswith(roots) and not file.uri.endswith(f"/{LOG}")]
    return loose + [_as_file(root[:-1]) for root in roots]


def snapshot(table: LogFile) -> list[LogFile]:
    """The data files of the table's version, the oldest first."""
    delta = _open(table.uri, table.size)
    _require_readable(delta, table.name)
    return list(_data_files(delta, table).values())


def committed(table: LogFile, since: int) -> Changes | None:
    """The files whose rows were added or removed after that version. None if a commit or a file is gone.

    A rewrite that changes no row, such as OPTIMIZE, counts only if a later change removed one of its files. So every
    removed row was there before these versions, and every added row is there now.
    """
    from deltalake.fs import DeltaStorageHandler

    _require_readable(delta := _open(table.uri, table.size), table.name)
    types = {field.name: field.type.type for field in delta.schema().fields}
    storage = fs.PyFileSystem(DeltaStorageHandler(_url(table.uri)))
    if since > table.size or (files := _files_at(table, since)) is None:
        return None
    held, commits = set(files), []
    try:
        for version in range(since + 1, table.size + 1):
            actions = [(sign, unquote(action["path"]), action) for sign, action in _commit(storage, version)]
            added = {
                path: _data_file(table, _as_in_a_snapshot(action, types)) for sign, path, action in actions if sign > 0
            }
            # A commit may add a file that is there already, as when it recomputes statistics.
            after = held.difference(path for _, path, _ in actions).union(added)
            commits.append((after - held, held - after, any(action["dataChange"] for *_, action in actions)))
            files, held = files | added, after
    except FileNotFoundError:
        return None

    net = Counter[str]()
    for come, gone, changes_rows in reversed(commits):
        if changes_rows or any(net[path] < 0 for path in come):
            net.update(come)
            net.subtract(gone)
    within = [path for path, count in net.items() if count and ":/" not in path]
    if any(found.type == fs.FileType.NotFound for found in storage.get_file_info(within)):
        return None
    new, old = ([file for path, file in files.items() if net[path] * sign > 0] for sign in (1, -1))
    return Changes(new, old)


def commit_digest(table: LogFile, version: int) -> str | None:
    """A checksum of the commit that made this version, or None if the log no longer has it."""
    from deltalake.fs import DeltaStorageHandler

    try:
        actions = list(_commit(fs.PyFileSystem(DeltaStorageHandler(_url(table.uri))), version))
    except FileNotFoundError:
        return None
    return f"{zlib.crc32(json.dumps(actions, sort_keys=True).encode()):08x}"


def _url(uri: str) -> str:
    return Path(shown(uri)).as_uri() if uri.startswith("file:") else uri


def _open(uri: str, version: int | None = None) -> Any:
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError, TableNotFoundError

    try:
        return DeltaTable(_url(uri), version)
    except TableNotFoundError as error:
        raise InputError(
            f"The Delta table {shown(uri)} has no commit in its _delta_log. "
            "Copy the log again, or remove that folder if the files are to be read as they are."
        ) from error
    except (DeltaError, OSError) as error:
        if failure := store_error(error, f"The Delta table {shown(uri)}", "read"):
            raise InputError(str(failure)) from error
        cause = str(error).partition("\n")[0]
        raise InputError(shown(f"The Delta table {shown(uri)} cannot be read: {cause}. {THROUGH_CATALOG}")) from error


def _as_file(uri: str) -> LogFile:
    delta = _open(uri)
    return LogFile(uri, delta.version(), zlib.crc32(str(delta.metadata().id).encode()), "delta")


def _require_readable(delta: Any, name: str) -> None:
    features = set(delta.protocol().reader_features or []) - READABLE_FEATURES
    if delta.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        raise InputError(
            f"The Delta table {name} uses {', '.join(sorted(features))}, which we cannot read. {THROUGH_CATALOG}"
        )


def _data_file(table: LogFile, action: dict[str, Any]) -> LogFile:
    path = unquote(action["path"])
    uri = path if ":/" in path else f"{table.uri}/{path}"
    return LogFile(uri, action.get("size") or 1, 0, "delta", action.get("partitionValues"))


def _as_in_a_snapshot(action: dict[str, Any], types: Mapping[str, str]) -> dict[str, Any]:
    """A commit's action, with its partition values spelled as a snapshot spells them.

    A commit may write 7 for the partition 7.0, and leave out a time's zone.
    """

    def spelled(name: str, value: str | None) -> str | None:
        if value and types.get(name) in ("float", "double"):
            return str(float(value))
        is_time = value and types.get(name) == "timestamp"
        return str(timestamp(pa.array([value]), "UTC")[0].as_py()) if is_time else value

    given = action.get("partitionValues") or {}
    return action | {"partitionValues": {name: spelled(name, value) for name, value in given.items()}}


def _files_at(table: LogFile, version: int) -> dict[str, LogFile] | None:
    """The table's data files at an earlier version, or None if its log no longer reaches that far back."""
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    try:
        return _data_files(DeltaTable(_url(table.uri), version), table)
    except DeltaError:  # Whatever the cause, to read the whole table is right, and shows any lasting fault.
        return None


def _data_files(delta: Any, table: LogFile) -> dict[str, LogFile]:
    """The table's data files, by their paths within it."""

    def as_file(row: dict[str, Any]) -> LogFile:
        values = {name: None if value is None else str(value) for name, value in (row.get("partition") or {}).items()}
        return _data_file(table, {"path": row["path"], "size": row["size_bytes"], "partitionValues": values})

    if not delta.file_uris():
        return {}
    actions = pa.table(delta.get_add_actions()).sort_by([("modification_time", "ascending"), ("path", "ascending")])
    actions = actions.select([name for name in ("path", "size_bytes", "partition") if name in actions.column_names])
    return {unquote(row["path"]): as_file(row) for row in actions.to_pylist()}


def _commit(storage: fs.FileSystem, version: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """A commit's actions, each with 1 if it adds a file and −1 if it removes one."""
    with storage.open_input_stream(f"{LOG}/{version:020}.json") as stream:
        entries = [json.loads(line) for line in stream.read().splitlines() if line.strip()]
    for name, sign in [("add", 1), ("remove", -1)]:
        yield from ((sign, entry[name]) for entry in entries if entry.get(name))
