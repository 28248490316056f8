"""Items whose parameters are given in a file and held fixed, which puts a fit on their scale."""

from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.ingest.sources.decoding import WORKBOOK_ERRORS, decode
from pipeline.ingest.sources.sheets import read_sheet
from pipeline.kalman.jit import Array
from pipeline.models.vocabulary import Items

ADVICE = "Give a CSV of item_id and difficulty, and optionally course_id, discrimination and guessing."
DEFAULTS = {"discrimination": "1", "difficulty": "", "guessing": "0"}


def read_anchors(path: Path, encoding: str | None, questions: Items) -> Array:
    """A row (a, d, c) for each question; NaN for those that the file does not list."""
    try:
        table = read_sheet(decode(path.read_bytes(), encoding), ["item_id"])
    except (InputError, *WORKBOOK_ERRORS) as error:
        raise InputError(f"{path} (irt.anchors) cannot be read: {error}. {ADVICE}") from error
    table = table.rename(columns={"itemid": "item_id", "courseid": "course_id"})
    if missing := {"item_id", "difficulty"} - set(table):
        raise InputError(f"{path} (irt.anchors) has no column {max(missing)}. {ADVICE}")
    table = table.reindex(columns=table.columns.union(list(DEFAULTS)), fill_value="")
    a, b, c = (_numbers(table[name].replace("", default)) for name, default in DEFAULTS.items())
    key = [name for name in ("course_id", "item_id") if name in table]
    is_valid = a.between(0, 10, "right") & b.between(-20, 20) & c.between(0, 1, "left") & ~table.duplicated(key)
    if not is_valid.all():
        raise InputError(
            f"{path} (irt.anchors), item {table.item_id[~is_valid].iloc[0]!r}: list each item once, with a "
            "discrimination above 0 and up to 10, a difficulty within ±20, and guessing from 0 to below 1."
        )
    found = questions.frame[key].merge(table[key].assign(a=a, d=-a * b, c=c), how="left", on=key)
    if found.a.isna().all():
        raise InputError(f"{path} (irt.anchors) lists no question of this log. Check its ids.")
    return np.asarray(found[["a", "d", "c"]], dtype=float)


def _numbers(cells: pd.Series) -> pd.Series:
    """No valid value reaches a thousand, so a comma is a decimal one."""
    return pd.to_numeric(cells.str.replace(",", ".").str.replace("\u2212", "-"), errors="coerce")
