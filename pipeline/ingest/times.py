"""Times that are neither ISO 8601 nor numbers, respelled as ISO 8601."""

import re
import warnings
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import pandas as pd
from dateutil import parser
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.config import Input
from pipeline.errors import InputError
from pipeline.ingest.files import source_name
from pipeline.ingest.values import ZONES

PLAIN = re.compile(
    r"\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z| UTC|[+-]\d\d(:?\d\d)?)?)?|-?\d+(\.\d+)?(E\+?\d+)?"
)
COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?")
DAY_AND_MONTH = r"^\s*(\d{1,2})[/.-](\d{1,2})[/.-]\d{2,4}\b"


def are_plain(values: Iterable[str]) -> bool:
    """Whether Spark can read these as they are. Text with no digit is no time in any spelling."""
    given = [value.strip() for value in values if re.search(r"\d", value)]
    return all(map(PLAIN.fullmatch, given)) and not (given and all(map(COMPACT.fullmatch, given)))


def respelled(rows: DataFrame, settings: Input) -> DataFrame:
    day_first = _day_first_files(rows) if settings.date_order is None else None
    for_all = settings.date_order == "dmy"

    @F.pandas_udf("string")  # type: ignore[call-overload]
    def to_iso(values: pd.Series, sources: pd.Series) -> pd.Series:
        orders = sources.isin(day_first) if day_first is not None else [for_all] * len(values)
        return pd.Series(
            [value and as_iso(value, order) for value, order in zip(values, orders, strict=True)], dtype=object
        )

    return rows.withColumn("timestamp", to_iso("timestamp", "source"))


def as_iso(value: str, day_first: bool) -> str:
    """The value itself, if it is not a whole date."""
    value = value.strip()
    if len(value) > 100 or (PLAIN.fullmatch(value) and not COMPACT.fullmatch(value)):
        return value
    # To dateutil, "GMT+2" is two hours behind.
    text = re.sub(r"\b(?:GMT|UTC)(?=[+-])| \(.*\)$", "", value)
    options: dict[str, Any] = {"dayfirst": day_first and bool(re.match(DAY_AND_MONTH, text)), "tzinfos": _offset}
    try:
        with warnings.catch_warnings(action="ignore"):
            one, other = (
                parser.parse(text, default=datetime(year, year % 10, year % 10), **options) for year in (2001, 2003)
            )
        return one.isoformat() if one == other else value
    except (ValueError, ArithmeticError, LookupError, TypeError):
        return value


def _offset(name: str | None, seconds: int | None) -> int | None:
    return seconds if seconds is not None or name is None else ZONES[name] * 3600


def _day_first_files(rows: DataFrame) -> list[str]:
    """A file's own dates settle its order. Failing that, the other files' do if they agree."""
    first, second = (F.regexp_extract("timestamp", DAY_AND_MONTH, group).try_cast("int") for group in (1, 2))
    files = (
        rows.where(first != second)
        .groupBy("source")
        .agg(F.max(first) > 12, F.max(second) > 12, F.min("timestamp"))
        .collect()
    )
    settled = {day_first for _, day_first, month_first, _ in files if day_first != month_first}
    for source, day_first, month_first, example in files:
        if day_first == month_first and (day_first or len(settled) != 1):
            raise InputError(
                f"{source_name(source)}: nothing settles whether the day or the month comes first in '{example}'. "
                "Say which with --set input.date_order=dmy or mdy."
            )
    return [source for source, day_first, month_first, _ in files if day_first or (not month_first and True in settled)]
