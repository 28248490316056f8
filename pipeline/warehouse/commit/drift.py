"""What has been committed to a table since the last run, by an interrupted run or by another program."""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.core.checksums import checksum
from pipeline.errors import Damaged
from pipeline.warehouse.storage.datafiles import DataFile, run_of
from pipeline.warehouse.store import Warehouse


@dataclass(frozen=True)
class Since:
    """What a table's log shows after the version that a run published."""

    layouts: list[list[DataFile]]  # lists of files that each hold just the published rows; the run's own is first
    is_ahead: bool  # learntrace has committed other rows
    outside_change: str | None  # which commit of another program changed the rows


def since(warehouse: Warehouse, table: str, version: int, last: int, files: list[DataFile], unsigned: bool) -> Since:
    """Follow the log from the published `version` and its `files` to the `last`.

    With `unsigned`, commits of our own files are ours even without a signature, as before warehouse format 3.
    """
    held = frozenset(file.path for file in files)
    layouts = {held: files}
    is_ahead = False
    change = None  # the first commit by which another program changed the rows
    hidden = None  # the version that hid rows with deletion vectors
    for number in range(version + 1, last + 1):
        entry = warehouse.entry(table, number)
        held = held - entry.removed | entry.added
        if entry.hides_rows:
            hidden = number
        elif entry.added:
            hidden = None if entry.operation == "RESTORE" else hidden
        if held in layouts:
            is_ahead, change = False, None
        elif entry.is_signed or (unsigned and entry.operation != "OPTIMIZE" and all(map(run_of, entry.added))):
            is_ahead = True
        elif entry.changes_rows:
            change = change or f"{entry.operation}, version {number}"
        elif not (is_ahead or change):
            rewritten = warehouse.files(table, number)
            if _count(rewritten) == _count(files):
                layouts[held] = rewritten
            else:
                change = f"{entry.operation}, version {number}"
    if hidden:
        raise Damaged(
            f"Another program deleted rows of {table} with deletion vectors, at version {hidden}. "
            f"Undo that with Delta's RESTORE, to version {version}."
        )
    if change and _have_same_rows(warehouse, table, files, current := warehouse.files(table, last)):
        return Since([*layouts.values(), current], is_ahead=False, outside_change=None)
    return Since(list(layouts.values()), is_ahead, change)


def _have_same_rows(warehouse: Warehouse, table: str, before: Sequence[DataFile], after: Sequence[DataFile]) -> bool:
    gone, come = sorted(set(before) - set(after)), sorted(set(after) - set(before))
    if _count(gone) != _count(come) or warehouse.faults(table, gone + come):
        return False
    return checksum(warehouse.dataset(table, gone)) == checksum(warehouse.dataset(table, come))


def _count(files: Sequence[DataFile]) -> int:
    return sum(file.rows for file in files)
