"""One writer at a time. A second is refused at once, and a dead one's lock does not block.

A lock can be lost, as when a writer stalls past its lease. So the warehouse confirms it before every write.
A writer may also stall just after confirming, so whoever takes over first fences the tables against its commit.
"""

import fcntl
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Event, Lock, Thread

from pipeline.core.progress import log
from pipeline.errors import LearntraceError, StoreError
from pipeline.warehouse.commit.state import read_state, refuse
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

RENEW_SECONDS = 20
LEASE_SECONDS = 120


@contextmanager
def locked(warehouse: Warehouse) -> Iterator[None]:
    with file_lock(warehouse) if warehouse.is_local else lease(warehouse):
        warehouse.forget()
        yield


@contextmanager
def file_lock(warehouse: Warehouse) -> Iterator[None]:
    """Lock a warehouse on a disk. The system lets go of the lock when the process ends, however it ends."""
    path = Path(warehouse.uri, ".lock")
    with ExitStack() as stack:
        with warehouse.reaching(path.name, "written"):
            # `read_state` refuses someone else's folder, which should not gain even this file.
            was_deleted = not path.exists() and read_state(warehouse).pending is not None
            file = stack.enter_context(path.open("a"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _busy(warehouse, "") from None
        with _confirming(warehouse, lambda: path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
            if was_deleted:
                _fence(warehouse)
            yield


@contextmanager
def lease(warehouse: Warehouse) -> Iterator[None]:
    """Lock a warehouse in a store that has no locks, with a lease that a thread keeps renewing."""
    held, done = Lease(Warehouse(warehouse.uri)), Event()

    def keep() -> None:
        while not done.wait(RENEW_SECONDS):
            try:
                held.stands(renew=True)
            except StoreError as error:  # One missed renewal is well within the lease.
                log.warning("The lease was not renewed: %s", error)

    renewing = Thread(target=keep, daemon=True)
    with ExitStack() as stack:
        held.write()
        stack.callback(held.release)
        if (lapsed := held.lapsed_others()) is None:
            raise _busy(warehouse, f" If it has died, its lease ends within {LEASE_SECONDS} seconds.")
        renewing.start()
        stack.callback(renewing.join)
        stack.callback(done.set)
        with _confirming(warehouse, held.stands):
            if lapsed:
                _fence(warehouse)
                warehouse.delete(lapsed)  # Last, so that if we die before this, the next command fences again.
            yield


class Lease:
    """A writer's file under `leases/`. Each writes its own and then looks for others', so two cannot both pass."""

    def __init__(self, warehouse: Warehouse) -> None:
        self.warehouse, self.path = warehouse, f"leases/{uuid.uuid4().hex}"
        self.renewed_at = time.time()
        self.is_lost = False
        self._looking = Lock()  # The writer and the thread that renews take turns.

    def write(self) -> None:
        self.warehouse.put(self.path, b"held")

    def release(self) -> None:
        try:
            self.warehouse.delete([self.path])
        except StoreError as error:
            log.warning("The lease is left to lapse, within %d seconds: %s", LEASE_SECONDS, error)

    def lapsed_others(self) -> list[str] | None:
        """The other leases, or None if one of them still runs."""
        ages = self._others()
        return None if ages is None or any(age < LEASE_SECONDS for age in ages.values()) else list(ages)

    def stands(self, *, renew: bool = False) -> bool:
        """Whether the lease is still ours. One that has lapsed unnoticed is taken again, and a lost one stays lost."""
        with self._looking:
            self.is_lost = self.is_lost or not self._is_kept(renew)
            return not self.is_lost

    def _is_kept(self, renew: bool) -> bool:
        began, ages = time.time(), self._others()
        # Whoever takes over has a much later file than ours, and then deletes ours.
        if ages is None or any(age < -LEASE_SECONDS for age in ages.values()):
            return False
        if not renew and self._is_fresh():
            return True
        self.write()
        # After a stall since the look, that write may have put back a file that had been deleted.
        if not self._is_fresh() and (time.time() - began > RENEW_SECONDS or self.lapsed_others() is None):
            return False
        self.renewed_at = began
        return True

    def _is_fresh(self) -> bool:
        return time.time() - self.renewed_at < LEASE_SECONDS - RENEW_SECONDS

    def _others(self) -> dict[str, float] | None:
        """By how many seconds each other lease is older than ours, on the store's clock. None if ours is gone."""
        leases = [one for one in self.warehouse.children("leases") if re.fullmatch("[0-9a-f]{32}", one.base_name)]
        written = {one.path: one.mtime_ns / 1e9 for one in leases}
        ours = written.pop(self.path, None)
        return None if ours is None else {path: ours - then for path, then in written.items()}


def _fence(warehouse: Warehouse) -> None:
    """Make an empty commit to every table, so that a commit which a stalled writer has prepared conflicts.

    Before that writer tries again, it finds that its lock is lost.
    """
    warehouse.forget()
    refuse(warehouse, read_state(warehouse).broken)  # A table that has lost its log must not be given a new one.
    log.info("Taking over from a command that has stalled or died")
    for table in reversed(TABLES):  # `runs` first, since that commit would publish
        warehouse.fence(table)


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
