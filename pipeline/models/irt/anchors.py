"""A bank of items whose parameters are given. Held fixed as anchors, they put a fit on their scale.

Items and abilities are published on the anchors' scale, and worked on where the grid covers the learners.
A course's scale is a row (origin, unit, slope): the grid's point g is the ability origin + unit · g, and `slope`
is the a of a 1PL item. Without anchors it is `PLAIN`.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.kalman import grid
from pipeline.kalman.jit import Array
from pipeline.models.irt.items import INTERCEPT, SLOPE
from pipeline.models.vocabulary import Items, stable_keys
from pipeline.reading.files.decoding import WORKBOOK_ERRORS, decode
from pipeline.reading.files.sheets import read_sheet

ADVICE = "Give a CSV of item_id and difficulty, and optionally course_id, discrimination and guessing."
DEFAULTS = {"discrimination": "1", "difficulty": "", "guessing": "0"}
# In logits. Items further apart than this share no learners, so their two columns are not on one scale.
WIDEST_SPREAD = 40
LARGEST_DISCRIMINATION, LARGEST_DIFFICULTY = 100, 5_000

ORIGIN, UNIT, COMMON_SLOPE = range(3)
PLAIN = np.array([0.0, 1.0, 1.0])


class Bank(NamedTuple):
    keys: Array  # `stable_keys` of each item's id, with its course first if the bank names one
    items: Array  # rows (a, d, c)

    def of(self, questions: Items) -> Array:
        """A row for each question; NaN for those that the bank does not list."""
        if not len(self.keys):
            return np.full((len(questions), 3), np.nan)
        keys, frame = pd.Index(self.keys), questions.frame
        rows = (keys.get_indexer(stable_keys(*names)) for names in ([frame.item_id], [frame.course_id, frame.item_id]))
        return np.asarray(np.vstack([self.items, np.full(3, np.nan)])[np.maximum(*rows)])


NO_BANK = Bank(np.empty(0, np.int64), np.empty((0, 3)))


def read_anchors(path: Path, encoding: str | None, questions: Items) -> Bank:
    """The bank that `irt.anchors` names, checked against the questions of a log."""
    return read_bank(path, f"{path} (irt.anchors)", encoding, questions)


def read_bank(bank: Path | pd.DataFrame, name: str, encoding: str | None, questions: Items) -> Bank:
    """A bank from a file or a frame, checked against the questions of a log. Errors call it `name`."""
    try:
        text = bank.to_csv(index=False) if isinstance(bank, pd.DataFrame) else decode(bank.read_bytes(), encoding)
        table = read_sheet(text, ["item_id"])
    except (InputError, *WORKBOOK_ERRORS) as error:
        raise InputError(f"{name} cannot be read: {error}. {ADVICE}") from error
    table = table.rename(columns={"itemid": "item_id", "courseid": "course_id"})
    if missing := {"item_id", "difficulty"} - set(table):
        raise InputError(f"{name} has no column {max(missing)}. {ADVICE}")
    table = table.reindex(columns=table.columns.union(list(DEFAULTS)), fill_value="")
    a, b, c = (_numbers(table[column].replace("", default)) for column, default in DEFAULTS.items())
    key = [column for column in ("course_id", "item_id") if column in table]
    is_valid = a.between(0, LARGEST_DISCRIMINATION, "right") & (b.abs() <= LARGEST_DIFFICULTY) & c.between(0, 1, "left")
    is_valid &= ~table.duplicated(key)
    if not is_valid.all():
        raise InputError(
            f"{name}, item {table.item_id[~is_valid].iloc[0]!r}: list each item once, with a discrimination "
            f"above 0 and up to {LARGEST_DISCRIMINATION}, a difficulty within ±{LARGEST_DIFFICULTY:,}, "
            "and guessing from 0 to below 1."
        )
    found = questions.frame[key].merge(table[key].assign(a=a, b=b, c=c), how="left", on=key)
    if found.a.isna().all():
        raise InputError(f"{name} lists no question of this log. Check its ids.")
    by_course = found.groupby(questions.course)
    logits = (found.b - by_course.b.transform("median")).abs() * by_course.a.transform("median")
    if logits.max() > WIDEST_SPREAD:
        raise InputError(
            f"{name}, item {found.item_id[logits.idxmax()]!r}: its difficulty is {logits.max():.0f} logits from the "
            "usual one. Give discriminations on the difficulties' scale: with 100 points to a logit, 1 becomes 0.01."
        )
    return Bank(stable_keys(*(table[column] for column in key)), np.column_stack([a, -a * b, c]))


def _numbers(cells: pd.Series) -> pd.Series:
    """The cells as numbers, or NaN. A comma is read as a decimal point."""
    return pd.to_numeric(cells.str.replace(",", ".").str.replace("\u2212", "-"), errors="coerce")


def on_grid(items: Array, scale: Array) -> Array:
    """Published items, moved to the grid's scale. `scale` has a row for each item."""
    a, d, c = items.T
    return np.column_stack([a * scale[:, UNIT], d + a * scale[:, ORIGIN], c])


def published(items: Array, scale: Array) -> Array:
    """Items on the grid's scale, moved to the anchors'. It undoes `on_grid`."""
    a, d, c = items.T
    return np.column_stack([a / scale[:, UNIT], d - a / scale[:, UNIT] * scale[:, ORIGIN], c])


def around_anchors(anchors: Array, course: Array, courses: int) -> Array:
    """Each course's starting scale, centred on its median anchor. `anchors` is NaN for the other items."""
    curves = pd.DataFrame({"b": -anchors[:, INTERCEPT] / anchors[:, SLOPE], "a": anchors[:, SLOPE]})
    usual = curves.groupby(course).median().reindex(range(courses)).fillna({"b": 0, "a": 1})
    return np.column_stack([usual.b, 1 / usual.a, usual.a])


def around_learners(mean: Array, sd: Array, slope: Array) -> tuple[Array, Array]:
    """The scale for learners of that published mean and sd, and their prior on its grid.

    The grid is at least six of a usual item's logits to each side, which leaves learners who start alike room to grow.
    """
    unit = np.maximum(sd, 1 / slope)
    return np.column_stack([mean, unit, slope]), np.column_stack([0 * mean, np.maximum(sd / unit, 2 * grid.SPACING)])
