"""A warehouse's Delta tables, runs and models. It needs no Spark."""

import io
import json
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError, TableNotFoundError

from pipeline.core.failures import cannot
from pipeline.core.progress import log
from pipeline.errors import Damaged, InputError, LearntraceError, StoreError
from pipeline.models.fitted import Fitted
from pipeline.warehouse import deltalog
from pipeline.warehouse.storage import features
from pipeline.warehouse.storage.datafiles import DataFile, conformed, statistics
from pipeline.warehouse.storage.folder import Storage
from pipeline.warehouse.tables import CODED_TEXT, TABLES

FORMAT_VERSION = 4
CHECKPOINTS = "checkpoints"  # holds <16 hex digits>.npz; a file of any other name there is not ours
LAST_VALIDATION = "validation/last.json"
COMMIT_TRIES = 5
MOST_ERROR_CHARACTERS = 200  # of a library's message, when one of ours quotes it
FROM_BACKUP = "Copy it again from a backup."

Run = dict[str, Any]  # a row of `runs`
Snapshot = dict[str, list[DataFile]]  # each table's files


def traced_run(run: Run) -> int:
    """The run that the learners' tables are current to. Earlier formats lack some of them, and are traced afresh."""
    return int(run["traced_run"]) if run["format_version"] >= 3 else 0


def has_erased(run: Run) -> bool:
    """Whether it removed a learner, so that no earlier version may stay."""
    return bool(run["command"] == "erase" and not json.loads(run["details"]).get("matched_nothing"))


def model_path(model_id: str) -> str:
    return f"models/{model_id}.npz"


class Warehouse(Storage):
    def __init__(self, location: str, *, create: bool = False) -> None:
        super().__init__(location, create=create)
        self.forget()

    def forget(self) -> None:
        """Drop what has been read so far. A log that is open is otherwise read only from where it was left."""
        self._heads: dict[str, DeltaTable] = {}
        self._versions: dict[tuple[str, int], list[DataFile]] = {}
        self._runs: tuple[list[DataFile], list[Run]] = ([], [])

    def runs(self, files: Sequence[DataFile] | None = None) -> list[Run]:
        """Every published run, oldest first."""
        files = self.files("runs") if files is None else list(files)
        if files != self._runs[0]:
            self._runs = files, self._read_runs(files)
        return list(self._runs[1])

    def snapshot(self, run: Run | None) -> Snapshot:
        """Each table's files as that run committed them. For the last run, `state.published` checks them too."""
        return {table: self.files_of(run, table) for table in TABLES if table != "runs"}

    def files_of(self, run: Run | None, table: str) -> list[DataFile]:
        version = json.loads(run["table_versions"]).get(table) if run else None
        if run is None or version is None:
            return []
        files = self.files(table, version)
        rows = sum(file.rows for file in files)
        recorded = json.loads(run["details"]).get("rows", {}).get(table, rows)
        if rows != recorded:
            raise Damaged(
                f"{TABLES[table].folder}/_delta_log gives {rows:,} rows at version {version}, "
                f"and run {run['run']} published {recorded:,}. {FROM_BACKUP}"
            )
        return files

    def files(self, table: str, version: int | None = None) -> list[DataFile]:
        if version is None:
            head = self.delta(table)
            return self._files(table, head) if head else []
        if (table, version) in self._versions:
            return list(self._versions[table, version])
        return self._files(table, self._at(table, version))

    def delta(self, table: str, version: int | None = None) -> DeltaTable | None:
        """The table at a version, which must exist; or as it is now, which is None if it has no log."""
        if version is not None:
            return self._at(table, version)
        with self._reading_log(table):
            if head := self._heads.get(table):
                if self.is_file(deltalog.entry_path(TABLES[table], head.version() + 1)):  # far quicker to ask
                    head.update_incremental()
            else:
                try:
                    self._heads[table] = DeltaTable(self.url(TABLES[table].folder))
                except TableNotFoundError:
                    return None
        return self._heads[table]

    def entry(self, table: str, version: int) -> deltalog.Entry:
        path = deltalog.entry_path(TABLES[table], version)
        with self.reading(path):
            return deltalog.Entry.parse(self.get(path))

    def read(self, table: str, files: Sequence[DataFile]) -> pa.Table:
        """A small table, in memory."""
        schema, parts = TABLES[table].schema, (self._parquet(table, file) for file in files)
        return pa.concat_tables([schema.empty_table(), *(conformed(part, schema) for part in parts)])

    def dataset(self, table: str, files: Sequence[DataFile], *, coded: bool = False) -> ds.Dataset:
        """A table of any size, to be streamed. It is far quicker to read if its texts may stay `coded`."""
        paths = [f"{TABLES[table].folder}/{file.path}" for file in files]
        schema = TABLES[table].coded_schema if coded else TABLES[table].schema
        parquet = ds.ParquetFileFormat(dictionary_columns=[field.name for field in schema if field.type == CODED_TEXT])
        return ds.FileSystemDataset.from_paths(paths, schema, parquet, self.storage)

    def footer(self, table: str, path: str) -> pq.FileMetaData:
        path = f"{TABLES[table].folder}/{path}"
        with self.reading(path), self.storage.open_input_file(path) as file:
            return pq.read_metadata(file)

    def write(self, table: str, path: str, rows: pa.Table) -> DataFile:
        """Write a small table's file, which is not yet committed."""
        content = io.BytesIO()
        pq.write_table(rows, content)
        self.put(f"{TABLES[table].folder}/{path}", content.getvalue())
        return DataFile(path, len(content.getvalue()), len(rows), statistics(pq.read_metadata(content)))

    def faults(self, table: str, files: Sequence[DataFile]) -> list[str]:
        """A line for each of these files that is missing, or is not of the size that it was written with."""
        wanted = {f"{TABLES[table].folder}/{file.path}": file.size for file in files}
        found = self.sizes(wanted)
        return [
            f"{path} has {found[path]:,} bytes instead of {size:,}" if path in found else f"{path} is missing"
            for path, size in wanted.items()
            if found.get(path) != size
        ]

    def commit(self, table: str, files: Sequence[DataFile], same_rows: Collection[DataFile] = ()) -> int:
        """Make the table hold exactly these files. Returns the version at which it does.

        `same_rows` are old files that go and new ones that come with just the same rows. They are swapped first,
        in a commit of their own with dataChange=false. The rest changes in one transaction.
        """
        while self._advance(table, lambda delta: self._commit_next(table, delta, set(files), set(same_rows))):
            pass
        return self._heads[table].version()

    def fence(self, table: str) -> None:
        """Make any commit fail that another writer has prepared for this table and not yet sent."""

        def commit(delta: DeltaTable | None) -> bool:
            if delta and any(features.obstacles(delta, TABLES[table], removes_rows=False)):
                return False  # That writer saw the obstacle too, or else the commit that set it is in its way.
            self._confirm()
            deltalog.fence(delta, self.url(TABLES[table].folder), TABLES[table])
            return True

        self._advance(table, commit)

    def require_writable(
        self, table: str, old: Collection[DataFile], new: Collection[DataFile], same_rows: Collection[DataFile] = ()
    ) -> None:
        """Refuse if the table, as last read, has a property that a commit from `old` files to `new` cannot honour."""
        added, removed = set(new) - set(old), set(old) - set(new)
        removes_rows = bool(removed - _moved(added, removed, set(same_rows))[1])
        delta = self._heads.get(table)
        for obstacle, fix in features.obstacles(delta, TABLES[table], removes_rows=removes_rows) if delta else []:
            raise InputError(f"{self.name}/{TABLES[table].folder} cannot be written, because it has {obstacle}. {fix}")

    def needs_commit(self, table: str, files: Collection[DataFile]) -> bool:
        """Whether the table, as last read, has other files than these or lacks a column."""
        delta = self._heads.get(table)
        return (
            not delta
            or set(files) != set(self._files(table, delta))
            or bool(deltalog.lacking_columns(delta, TABLES[table]))
        )

    def model(self, model_id: str) -> Fitted:
        with self.reading(path := model_path(model_id)):
            content = self.get(path)
        return Fitted.from_bytes(content, f"{self.name}/{path}")

    def last_validation(self) -> dict[str, Any] | None:
        """The summary of the last check, whether or not its run was published."""
        try:
            return None if (content := self.find(LAST_VALIDATION)) is None else dict(json.loads(content))
        except ValueError:
            log.warning("%s/%s cannot be read. The next run writes it again.", self.name, LAST_VALIDATION)
            return None

    @contextmanager
    def reading(self, path: str) -> Iterator[None]:
        """Raise `Damaged` if the block finds this file missing or unreadable."""
        try:
            with self.reaching(path, "read"):
                yield
        except FileNotFoundError:
            raise Damaged(f"{path} is missing. {FROM_BACKUP}") from None
        except (ValueError, KeyError, OSError) as error:  # Arrow raises OSError for Parquet that does not decode.
            raise Damaged(f"{path} cannot be read: {_brief(error)}. {FROM_BACKUP}") from error

    def _advance(self, table: str, commit: Callable[[DeltaTable | None], bool]) -> bool:
        """Call `commit` on the table as it is now, and again if its version is taken. Returns whether it committed."""
        folder, delta = TABLES[table].folder, self.delta(table)
        for _ in range(COMMIT_TRIES):
            version = delta.version() if delta else -1
            try:
                with self.reaching(f"{folder}/_delta_log", "written"):
                    if not commit(delta):
                        return False
            except DeltaError as error:
                if (delta := self.delta(table)) and delta.version() > version:
                    continue  # Someone else took that version, perhaps to set a comment.
                raise LearntraceError(
                    f"Delta refused a commit to {self.name}/{folder}: {_brief(error)}. "
                    "Undo any change that another program has made to its properties."
                ) from error
            if (delta := self.delta(table)) and (delta.version() + 1) % deltalog.VERSIONS_A_CHECKPOINT == 0:
                with self.reaching(f"{folder}/_delta_log", "written"):
                    delta.create_checkpoint()
            return True
        raise LearntraceError(f"Another program keeps committing to {self.name}/{folder}. Run this once it has ended.")

    def _commit_next(self, name: str, delta: DeltaTable | None, files: set[DataFile], same: set[DataFile]) -> bool:
        """Make the next commit towards these files. Returns False if none is needed."""
        table, current = TABLES[name], set(self._files(name, delta) if delta else [])
        # An internal table may also lose or change columns, once none of its earlier files is left.
        is_new_layout = delta and table.internal and not current & files and not deltalog.has_layout(delta, table)
        if delta and not self.needs_commit(name, files):
            return False
        self.require_writable(name, current, files, same)
        added = {replace(one, stats=one.stats or statistics(self.footer(name, one.path))) for one in files - current}
        removed = current - files
        coming, going = _moved(added, removed, same)
        self._confirm()
        if delta is None:
            deltalog.create(self.url(table.folder), table, added)
        elif is_new_layout:
            deltalog.overwrite(delta, table, added)
        elif deltalog.lacking_columns(delta, table):
            deltalog.add_columns(delta, table)
        elif coming:
            deltalog.swap(delta, coming, going, changes_rows=False)
        else:
            deltalog.swap(delta, added, removed, changes_rows=True)
        return True

    def _at(self, table: str, version: int) -> DeltaTable:
        head, folder = self.delta(table), TABLES[table].folder
        if head is None:
            raise Damaged(f"{folder}/_delta_log is missing, or lacks its start. {FROM_BACKUP}")
        if head.version() < version:
            raise Damaged(f"{deltalog.entry_path(TABLES[table], head.version() + 1)} is missing. {FROM_BACKUP}")
        with self._reading_log(table):
            return head if head.version() == version else DeltaTable(self.url(folder), version)

    def _files(self, table: str, delta: DeltaTable) -> list[DataFile]:
        if (key := (table, delta.version())) not in self._versions:
            with self._reading_log(table):
                listed = deltalog.listed_files(delta)
            self._versions[key] = sorted(
                DataFile(path, size, self.footer(table, path).num_rows if rows is None else rows)
                for path, size, rows in listed
            )
        return list(self._versions[key])

    def _read_runs(self, files: Sequence[DataFile]) -> list[Run]:
        parts = [self._parquet("runs", file) for file in files]
        if not all("format_version" in part.column_names for part in parts):
            raise not_ours(self, "runs")
        # Checked before anything else is read, since a newer format may have other columns.
        newest = max((number for part in parts for number in part["format_version"].to_pylist()), default=0)
        if newest > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has warehouse format {newest}, and this learntrace reads "
                f"up to {FORMAT_VERSION}. Upgrade learntrace; the warehouse was left as it is."
            )
        runs = [run for part in parts for run in conformed(part, TABLES["runs"].schema).to_pylist()]
        return sorted(runs, key=lambda run: run["run"])

    def _parquet(self, table: str, file: DataFile) -> pa.Table:
        with self.reading(path := f"{TABLES[table].folder}/{file.path}"):
            return pq.ParquetFile(pa.BufferReader(self.get(path))).read()

    @contextmanager
    def _reading_log(self, table: str) -> Iterator[None]:
        folder = f"{TABLES[table].folder}/_delta_log"
        try:
            with self.reaching(folder, "read"):
                yield
        except LearntraceError:
            raise
        except Exception as error:  # deltalake has no one class for a log that it cannot parse.
            self._heads.pop(table, None)
            if isinstance(error, OSError) and not isinstance(error, FileNotFoundError):
                raise StoreError(cannot(f"{self.name}/{folder}", "read", error)) from error
            if re.search("[Ff]eature|reader version", str(error)):
                place = f"{self.name}/{TABLES[table].folder}"
                raise InputError(f"{place} cannot be read: {_brief(error)}. {features.DROP_FEATURE}") from error
            raise Damaged(f"{folder} cannot be read: {_brief(error)}. {FROM_BACKUP}") from error


def not_ours(warehouse: Warehouse, table: str) -> InputError:
    return InputError(
        f"{warehouse.name}/{TABLES[table].folder} was not made by learntrace, which needs that name for a table. "
        "Nothing was changed. Give --warehouse a folder of its own."
    )


def _moved(added: set[DataFile], removed: set[DataFile], same: set[DataFile]) -> tuple[set[DataFile], set[DataFile]]:
    """The files that come and those that go, if between them no row changes."""
    coming, going = {file for file in added if file in same}, removed & same
    is_even = coming and sum(file.rows for file in coming) == sum(file.rows for file in going)
    return (coming, going) if is_even else (set(), set())


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:MOST_ERROR_CHARACTERS].rstrip(".")
