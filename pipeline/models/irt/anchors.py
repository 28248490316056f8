"""Items whose parameters are given in a file and held fixed, which puts a fit on their scale."""

from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.models.vocabulary import Items

ADVICE = "Give a CSV of item_id and difficulty, and optionally course_id, discrimination and guessing."


def read_anchors(path: Path, questions: Items) -> Array:
    """A row (a, d, c) for each question; NaN for those that the file does not list."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig", index_col=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} (irt.anchors) cannot be read: {error}. {ADVICE}") from error
    table = table.rename(columns=lambda name: name.strip().lower()).map(str.strip)
    if missing := {"item_id", "difficulty"} - set(table):
        raise InputError(f"{path} (irt.anchors) has no column {min(missing)}. {ADVICE}")
    table = pd.DataFrame({"discrimination": "1", "guessing": "0"} | dict(table.items()))
    a, b, c = (pd.to_numeric(table[name], errors="coerce") for name in ("discrimination", "difficulty", "guessing"))
    key = [name for name in ("course_id", "item_id") if name in table]
    is_valid = a.between(0, 10, "right") & b.between(-20, 20) & c.between(0, 1, "left") & ~table.duplicated(key)
    if not is_valid.all():
        raise InputError(
            f"{path} (irt.anchors), line {is_valid.argmin() + 2}: list each item once, with a discrimination above 0 "
            "and up to 10, a difficulty within ±20, and guessing from 0 to below 1."
        )
    found = questions.frame[key].merge(table[key].assign(a=a, d=-a * b, c=c), how="left", on=key)
    if found.a.isna().all():
        raise InputError(f"{path} (irt.anchors) lists no question of this log. Check its ids.")
    return np.asarray(found[["a", "d", "c"]], dtype=float)
