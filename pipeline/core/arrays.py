"""Tools for Arrow columns and tables: text, conditions, keys, orders, and runs of equal keys."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from hashlib import md5
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from numpy.typing import NDArray

from pipeline.core.events import TRACK

# Where a row stands in its file. `block` is a part of the file, such as a Parquet row group.
PLACE = pa.struct([("block", pa.int64()), ("row", pa.int64())])
JSON_ESCAPES = {code: f"\\u{code:04X}" for code in range(32)} | {
    ord(character): "\\" + letter for character, letter in zip('"\\\b\f\n\r\t', '"\\bfnrt', strict=True)
}


Column: TypeAlias = pa.Array | pa.ChunkedArray
Mask = NDArray[np.bool_]
Indexes = NDArray[np.int64]
SEPARATOR = "\x1f"  # ASCII's unit separator, which stands between the parts of a key


def column(table: pa.Table, name: str) -> pa.Array:
    """The named column as one array of text, which is all null if the table lacks it."""
    if name not in table.column_names:
        return pa.nulls(len(table), pa.string())
    return table[name].cast(pa.string()).combine_chunks()


def places(block: int | np.ndarray, rows: np.ndarray) -> pa.Array:
    """Keys that sort a file's rows in their order."""
    return pa.StructArray.from_arrays([np.broadcast_to(block, len(rows)).astype(np.int64), rows], fields=list(PLACE))


def texts(values: Iterable[Any]) -> pa.Array:
    """The values as an array of text.

    Half of a surrogate pair is replaced, since JSON can spell one and UTF-8 cannot hold it.
    """
    given = [value if value is None else str(value) for value in values]
    try:
        return pa.array(given, pa.string())
    except UnicodeEncodeError:
        return pa.array([value and value.encode(errors="replace").decode() for value in given], pa.string())


def matching(values: pa.Array, pattern: str) -> np.ndarray:
    """Whether the whole of each value fits the pattern."""
    return holds(pc.match_substring_regex(values, f"^(?:{pattern})$"))


def joined(parts: Iterable[pa.Array | str], separator: str) -> pa.Array:
    """Each row's parts joined by the separator, leaving out nulls. At least one part must be a column."""
    prefixed = [
        pc.binary_join_element_wise(separator, part, "").fill_null("")
        if isinstance(part, pa.Array)
        else separator + part
        for part in parts
    ]
    return pc.utf8_slice_codeunits(pc.binary_join_element_wise(*prefixed, ""), len(separator))


def digests(values: pa.Array) -> pa.Array:
    return each_distinct(values, lambda text: md5(text.encode(), usedforsecurity=False).hexdigest(), pa.string())


def stacked(tables: Iterable[pa.Table]) -> pa.Table:
    """The tables one below the other. A column that one of them lacks is null there."""
    return pa.concat_tables(tables, promote_options="default")


def each_distinct(values: pa.Array, function: Callable[[Any], Any], kind: pa.DataType) -> pa.Array:
    """A Python function of each value, called once for each different one. Null stays null."""
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    encoded = values.dictionary_encode()
    return pa.array(map(function, encoded.dictionary.to_pylist()), kind).take(encoded.indices)


def holds(condition: pa.Array) -> np.ndarray:
    """The condition as a NumPy mask, in which null counts as false."""
    return np.asarray(condition.fill_null(False).to_numpy(zero_copy_only=False))


def same(left: pa.Array, right: pa.Array) -> np.ndarray:
    """Whether each pair of values is equal. Two nulls count as equal."""
    return np.asarray(holds(pc.equal(left, right)) | holds(pc.and_(left.is_null(), right.is_null())))


def only(values: pa.Array, condition: pa.Array | np.ndarray) -> pa.Array:
    """The values, with null where the condition does not hold."""
    return pc.if_else(condition, values, pa.scalar(None, values.type))


def amended(values: pa.Array, where: np.ndarray, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """The values, with the function applied to those that `where` marks."""
    return pc.replace_with_mask(values, where, function(values.filter(where))) if where.any() else values


def first_reason(conditions: Mapping[str, pa.Array]) -> pa.Array:
    """For each row, the first of the reasons whose condition holds."""
    met = np.array([holds(condition) for condition in conditions.values()])
    is_any = met.any(axis=0)
    if not is_any.any():
        return pa.nulls(met.shape[1], pa.string())
    return pa.array(list(conditions)).take(pa.array(met.argmax(axis=0), mask=~is_any))


def with_columns(table: pa.Table, **columns: pa.Array) -> pa.Table:
    """The table with these columns added, each in the place of any that has its name."""
    for name, values in columns.items():
        if name in table.column_names:
            table = table.set_column(table.column_names.index(name), name, values)
        else:
            table = table.append_column(name, values)
    return table


def as_json(columns: Mapping[str, pa.Array]) -> pa.Array:
    """Each row of these text columns as a JSON object, without its nulls."""

    def escape(values: pa.Array) -> pa.Array:
        return each_distinct(values, lambda value: value.translate(JSON_ESCAPES), pa.string())

    members = []
    for name, values in columns.items():
        escaped = amended(values, holds(pc.match_substring_regex(values, r'[\x00-\x1f"\\]')), escape)
        members.append(pc.binary_join_element_wise(f',"{name}":"', escaped, '"', "").fill_null(""))
    return pc.binary_join_element_wise("{", pc.utf8_ltrim(pc.binary_join_element_wise(*members, ""), ","), "}", "")


def whole(column: Column) -> pa.Array:
    """The column as one array, with no chunks."""
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def coded(texts: Column) -> pa.DictionaryArray:
    """The text as numbers that point into a sorted dictionary, which holds only the values that the rows still have."""
    encoded = whole(texts if pa.types.is_dictionary(texts.type) else texts.dictionary_encode())
    used = np.flatnonzero(np.bincount(encoded.indices.drop_null().to_numpy()))
    used = used[pc.sort_indices(encoded.dictionary.take(used)).to_numpy()]
    numbers = np.zeros(len(encoded.dictionary), np.int32)
    numbers[used] = np.arange(len(used))
    return pa.DictionaryArray.from_arrays(pc.take(numbers, encoded.indices), encoded.dictionary.take(used), safe=False)


def decoded(rows: pa.Table) -> pa.Table:
    """The table with its dictionary-encoded columns as plain text."""
    plain = (field.with_type(pa.string()) if pa.types.is_dictionary(field.type) else field for field in rows.schema)
    return rows.cast(pa.schema(plain))


def as_keys(columns: Sequence[Column | pc.Expression]) -> Column:
    """The columns joined into one text key for each row. A null counts as empty text."""
    texts = [column.cast(pa.string()) for column in columns]
    return pc.binary_join_element_wise(*texts, SEPARATOR, null_handling="replace")


def keys(rows: pa.Table, names: Sequence[str] = TRACK) -> Column:
    """One key for each row from the named columns, which by default identify its track."""
    return rows[names[0]] if len(names) == 1 else as_keys([rows[name] for name in names])


def codes(rows: pa.Table, names: Sequence[str], within: Indexes | None = None) -> Indexes:
    """Small numbers that are equal where these columns are, and `within` too. Two nulls are equal."""
    found = within
    for name in names:
        encoded = whole(rows[name]).dictionary_encode(null_encoding="encode")
        number = encoded.indices.to_numpy().astype(np.int64)
        found = number if found is None else pd.factorize(found * len(encoded.dictionary) + number)[0]
    return np.asarray(found, np.int64)


def are_equal(left: pa.Table, right: pa.Table) -> Mask:
    """Whether each row of one table equals the same row of the other."""
    return np.asarray(np.all([same(*pair) for pair in zip(left.columns, right.columns, strict=True)], axis=0))


def covers(condition: pc.Expression, rows: pa.Table) -> Mask:
    """Which rows meet the condition."""
    return holds(ds.dataset(rows).to_table({"covered": condition}, use_threads=False)["covered"])


def ranks(column: Column) -> Indexes:
    """Numbers that sort as the column's text does, but far quicker. Nulls come last."""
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
    """The times as microseconds since the epoch, and 0 where unknown."""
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
    """The order that sorts the rows by learner, then course, and then these keys."""
    return sort_order(*(ranks(rows[name]) for name in TRACK), *then)


def _arrow(column: Column | Indexes) -> Column:
    return pa.array(column) if isinstance(column, np.ndarray) else column
