"""Two rows of a wide table are two attempts, even where their times are the same."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import column, holds, joined, only, stacked, with_columns
from pipeline.reading.typing import times, values

ANSWER = ["source", "learner_id", "course_id", "item_id", "timestamp"]


def numbered(rows: pa.Table) -> pa.Table:
    """Number the attempts at each answer, in `repeat` and `order`. `rows` has all of some learners' rows.

    Cells from one record have one `record`, and so do those from a copy of it.
    """
    is_cell = holds(column(rows, "column").is_valid())
    if not is_cell.any():
        return rows
    cells = _with_row_learners(rows.filter(is_cell))
    attempt, started = values.text(column(cells, "attempt")), values.text(column(cells, "started"))
    turn = _turns(cells, ANSWER, [values.whole_number(attempt), times.timestamp(started, "UTC")])
    place = cells["column"].to_numpy()
    width = pd.Series(place).groupby(_codes(cells, ["source"])).transform("max").to_numpy() + 1
    order = only(pa.array((turn - 1) * width + place), values.text(column(cells, "timestamp")).is_valid())
    # With no times, places give the order. So an answer's attempts take theirs in turn.
    answer, places = _codes(cells, ANSWER), cells["place"].combine_chunks()
    taken = np.empty(len(cells), np.int64)
    taken[np.lexsort([turn, answer])] = np.lexsort([*map(np.asarray, reversed(places.flatten())), answer])
    cells = with_columns(cells, place=places.take(taken))
    cells = with_columns(cells, order=order.cast(pa.string()), repeat=pc.coalesce(attempt, _as_text(turn)))
    return stacked([cells, rows.filter(~is_cell)])


def go_backward(rows: pa.Table) -> bool:
    """Whether a log lists some answer's first attempt after a later one. A count that starts again is not backward."""
    number = values.whole_number(values.text(column(rows, "attempt")))
    if number.null_count == len(number):
        return False
    attempts = pd.Series(number.to_numpy(zero_copy_only=False)).groupby(_codes(rows, ANSWER))
    return bool((attempts.first() > attempts.min()).any())


def _with_row_learners(cells: pa.Table) -> pa.Table:
    """Where each row is a learner, name them after the file and the row's number.

    Until now all have had just their file's name, so that they would meet here.
    """
    if not (is_nameless := column(cells, "is_nameless").is_valid()).true_count:
        return cells
    learner = column(cells, "learner_id")
    named = joined([learner, _as_text(_turns(cells, ["source"], []))], " #")
    return with_columns(cells, learner_id=pc.if_else(is_nameless, named, learner))


def _turns(cells: pa.Table, group: list[str], keys: list[pa.Array]) -> np.ndarray:
    """From 1, which of its group's records each cell is from. They go by these keys, and then by their places."""
    by = [*keys, *cells.select(["place"]).flatten().columns]
    sorting = pa.table(by, [str(number) for number in range(len(by))])
    in_order = pc.sort_indices(sorting, [(name, "ascending") for name in sorting.column_names]).to_numpy()
    frame = pd.DataFrame({"group": _codes(cells, group), "record": _codes(cells, [*group, "record"])}).iloc[in_order]
    firsts = frame.drop_duplicates("record")
    turns = np.empty(len(firsts), np.int64)
    turns[firsts.record] = firsts.groupby("group").cumcount() + 1
    return np.asarray(turns[frame.record.sort_index()])


def _codes(cells: pa.Table, names: list[str]) -> np.ndarray:
    key = joined([values.text(column(cells, name)).fill_null("") for name in names], "\x1f")
    return np.asarray(key.dictionary_encode().indices.to_numpy())


def _as_text(numbers: np.ndarray) -> pa.Array:
    return pa.array(numbers).cast(pa.string())
