"""Notes that a warehouse keeps beside its runs. Each is all in a file's name, so it cannot be half written."""

import re

from pipeline.warehouse.storage.folder import Storage

FOLDER = "internal/marks"
PENDING = "pending"  # This run has begun and not ended, so what it left may be undone.
KEPT_FROM = "kept-from"  # The runs before this one have been vacuumed.


def read(warehouse: Storage, kind: str) -> int | None:
    return max(_all(warehouse, kind).values(), default=None)


def write(warehouse: Storage, kind: str, run: int) -> None:
    warehouse.put(f"{FOLDER}/{kind}-{run:06}", b"\n")
    warehouse.delete([path for path, number in _all(warehouse, kind).items() if number != run])


def clear(warehouse: Storage, kind: str) -> None:
    warehouse.delete(list(_all(warehouse, kind)))


def _all(warehouse: Storage, kind: str) -> dict[str, int]:
    names = (re.fullmatch(rf"{FOLDER}/{kind}-(\d+)", entry.path) for entry in warehouse.children(FOLDER))
    return {name[0]: int(name[1]) for name in names if name}
