"""About how many rows some files hold. A row takes two bytes in a table of marks, and a thousand in xAPI."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pipeline.config import Config
from pipeline.core.arrays import column
from pipeline.errors import InputError
from pipeline.reading.files import streams
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.registry import reader_for
from pipeline.reading.plan import estimated_bytes

SAMPLED_FILES = 32
# A skipped row is read but not held, and a file that begins with many may go on with others.
SKIPPED_SHARE = 0.1
# A sample that cuts one document short shows no rows.
MOST_BYTES_A_ROW = 1_000
MOST_MEASURED_BYTES = 500_000_000  # of all files together, and a tenth of this of any one


def estimated_rows(files: Sequence[LogFile], config: Config) -> int:
    """About how many rows the files hold, from the starts of a few that each stand for an equal share of the bytes."""
    sizes = unpacked_sizes(files)
    ends = np.cumsum([0, *sizes.values()])
    if not ends[-1]:
        return 0
    share = ends[-1] / SAMPLED_FILES
    every = list(sizes.items())
    chosen = Counter(every[n - 1] for n in np.searchsorted(ends, share * (np.arange(SAMPLED_FILES) + 0.5)))
    return round(sum(times * share * _rows_in(file, size, config) / size for (file, size), times in chosen.items()))


def unpacked_sizes(files: Sequence[LogFile]) -> dict[LogFile, int]:
    """About how many bytes each file holds.

    Packed files are measured, until it is plain that together they are large.
    """
    sizes, total = {}, 0
    for file in files:
        sizes[file] = estimated_bytes(file)
        if total < MOST_MEASURED_BYTES:
            with suppress(InputError), streams.opened(file) as stream:  # Reading it will say what is wrong.
                sizes[file] = streams.unpacked_size(stream, file, MOST_MEASURED_BYTES // 10)
        total += sizes[file]
    return sizes


def _rows_in(file: LogFile, size: int, config: Config) -> float:
    try:
        with streams.opened(file) as stream:
            sample = FileSample.of(stream, file, config.input.encoding).read_as(config.input)
            if sample.table is not None:
                samples = streams.parquet_file(stream, file).metadata.num_rows / max(len(sample.table), 1)
            else:
                samples = 1 if sample.is_whole else max(size / len(sample.content), 1)
        return max(samples * _rows_of(sample, config), size / MOST_BYTES_A_ROW)
    except InputError:
        return 0  # Reading it will say what is wrong.


def _rows_of(sample: FileSample, config: Config) -> float:
    """How many rows a sample gives. A table that is no log, as `smooth` reads, has one for each record."""
    try:
        reader = reader_for(sample, config)
        reasons = column(reader.rows(reader.sampled(sample, config), sample.file, config), "skip")
        return reasons.null_count + SKIPPED_SHARE * len(reasons.drop_null())
    except InputError:
        return len(sample.lines if sample.table is None else sample.table)
