"""The files of a warehouse, on a disk or an object store. It needs no Spark."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from deltalake.exceptions import DeltaError
from deltalake.fs import DeltaStorageHandler
from pyarrow import fs

from pipeline.core.failures import cannot, store_error
from pipeline.core.paths import LOCAL_SCHEME, refuse_half_url, shown
from pipeline.errors import FULL, InputError, LearntraceError, StoreError, remedy

# The lock is confirmed once for this many deletions.
DELETES_A_CONFIRMATION = 100


class Storage:
    def __init__(self, location: str, *, create: bool = False) -> None:
        location = re.sub(LOCAL_SCHEME, "/", location)
        refuse_half_url(location)
        self.is_local = "://" not in location
        self.uri = str(Path(location).resolve()) if self.is_local else location.rstrip("/")
        self.name = shown(location)
        # Called before each write. While a lock is held, it raises if that lock has been lost.
        self.confirm_lock: Callable[[], None] | None = None
        if self.is_local and (escape := re.search("%[0-9A-Fa-f]{2}", self.uri)):
            raise InputError(f"{self.uri}: Delta reads '{escape[0]}' in a path as an escape. Rename that folder.")
        if self.is_local and create:
            try:
                Path(self.uri).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                advice = remedy(str(error)) if FULL.search(str(error)) else "Give --warehouse a folder to write to."
                raise InputError(f"{self.name}: {error.strerror}. {advice}") from error
        if self.is_local and not Path(self.uri).is_dir():
            raise InputError(f"{self.name}: no such warehouse. Check the path, or make one with `learntrace run`.")

    @cached_property
    def storage(self) -> fs.FileSystem:
        """The file system to read with. On a disk, deltalake's would hide the `name#1` that a killed write leaves."""
        if self.is_local:
            return fs.SubTreeFileSystem(self.uri, fs.LocalFileSystem())
        return fs.PyFileSystem(self._handler)

    def url(self, folder: str) -> str:
        return Path(self.uri, folder).as_uri() if self.is_local else f"{self.uri}/{folder}"

    def holds(self, name: str) -> bool:
        """Whether a file is within it, as when the warehouse lies in the folder of logs."""
        return name.startswith(self.uri + "/")

    def get(self, path: str) -> bytes:
        with self.reaching(path, "read"), self.storage.open_input_file(path) as file:
            return bytes(file.read())

    def find(self, path: str) -> bytes | None:
        return self.get(path) if self.is_file(path) else None

    def is_file(self, path: str) -> bool:
        with self.reaching(path, "read"):
            return bool(self.storage.get_file_info(path).is_file)

    def put(self, path: str, content: bytes) -> None:
        """Write a file, which appears whole or not at all."""
        self._confirm()
        try:
            stream = raw_output_stream(self._handler, path)
            stream.write(content)
            stream.close()
        except OSError as error:  # Here even "not found" is the store's failure, as when its bucket is gone.
            raise StoreError(cannot(f"{self.name}/{path}", "written", error)) from error

    def delete(self, paths: Sequence[str]) -> None:
        for number, path in enumerate(paths):
            if number % DELETES_A_CONFIRMATION == 0:
                self._confirm()
            with self.reaching(path, "deleted"), suppress(FileNotFoundError):
                self.storage.delete_file(path)
            # Only a disk has folders to leave behind. One that stays, as when it is not empty, does no harm.
            for folder in Path(path).parents[:-1] if self.is_local else []:
                with suppress(OSError):
                    Path(self.uri, folder).rmdir()

    def children(self, folder: str) -> list[fs.FileInfo]:
        """The files and folders directly in a folder."""
        with self.reaching(folder, "listed"):
            return list(self.storage.get_file_info(fs.FileSelector(folder, allow_not_found=True)))

    def files_under(self, folder: str) -> list[fs.FileInfo]:
        """The files under a folder, at any depth."""
        with self.reaching(folder, "listed"):
            found = self.storage.get_file_info(fs.FileSelector(folder, recursive=True, allow_not_found=True))
        return [entry for entry in found if entry.is_file]

    def sizes(self, paths: Collection[str]) -> dict[str, int]:
        """The size of each of these files that exists. An object store is asked once for each folder."""
        if self.is_local:
            with self.reaching(os.path.commonpath(list(paths) or [""]), "read"):
                found = self.storage.get_file_info(list(paths))
        else:
            found = [entry for folder in {path.rpartition("/")[0] for path in paths} for entry in self.children(folder)]
        return {entry.path: entry.size for entry in found if entry.is_file and entry.path in paths}

    @contextmanager
    def reaching(self, path: str, verb: str) -> Iterator[None]:
        """Raise the store's own failures as a `StoreError`, so that no caller takes one for absence or damage."""
        try:
            yield
        except LearntraceError:
            raise
        except Exception as error:
            if failure := store_error(error, f"{self.name}/{path}", verb):
                raise failure from error
            raise

    def _confirm(self) -> None:
        if self.confirm_lock:
            self.confirm_lock()

    @cached_property
    def _handler(self) -> DeltaStorageHandler:
        try:
            return DeltaStorageHandler(self.url(""))
        except (DeltaError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{self.name} cannot be opened: {cause}. docs/clusters.md lists the stores.") from error


def raw_output_stream(handler: DeltaStorageHandler, path: str) -> Any:
    """A private call into deltalake. Its stream takes only bytes, and the public wrapper around it passes buffers."""
    return handler._handler.open_output_stream(path)
