"""One writer at a time. A second is refused at once, and a dead one's lock does not block.

A lock can be lost, as when a writer stalls past its lease. So the warehouse confirms it before every write.
"""

import fcntl
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from pipeline.errors import LearntraceError
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.survey import survey

RENEW_SECONDS = 20
LEASE_SECONDS = 120


@contextmanager
def locked(warehouse: Warehouse) -> Iterator[None]:
    with file_lock(warehouse) if warehouse.is_local else lease(warehouse):
        warehouse.forget()
        yield


@contextmanager
def file_lock(warehouse: Warehouse) -> Iterator[None]:
    """The system lets go of it when the process ends, however it ends."""
    path = Path(warehouse.uri, ".lock")
    if not path.exists():
        survey(warehouse)  # It refuses someone else's folder, which should not gain even this file.
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(warehouse, "") from None
        with _confirming(warehouse, lambda: path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
            yield


@contextmanager
def lease(warehouse: Warehouse) -> Iterator[None]:
    """For stores without locks."""
    held, done = Lease(Warehouse(warehouse.uri)), Event()

    def keep() -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(OSError):  # One missed renewal is well within the lease.
                if held.stands():
                    held.renew()

    renewing = Thread(target=keep, daemon=True)
    renewing.start()
    try:
        if not held.take():
            raise _busy(warehouse, f" If it has died, its lease ends within {LEASE_SECONDS} seconds.")
        with _confirming(warehouse, held.stands):
            yield
    finally:
        done.set()
        renewing.join()
        held.warehouse.delete([held.path])


class Lease:
    def __init__(self, warehouse: Warehouse) -> None:
        self.warehouse, self.path = warehouse, f"leases/{uuid.uuid4().hex}"
        self.renewed_at = time.time()
        self.is_lost = False

    def take(self) -> bool:
        """Each writer first writes its file and then looks for others', so two cannot both pass."""
        self.renew()
        leases = [one for one in self.warehouse.children("leases") if re.fullmatch("[0-9a-f]{32}", one.base_name)]
        written = {one.path: one.mtime_ns / 1e9 for one in leases}
        now = written.pop(self.path, None)  # by the store's clock, which ours may not agree with
        if now is None or any(now - then < LEASE_SECONDS for then in written.values()):
            return False
        self.warehouse.delete(list(written))
        return True

    def renew(self) -> None:
        began = time.time()
        self.warehouse.put(self.path, b"held")
        self.renewed_at = began

    def stands(self) -> bool:
        """Whoever takes over deletes the lapsed file. One that has lapsed unnoticed is taken again."""
        is_there = not self.is_lost and self.warehouse.storage.get_file_info(self.path).is_file
        is_fresh = time.time() - self.renewed_at < LEASE_SECONDS - RENEW_SECONDS
        if not (is_there and (is_fresh or self.take())):
            self.is_lost = True
        return not self.is_lost


@contextmanager
def _confirming(warehouse: Warehouse, is_held: Callable[[], bool]) -> Iterator[None]:
    def confirm() -> None:
        if not is_held():
            raise LearntraceError(
                f"This command lost its lock on {warehouse.name}, and has stopped writing. "
                "Run it again once any other command has ended."
            )

    warehouse.confirm_lock = confirm
    try:
        yield
    finally:
        warehouse.confirm_lock = None


def _busy(warehouse: Warehouse, more: str) -> LearntraceError:
    return LearntraceError(f"Another learntrace command is writing to {warehouse.name}. Wait for it to end.{more}")
