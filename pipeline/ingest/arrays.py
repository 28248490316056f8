"""Small tools for Arrow columns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

JSON_ESCAPES = {code: f"\\u{code:04X}" for code in range(32)} | {
    ord(character): "\\" + letter for character, letter in zip('"\\\b\f\n\r\t', '"\\bfnrt', strict=True)
}


def column(table: pa.Table, name: str) -> pa.Array:
    """As one array of text, which is all null if the table lacks it."""
    if name not in table.column_names:
        return pa.nulls(len(table), pa.string())
    return table[name].cast(pa.string()).combine_chunks()


def each_distinct(values: pa.Array, function: Callable[[Any], Any], kind: pa.DataType) -> pa.Array:
    """A Python function of each value, called once for each different one. Null stays null."""
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    encoded = values.dictionary_encode()
    return pa.array(map(function, encoded.dictionary.to_pylist()), kind).take(encoded.indices)


def holds(condition: pa.Array) -> np.ndarray:
    """Null counts as false."""
    return np.asarray(condition.fill_null(False).to_numpy(zero_copy_only=False))


def only(values: pa.Array, condition: pa.Array | np.ndarray) -> pa.Array:
    """Null where the condition does not hold."""
    return pc.if_else(condition, values, pa.scalar(None, values.type))


def amended(values: pa.Array, where: np.ndarray, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """With the function applied to some of the values."""
    return pc.replace_with_mask(values, where, function(values.filter(where))) if where.any() else values


def first_reason(conditions: Mapping[str, pa.Array]) -> pa.Array:
    """For each row, the first of the reasons whose condition holds."""
    met = np.array([holds(condition) for condition in conditions.values()])
    is_any = met.any(axis=0)
    if not is_any.any():
        return pa.nulls(met.shape[1], pa.string())
    return pa.array(list(conditions)).take(pa.array(met.argmax(axis=0), mask=~is_any))


def with_columns(table: pa.Table, **columns: pa.Array) -> pa.Table:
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
