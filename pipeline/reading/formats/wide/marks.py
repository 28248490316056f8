"""The cells of a wide table: marks, marks with their maximum, and chosen answers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Input
from pipeline.core.arrays import holds, matching, only
from pipeline.reading.formats.tabular import meanings
from pipeline.reading.formats.tabular.patterns import MARKS
from pipeline.reading.typing import values

UNANSWERED = pa.array([*values.BLANK, "-", "–", ".", "nan"])
# As programs write a blank. In another case, or as None or a sign, it may be what a pupil typed.
UNTYPED = pa.array(["NA", "N/A", "#N/A", "NULL", "NaN", "\\N"])
OUT_OF = rf"^(?P<mark>-?{MARKS}|--) ?/ ?(?P<max>{MARKS})$"


def given(cells: pa.Array, settings: Input) -> pa.Array:
    """The cells, with null where the question was not answered. The settings' words come before our codes for that."""
    if settings.cells == "responses":
        return only(cells, pc.invert(pc.is_in(cells, UNTYPED)))
    if "" in (settings.wrong_words or ()):
        cells = cells.fill_null(values.WRONG[-1])
    is_blank = holds(pc.is_in(pc.utf8_lower(cells), UNANSWERED))
    words = [*(settings.right_words or ()), *(settings.wrong_words or ())]
    return only(cells, ~is_blank | meanings.is_among(cells, words) if words else ~is_blank)


def split(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The mark and the maximum of cells such as "1.00 / 2". Any other cell is a mark with no maximum."""
    mark, maximum = pc.extract_regex(cells, OUT_OF).flatten()
    return pc.coalesce(mark, cells), maximum


def could_be_chosen(cells: pa.Array) -> np.ndarray:
    """Which cells could be a mark or a chosen answer.

    T may mean right, or be the answer to a true-or-false question, and only a key can tell.
    """
    return matching(cells, f"(?i){'|'.join(values.CHOICES)}")


def number(cells: pa.Array) -> pa.Array:
    """The marks as numbers. No mark is in the thousands, so the comma of 6,375 is a decimal one."""
    return values.number(pc.replace_substring(cells, ",", "."))
