"""Keys, orders and runs of equal keys, in Arrow tables."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from numpy.typing import NDArray

from pipeline.events import TRACK
from pipeline.ingest.arrays import holds, same

Column: TypeAlias = pa.Array | pa.ChunkedArray
Mask = NDArray[np.bool_]
Indexes = NDArray[np.int64]
SEPARATOR = "\x1f"


def whole(column: Column) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def coded(texts: Column) -> pa.DictionaryArray:
    """As numbers that point into a sorted dictionary, which holds no text that the rows have lost."""
    encoded = whole(texts if pa.types.is_dictionary(texts.type) else texts.dictionary_encode())
    used = np.flatnonzero(np.bincount(encoded.indices.drop_null().to_numpy()))
    used = used[pc.sort_indices(encoded.dictionary.take(used)).to_numpy()]
    numbers = np.zeros(len(encoded.dictionary), np.int32)
    numbers[used] = np.arange(len(used))
    return pa.DictionaryArray.from_arrays(pc.take(numbers, encoded.indices), encoded.dictionary.take(used), safe=False)


def decoded(rows: pa.Table) -> pa.Table:
    """With plain text in the place of any that is coded."""
    plain = (field.with_type(pa.string()) if pa.types.is_dictionary(field.type) else field for field in rows.schema)
    return rows.cast(pa.schema(plain))


def joined(columns: Sequence[Column | pc.Expression]) -> Column:
    """One text for each row, with nothing in the place of a null."""
    texts = [column.cast(pa.string()) for column in columns]
    return pc.binary_join_element_wise(*texts, SEPARATOR, null_handling="replace")


def keys(rows: pa.Table, names: Sequence[str] = TRACK) -> Column:
    return rows[names[0]] if len(names) == 1 else joined([rows[name] for name in names])


def codes(rows: pa.Table, names: Sequence[str], within: Indexes | None = None) -> Indexes:
    """Small numbers that are equal where these columns are, and `within` too. Two nulls are equal."""
    found = within
    for name in names:
        encoded = whole(rows[name]).dictionary_encode(null_encoding="encode")
        number = encoded.indices.to_numpy().astype(np.int64)
        found = number if found is None else pd.factorize(found * len(encoded.dictionary) + number)[0]
    return np.asarray(found, np.int64)


def are_equal(left: pa.Table, right: pa.Table) -> Mask:
    """Row by row."""
    return np.asarray(np.all([same(*pair) for pair in zip(left.columns, right.columns, strict=True)], axis=0))


def covers(condition: pc.Expression, rows: pa.Table) -> Mask:
    return holds(ds.dataset(rows).to_table({"covered": condition}, use_threads=False)["covered"])


def ranks(column: Column) -> Indexes:
    """Numbers that sort as the text does, and far quicker."""
    encoded = coded(column)
    return np.asarray(encoded.indices.fill_null(len(encoded.dictionary)).to_numpy().astype(np.int64))


def starts(rows: pa.Table, names: Sequence[str]) -> Mask:
    """Whether each row differs from the one before it in any of these columns, which have no nulls."""
    differs = np.arange(len(rows)) == 0
    for column in (rows[name] for name in names if len(rows)):
        differs[1:] |= holds(pc.not_equal(column[1:], column[:-1]))
    return differs


def latest_start(is_start: Mask) -> Indexes:
    """For each row, the first row of its run."""
    return np.maximum.accumulate(np.where(is_start, np.arange(len(is_start)), 0))


def count_within(is_start: Mask) -> Indexes:
    """Each row's place in its run, from 0."""
    return np.arange(len(is_start)) - latest_start(is_start)


def ends(is_start: Mask) -> Indexes:
    """The last row of each run."""
    return np.flatnonzero(np.roll(is_start, -1))


def sums(values: NDArray[np.generic], is_start: Mask) -> Indexes:
    """The total of each run."""
    return np.add.reduceat(values.astype(np.int64), np.flatnonzero(is_start))


def micros(times: Column) -> Indexes:
    """Since the epoch, and 0 where unknown."""
    return np.asarray(pc.fill_null(times.cast(pa.int64()), 0).to_numpy())


def sort_order(*columns: Column | Indexes) -> Indexes:
    """A stable order by these keys, each ascending with its nulls first."""
    parts = []
    for column in map(_arrow, columns):
        parts += [pc.is_valid(column), column] if column.null_count else [column]
    named = pa.table({str(number): part for number, part in enumerate(parts)})
    order = pc.sort_indices(named, [(name, "ascending") for name in named.column_names])
    return np.asarray(order.to_numpy().astype(np.int64))


def by_track(rows: pa.Table, *then: Column | Indexes) -> Indexes:
    """The order by learner, course and these keys."""
    return sort_order(*(ranks(rows[name]) for name in TRACK), *then)


def _arrow(column: Column | Indexes) -> Column:
    return pa.array(column) if isinstance(column, np.ndarray) else column
