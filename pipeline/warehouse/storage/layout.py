"""How the tables of learners are laid out: every file belongs to one bucket, and its name says which."""

import math
import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from pipeline.config import Config
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.tables import TABLES

BLOCKS_A_BUCKET = 4
# A small log is still shared among this many cores, in buckets that are worth a task.
SHARED_BUCKETS, SMALLEST_SHARE = 8, 100_000
# A row of `rejects` or `voided` need not name a learner, so it may be in any bucket.
BUCKETED = [name for name, table in TABLES.items() if table.is_bucketed]


class FileKind(StrEnum):
    NEW = "new"  # new or changed in the run that wrote the file, so that run's suites check them
    CARRIED = "carried"  # carried over unchanged from earlier files


class Place(NamedTuple):
    """What a file's name says: its bucket, out of how many, and whether its rows are new."""

    bucket: int
    buckets: int
    rows: FileKind

    def new_name(self) -> str:
        return f"part-{self.bucket}-of-{self.buckets}-{self.rows}-{uuid.uuid4().hex[:16]}.parquet"


def place_of(file: DataFile) -> Place | None:
    """Parse a file's name. None for a file from an earlier format, or one that another program wrote."""
    found = re.fullmatch(rf"run-\d+-\w+/part-(\d+)-of-(\d+)-({'|'.join(FileKind)})-\w+\.parquet", file.path)
    return Place(int(found[1]), int(found[2]), FileKind(found[3])) if found else None


def is_unchecked(file: DataFile, run: int) -> bool:
    """Whether the file holds rows that `run` made, which its suites have yet to check."""
    place = place_of(file)
    return place is not None and place.rows == FileKind.NEW and file.run == run


def buckets_for(events: int, config: Config) -> int:
    """How many buckets so many events need: a power of two, so that growth moves each row only once on average."""
    needed = max(events / config.fit.block_events / BLOCKS_A_BUCKET, min(events / SMALLEST_SHARE, SHARED_BUCKETS), 1)
    return 1 << math.ceil(math.log2(needed))


def bucket_count(files: Mapping[str, Sequence[DataFile]], events: int, config: Config) -> int:
    """How many buckets a warehouse with these files and events should have. The number never falls."""
    places = filter(None, (place_of(file) for table in BUCKETED for file in files[table]))
    return max([buckets_for(events, config), *(place.buckets for place in places)])


def misplaced(files: Iterable[DataFile], buckets: int) -> list[DataFile]:
    return [file for file in files if not (place := place_of(file)) or place.buckets != buckets]
