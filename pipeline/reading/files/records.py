"""Records, which readers take: a table with a `place` that sorts in file order, and either text or typed `cells`."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import amended, holds, only, places
from pipeline.reading.files import decoding

# The bytes that are kept of a record that is too long.
EXCERPT = 1000
BATCH_CHARACTERS = 1 << 22
TOO_LONG = "the line is longer than limits.line_bytes"
BLANK = " \t\r\n\f\v\x1a"


def of_lines(lines: pa.Array, place: pa.Array, most_bytes: int, legacy_encoding: str | None) -> pa.Table:
    """The lines that are not blank, as `raw` text beside any `problem`."""
    is_long = holds(pc.greater(pc.binary_length(lines), most_bytes))
    lines = amended(lines, is_long, lambda long: pc.binary_slice(long, 0, EXCERPT))
    try:
        raw = lines.cast(pa.string())
    except pa.ArrowInvalid:
        raw = pa.array([decoding.decode_line(line, legacy_encoding) for line in lines.to_pylist()], pa.string())
    raw = amended(raw, holds(pc.starts_with(raw, "\ufeff")), lambda marked: pc.utf8_slice_codeunits(marked, 1))
    records = pa.table({"place": place, "raw": raw, "problem": only(pa.scalar(TOO_LONG), is_long)})
    is_filled = holds(pc.not_equal(pc.ascii_ltrim(raw, BLANK), "")) | is_long
    return records if is_filled.all() else records.filter(is_filled)


def of_texts(texts: Iterable[str], most_bytes: int) -> Iterator[pa.Table]:
    """The texts as batches of records. There is always at least one batch."""
    batch: list[bytes] = []
    size, first = 0, 0  # the batch's characters, and the number of its first record

    def finished() -> pa.Table:
        return of_lines(pa.array(batch, pa.binary()), places(0, first + np.arange(len(batch))), most_bytes, None)

    for text in texts:
        batch.append(text.encode(errors="replace"))
        if (size := size + len(text) + 1) > BATCH_CHARACTERS:
            yield finished()
            batch, size, first = [], 0, first + len(batch)
    yield finished()


def of_table(table: pa.Table, block: int = 0, first: int = 0) -> pa.Table:
    cells = pa.StructArray.from_arrays([values.combine_chunks() for values in table.columns], table.column_names)
    return pa.table({"place": places(block, first + np.arange(len(table))), "cells": cells})
