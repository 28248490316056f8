"""A pandas log made into events in process, by the reader, the typing and the sessions that the jobs use.

It has no `rejects`, so a row that the jobs would reject is an error. Rows that repeat exactly are kept.
"""

import warnings
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import batch, marking, sessions
from pipeline.cleaning.ordering import Ordering
from pipeline.config import Clean, Config, Input
from pipeline.core import arrays
from pipeline.core.arrays import column, holds, with_columns
from pipeline.core.events import EVENTS
from pipeline.errors import InputError
from pipeline.reading import pseudonyms
from pipeline.reading.files import records
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.plain import Parquet
from pipeline.reading.typing import parsing

LOG = LogFile("The log", 0, 0)
LAST_SECOND = 9e9  # that pandas can hold
# Times in a frame are often counted from an arbitrary start, so only limits that were set apply.
ANY_TIME = {"earliest": date(1700, 1, 1), "max_future_hours": 150 * 365 * 24}


def as_events(log: pd.DataFrame, config: Config) -> pd.DataFrame:
    """The log's rows in order, with the columns of `events`, and with `time` in seconds since the epoch."""
    if config.input.catalog or config.input.format not in (None, "csv", "jsonl", "parquet"):
        raise InputError("input.catalog and input.format are for files. Give the frame the input columns instead.")
    is_stored = {"event_id", "position", "session_id"} <= set(log.columns)
    if is_stored:  # It is a warehouse's `events`, to which the settings have been applied already.
        config = config.model_copy(update={"input": Input()})
    if config.input.questions or config.input.leave_out:
        raise InputError("input.questions and input.leave_out are for files. Reshape or filter the frame instead.")
    parsed = _parsed(log, config)
    rows = with_columns(parsed, row=pa.array(np.arange(len(log))), is_labelled=parsed["event_id"].is_null())
    events = batch.as_events(rows, {})
    if is_stored and "score" in log:
        events = with_columns(events, score=pc.coalesce(_as_arrow(log.score).cast(pa.float64()), events["score"]))
    in_sessions = sessions.sessionize(_one_row_an_answer(events), sessions.NO_ENDS, config.sessions)

    frame = in_sessions.select(EVENTS.names).to_pandas(coerce_temporal_nanoseconds=True).astype({"correct": "Int8"})
    labels = log.index.to_flat_index().astype(str).to_numpy()[in_sessions["row"].to_numpy()]
    return frame.assign(
        event_id=np.where(holds(in_sessions["is_labelled"]), labels, frame.event_id),
        session_id=np.cumsum(arrays.starts(in_sessions, ["session_id"])),
        time=in_sessions["timestamp"].cast(pa.int64()).to_numpy() / 1e6,
    )


def with_timestamps(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows`, with any `time` in seconds turned into a `timestamp`."""
    return rows.assign(time=as_timestamps(rows.time)).rename(columns={"time": "timestamp"}) if "time" in rows else rows


def as_timestamps(seconds: pd.Series) -> pd.Series:
    known = seconds.abs() < LAST_SECOND
    microseconds = (seconds.where(known, 0) * 1e6).round().astype("int64")
    return pd.to_datetime(microseconds, unit="us", utc=True).where(known)


def _parsed(log: pd.DataFrame, config: Config) -> pa.Table:
    if not log.columns.is_unique:
        raise InputError(f"The log has two columns named '{log.columns[log.columns.duplicated()][0]}'. Drop one.")
    table = pa.table(
        {str(name): _as_arrow(_ranked(values) if name == "order" else values) for name, values in log.items()}
    )
    reader = Parquet.for_file(FileSample(LOG, is_whole=True, table=table), config)
    cells = records.of_table(table)
    facts = reader.survey(cells, LOG, config)
    reader = reader.resolved(facts, facts, LOG, config)
    for remark in reader.remarks(has_tags=False):
        warnings.warn(f"{LOG.name}: {remark}.", stacklevel=4)
    text, key = reader.rows(cells, LOG, config), pseudonyms.pseudonym_key(config)

    unset = {name: value for name, value in ANY_TIME.items() if getattr(config.clean, name) == getattr(Clean(), name)}
    lenient = config.model_copy(update={"clean": config.clean.model_copy(update=unset)})
    parsed = parsing.parse(pseudonyms.with_pseudonyms(text, key) if key else text, lenient)
    parsed = Ordering.of(parsed).reject_unplaced(parsed)
    if not (is_usable := marking.is_usable(parsed)).all():
        row = int(is_usable.argmin())
        problem = parsed["problem"][row].as_py() or f"{parsed['skip'][row]}. Drop such rows from the frame"
        name = problem.split()[0]
        value = f" has {name} '{column(text, name)[row]}'" if name in reader.mapping() else ""
        raise InputError(f"Row {log.index[row]} of the log{value}: {problem}.")
    return parsed


def _as_arrow(values: pd.Series) -> pa.Array:
    try:
        return arrays.whole(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # Values of mixed types.
        return pa.array(values.astype(object).map(_as_text, na_action="ignore"), pa.string(), from_pandas=True)


def _as_text(value: object) -> str:
    return "|".join(map(str, value)) if isinstance(value, list | tuple | set | np.ndarray) else str(value)


def _ranked(order: pd.Series) -> pd.Series:
    """The `order` column, as ranks if it has fractions. Any numbers give an order, but only whole ones are stored."""
    return order.rank(method="dense") if order.dtype.kind == "f" and (order % 1 > 0).any() else order


def _one_row_an_answer(events: pa.Table) -> pa.Table:
    """Of rows that differ only in their tags, keep the one that the jobs keep.

    An answer that is written once for each tag would otherwise be predicted from its own copy.
    """
    number = arrays.whole(events["event_id"]).dictionary_encode().indices.to_numpy()
    tags = pd.Series(arrays.ranks(pc.fill_null(events["skills"], "")))
    is_kept = (tags == tags.groupby(number).transform("max")).to_numpy()
    if not is_kept.all():
        warnings.warn(
            f"{(~is_kept).sum():,} rows of the log differ from another only in `skills`, and are left out as "
            "duplicates. To keep every tag, join them in one row with a vertical bar.",
            stacklevel=4,
        )
    if repeats := is_kept.sum() - len(np.unique(number)):
        warnings.warn(f"{repeats:,} rows of the log repeat another. They are kept; the jobs drop them.", stacklevel=4)
    return events.filter(is_kept)
