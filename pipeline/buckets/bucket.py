"""One bucket's part of every table, as its task reads and changes it. It joins nothing and shuffles nothing."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import row_filters
from pipeline.buckets.row_filters import RowFilter
from pipeline.core import arrays
from pipeline.core.paths import is_url
from pipeline.errors import InputError
from pipeline.models.protocol import Statistics
from pipeline.warehouse.storage import staging
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.storage.layout import FileKind, Place, is_unchecked, place_of
from pipeline.warehouse.storage.staging import Change
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

# Rows wait in memory until they come to this, and are then written as one file.
MOST_WAITING_BYTES = 128_000_000
# Later nights seldom touch older rows than these, so a large load puts old and recent rows in separate files.
RECENT_DAYS, ROWS_WORTH_SPLITTING = 16, 20_000

# A file's rows are held in memory while it is written, or written again.
FULL_FILE_BYTES = 32_000_000
# A file joins the smaller ones once they have grown to this share of it. So n nights leave about log₄ n files.
SHARE_TO_JOIN = 1 / 4
# A file with no more rows than this is always worth merging.
FEW_ROWS = 1_000
MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True)
class BucketLayout:
    """All that a task needs to open its bucket."""

    uri: str
    run: int
    folder: str  # for the files that this run writes
    buckets: int
    files: Mapping[str, Sequence[DataFile]]

    def warehouse(self) -> Warehouse:
        if not is_url(self.uri) and not Path(self.uri).is_dir():
            raise InputError(
                f"An executor cannot see {self.uri}. Put the warehouse in a store, or on a disk that they all share."
            )
        return Warehouse(self.uri)


class Bucket:
    """Reads and changes one bucket's rows. Changes go to new files, which `close` lists for the run to commit."""

    def __init__(self, layout: BucketLayout, number: int) -> None:
        self.layout, self.number = layout, number
        self._warehouse = layout.warehouse()
        self._opened: dict[str, list[DataFile]] = {}
        self._files: dict[str, list[DataFile]] = {}
        self._waiting: dict[tuple[str, FileKind], list[pa.Table]] = defaultdict(list)
        self._merges: list[Change] = []

    def files(self, table: str) -> list[DataFile]:
        if table not in self._files:
            ours = (self.number, self.layout.buckets)
            self._opened[table] = [file for file in self.layout.files[table] if (place_of(file) or ())[:2] == ours]
            self._files[table] = list(self._opened[table])
        return self._files[table]

    def read(
        self, table: str, row_filter: RowFilter = row_filters.ALL, columns: Sequence[str] | None = None
    ) -> pa.Table:
        return arrays.decoded(self.read_coded(table, row_filter, columns))

    def read_coded(
        self, table: str, row_filter: RowFilter = row_filters.ALL, columns: Sequence[str] | None = None
    ) -> pa.Table:
        """As `read`, but texts stay dictionary-encoded (the table's `coded_schema`), which is quicker for many rows."""
        self._write_waiting(table)
        return self._read(table, self.files(table), row_filter, columns)

    def read_since(
        self, run: int, table: str, row_filter: RowFilter, older: RowFilter, columns: Sequence[str]
    ) -> pa.Table:
        """Read coded rows: those in `row_filter` from the files written after `run`, and in `older` from the rest."""
        self._write_waiting(table)
        earlier = [file for file in self.files(table) if file.run <= run]
        later = [file for file in self.files(table) if file.run > run]
        return pa.concat_tables(
            [self._read(table, earlier, older, columns), self._read(table, later, row_filter, columns)]
        )

    def read_everyone(
        self, table: str, row_filter: RowFilter = row_filters.ALL, columns: Sequence[str] | None = None
    ) -> pa.Table:
        """Read from every bucket's files, as they were when this pass began."""
        return arrays.decoded(self._read(table, self.layout.files[table], row_filter, columns))

    def add(self, table: str, rows: pa.Table | pd.DataFrame, kind: FileKind = FileKind.NEW) -> None:
        if len(rows):
            waiting = self._waiting[table, kind]
            waiting.append(staging.as_arrow(table, rows))
            if sum(part.nbytes for part in waiting) >= MOST_WAITING_BYTES:
                self._write(table, kind)

    def remove(self, table: str, row_filter: RowFilter) -> pa.Table:
        """Remove the rows that match the filter, and return them."""
        removed = [TABLES[table].coded_schema.empty_table()]
        for file, stored, is_covered in self._files_matching(table, row_filter):
            removed.append(stored.filter(is_covered))
            self._rewrite(table, file, stored.filter(~is_covered))
        return arrays.decoded(pa.concat_tables(removed))

    def replace(self, table: str, row_filter: RowFilter, rows: pa.Table | pd.DataFrame) -> None:
        """Put `rows` in the place of those that match the filter.

        A stored row that does not change stays in its file, since most of a replayed history is as it was.
        """
        rows, key = staging.as_arrow(table, rows), TABLES[table].key
        is_stored = np.zeros(len(rows), bool)
        for file, stored, is_covered in self._files_matching(table, row_filter):
            matching = stored.filter(is_covered)
            twin = pc.index_in(arrays.keys(matching, key), arrays.keys(rows, key))
            is_same = arrays.are_equal(matching, rows.take(twin))
            is_stored[twin.filter(is_same).to_numpy()] = True
            if not is_same.all():
                self._rewrite(table, file, pa.concat_tables([stored.filter(~is_covered), matching.filter(is_same)]))
        self.add(table, rows.filter(~is_stored) if is_stored.any() else rows)

    def merge_small_files(self, table: str, *, eagerly: bool = False) -> None:
        earlier = [file for file in self.files(table) if file.run < self.layout.run]
        if merged := worth_merging(earlier, eagerly=eagerly):
            whole = self._stage(table, self._read(table, merged), FileKind.CARRIED)
            self._merges.append(Change(table, merged, [whole], moves_only=True))
            for files in (self._files[table], self._opened[table]):
                files[:] = [file for file in files if file not in merged] + [whole]

    def close(self) -> list[Change]:
        """Write what is waiting, and merge the small files of each table that has changed."""
        for table, kind in list(self._waiting):
            self._write(table, kind)
        changes = []
        for table, files in self._files.items():
            removed = [file for file in self._opened[table] if file not in files]
            added = [file for file in files if file not in self._opened[table]]
            if removed or added:
                changes.append(Change(table, removed, added))
                self.merge_small_files(table)
        return self._merges + changes

    def _read(
        self,
        table: str,
        files: Sequence[DataFile],
        row_filter: RowFilter = row_filters.ALL,
        columns: Sequence[str] | None = None,
    ) -> pa.Table:
        dataset = self._warehouse.dataset(table, files, coded=True)
        return dataset.to_table(columns and list(columns), row_filter, use_threads=False)

    def _files_matching(self, table: str, row_filter: RowFilter) -> Iterator[tuple[DataFile, pa.Table, arrays.Mask]]:
        """Yield each file that has a matching row, with all of its rows and a mask of those that match."""
        self._write_waiting(table)
        for file in list(self.files(table)):
            if self._warehouse.dataset(table, [file]).count_rows(row_filter, use_threads=False):
                stored = self._read(table, [file])
                yield file, stored, arrays.covers(row_filter, stored)

    def _rewrite(self, table: str, file: DataFile, remaining: pa.Table) -> None:
        self.files(table).remove(file)
        self.add(table, remaining, FileKind.NEW if is_unchecked(file, self.layout.run) else FileKind.CARRIED)

    def _write_waiting(self, table: str) -> None:
        for kind in FileKind:
            self._write(table, kind)

    def _write(self, table: str, kind: FileKind) -> None:
        if waiting := self._waiting.pop((table, kind), None):
            parts = _old_and_recent(table, pa.concat_tables(waiting))
            self.files(table).extend(self._stage(table, part, kind) for part in parts if len(part))

    def _stage(self, table: str, rows: pa.Table, kind: FileKind) -> DataFile:
        name = Place(self.number, self.layout.buckets, kind).new_name()
        return staging.stage(self._warehouse, table, f"{self.layout.folder}/{name}", rows)


Step = Callable[[Bucket], Statistics]


def perform(layout: BucketLayout, steps: Sequence[Step], number: int) -> Statistics:
    """Run the steps on one bucket. Returns their counts, and under `changes` the files that came and went."""
    bucket = Bucket(layout, number)
    counts: Statistics = {}
    for step in steps:
        counts |= step(bucket)
    return counts | {"changes": bucket.close()}


def _old_and_recent(table: str, rows: pa.Table) -> list[pa.Table]:
    time_column = TABLES[table].time_column
    if not time_column or len(rows) < ROWS_WORTH_SPLITTING:
        return [rows]
    times = arrays.micros(rows[time_column].cast(pa.timestamp("us")))
    is_recent = times > times.max() - RECENT_DAYS * MICROSECONDS_A_DAY
    return [rows.filter(~is_recent), rows.filter(is_recent)]


def worth_merging(files: Sequence[DataFile], *, eagerly: bool = False) -> list[DataFile]:
    """The small files to merge into one: either none, or at least two."""
    smallest = sorted(files, key=lambda file: file.rows)
    rows, sizes = accumulate(file.rows for file in smallest), accumulate(file.size for file in smallest)
    count = 0
    for number, (file, rows_so_far, size_so_far) in enumerate(zip(smallest, rows, sizes, strict=True), 1):
        is_outgrown = file.rows <= FEW_ROWS or rows_so_far - file.rows >= SHARE_TO_JOIN * file.rows
        if size_so_far <= FULL_FILE_BYTES and (eagerly or is_outgrown):
            count = number
    return smallest[:count] if count > 1 else []
