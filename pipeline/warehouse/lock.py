"""One writer at a time. A second is refused at once, and a dead one's lock does not block."""

import fcntl
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from pipeline.errors import LearntraceError
from pipeline.warehouse.store import Warehouse

RENEW_SECONDS = 20
LEASE_SECONDS = 120


@contextmanager
def locked(warehouse: Warehouse) -> Iterator[None]:
    with file_lock(warehouse) if warehouse.is_local else lease(warehouse):
        yield


@contextmanager
def file_lock(warehouse: Warehouse) -> Iterator[None]:
    """The system lets go of it when the process ends, however it ends."""
    with Path(warehouse.uri, ".lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(warehouse, "") from None
        yield


@contextmanager
def lease(warehouse: Warehouse) -> Iterator[None]:
    """For stores without locks. Each writer first writes a file and then looks for others', so two cannot both pass."""
    ours, done = f"leases/{uuid.uuid4().hex}", Event()

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(OSError):  # One missed renewal is well within the lease.
                warehouse.put(ours, b"held")

    warehouse.put(ours, b"held")
    renewing = Thread(target=renew, daemon=True)
    renewing.start()
    try:
        for other in (entry for entry in warehouse.files_under("leases") if entry.path != ours):
            if time.time() - other.mtime_ns / 1e9 < LEASE_SECONDS:
                raise _busy(warehouse, f" If it has died, its lease ends within {LEASE_SECONDS} seconds.")
            warehouse.delete([other.path])
        yield
    finally:
        done.set()
        renewing.join()
        warehouse.delete([ours])


def _busy(warehouse: Warehouse, more: str) -> LearntraceError:
    return LearntraceError(f"Another learntrace command is writing to {warehouse.name}. Wait for it to end.{more}")
