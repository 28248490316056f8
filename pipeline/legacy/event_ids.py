"""Events that earlier releases stored. They have no source, and today's readers may derive other ids for their rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import ids
from pipeline.cleaning.ordering import ORDER_STRIDE, with_file_order
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, holds, same, with_columns
from pipeline.core.events import CONTENT, IDENTITY
from pipeline.reading.columns import REGRADE
from pipeline.reading.typing.parsing import LEGACY_VALUES


def ids_of(rows: pa.Table, file_numbers: Mapping[str, int]) -> arrays.Column:
    """The legacy id of each row that an earlier release read differently: the id that it was given then."""
    mended = rows.filter(rows["legacy"].is_valid())
    as_then = dict(zip(LEGACY_VALUES.names, mended["legacy"].flatten(), strict=True))
    return ids.event_ids(with_file_order(with_columns(mended, **as_then), file_numbers))


def with_stored_ids(events: pa.Table, stored: pa.Table, file_numbers: Mapping[str, int]) -> tuple[pa.Table, Mask]:
    """Give each row its legacy id, if an event is stored under that. Also returns which rows those are."""
    if not len(stored) or events["legacy"].null_count == len(events):
        return events, np.zeros(len(events), bool)
    mended = events.filter(events["legacy"].is_valid())
    legacy_ids = ids_of(events, file_numbers)
    is_stored_anew = pc.and_(
        pc.is_in(mended["event_id"], stored["event_id"]), pc.not_equal(mended["event_id"], legacy_ids)
    )
    pairs = pa.table({"now": mended["event_id"], "then": legacy_ids})
    # An event that tonight withdraws is known by the id that it has.
    is_leaving = pc.is_in(legacy_ids, events["event_id"].filter(events["withdrawal"].is_valid()))
    pairs = pairs.filter(holds(pc.is_in(legacy_ids, stored["event_id"])) & ~holds(is_stored_anew) & ~holds(is_leaving))
    # Rows that were once taken for one event are told apart now, and only one of them is stored.
    pairs = pairs.group_by("then", use_threads=False).aggregate([("now", "min")])
    found = arrays.whole(pairs["then"].take(pc.index_in(events["event_id"], pairs["now_min"])))
    return with_columns(events, event_id=pc.coalesce(found, events["event_id"])), holds(found.is_valid())


def with_released_ids(rows: pa.Table, stored: pa.Table) -> tuple[pa.Table, Mask]:
    """Give cells and numbered attempts the ids that they were stored under before format 4.

    Then a cell's id had its place in it, and no id had an attempt's number. Also returns which rows have been given
    such an id.
    """
    earlier = stored.filter(pc.field("source").is_null() | pc.field("is_mended"))
    is_new = holds(rows["repeat"].is_valid())
    if not len(earlier) or not is_new.any():
        return rows, np.zeros(len(rows), bool)
    is_new &= ~holds(pc.is_in(rows["event_id"], stored["event_id"]))
    new, earlier = _described(rows.filter(is_new)), _described(earlier)
    earlier = earlier[~earlier.event_id.isin(rows["event_id"].to_pylist())]
    cells, attempts = (new[new.is_cell == is_cell] for is_cell in (True, False))

    bare = attempts.assign(then=attempts.event_id.str[: ids.LENGTH]).drop_duplicates("then")
    pairs = dict(bare[bare.then.isin(earlier.event_id)][["event_id", "then"]].to_numpy())
    for key in (["answer", "score"], ["answer"]):
        left, right = cells[~cells.event_id.isin(pairs)], earlier[~earlier.event_id.isin(pairs.values())]
        sides = (side.assign(turn=side.groupby(key).cumcount()) for side in (left, right))
        pairs |= dict(pd.merge(*sides, on=[*key, "turn"])[["event_id_x", "event_id_y"]].to_numpy())
    now, then = (pa.array(list(some), pa.string()) for some in (pairs, pairs.values()))
    found = arrays.whole(then.take(pc.index_in(rows["event_id"], now)))
    return with_columns(rows, event_id=pc.coalesce(found, rows["event_id"])), holds(found.is_valid())


def _described(rows: pa.Table) -> pd.DataFrame:
    """One row for each id, in order. Where there is no time, `order` shows which file an answer is from."""
    when = pc.coalesce(rows["timestamp"].cast(pa.int64()), pc.divide(rows["order"], ORDER_STRIDE))
    answer = arrays.as_keys([*rows.select(IDENTITY).columns, when])
    is_cell = rows["is_cell"] if "is_cell" in rows.column_names else pa.repeat(False, len(rows))
    columns = {"answer": answer, "score": rows["score"].fill_null(-1), "is_cell": is_cell}
    frame = pa.table(columns | {name: rows[name] for name in ("event_id", "order")}).to_pandas()
    return frame.sort_values(["order", "event_id"]).drop_duplicates("event_id")


def as_one_version(rows: pa.Table, version: Indexes) -> Indexes:
    """Each row that says what an event with no source says gets that event's version, though the event lacks more."""
    earlier = np.flatnonzero(holds(rows["source"].is_null()))
    if not len(earlier):
        return version
    twin = pc.take(earlier, pc.index_in(rows["event_id"], rows["event_id"].take(earlier)))
    events = rows.take(twin)
    is_twin = holds(twin.is_valid()) & ~holds(pc.equal(rows["role"], REGRADE))
    is_twin &= np.all([same(rows[name], events[name]) for name in CONTENT], axis=0)
    for name in ("score", "graded_at"):
        is_twin &= same(rows[name], events[name]) | holds(events[name].is_null())
    return np.where(is_twin, version[twin.fill_null(0).to_numpy()], version)
