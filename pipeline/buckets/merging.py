"""Which small files to merge, so that a table's files stay few and no row is written again too often."""

from collections.abc import Sequence
from itertools import accumulate

from pipeline.warehouse.datafiles import DataFile

# A file's rows are held in memory while it is written, or written again.
FULL_FILE_BYTES = 32_000_000
# A file joins the smaller ones once they have grown to this share of it. So n nights leave about log₄ n files.
SHARE_TO_JOIN = 1 / 4
FEW_ROWS = 1_000


def worth_merging(files: Sequence[DataFile], *, eagerly: bool = False) -> list[DataFile]:
    """None, or at least two."""
    smallest = sorted(files, key=lambda file: file.rows)
    rows, sizes = accumulate(file.rows for file in smallest), accumulate(file.size for file in smallest)
    count = 0
    for number, (file, rows_so_far, size_so_far) in enumerate(zip(smallest, rows, sizes, strict=True), 1):
        is_outgrown = file.rows <= FEW_ROWS or rows_so_far - file.rows >= SHARE_TO_JOIN * file.rows
        if size_so_far <= FULL_FILE_BYTES and (eagerly or is_outgrown):
            count = number
    return smallest[:count] if count > 1 else []
