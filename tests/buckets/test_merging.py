import pytest

from pipeline.buckets.bucket import FULL_FILE_BYTES, worth_merging
from pipeline.warehouse.storage.datafiles import DataFile


@pytest.mark.parametrize("rows_a_night", [30, 2_000])
def test_nights_leave_few_files_and_write_each_row_again_only_a_few_times(rows_a_night):
    files, counts, rewritten = [], [], 0
    for night in range(200):
        merged = worth_merging(files)
        rows = sum(file.rows for file in merged)
        if merged:
            files = [file for file in files if file not in merged] + [DataFile(f"{night}-merged", rows, rows)]
        files.append(DataFile(str(night), rows_a_night, rows_a_night))
        counts.append(len(files))
        rewritten += rows
    assert sum(file.rows for file in files) == 200 * rows_a_night
    assert max(counts) <= 3 * counts[9]
    assert rewritten < 25 * 200 * rows_a_night


def test_no_merged_file_passes_the_full_size():
    files = [DataFile(str(number), FULL_FILE_BYTES // 3, 10**6) for number in range(5)]
    assert len(worth_merging(files, eagerly=True)) == 3
