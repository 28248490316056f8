"""The cells of a wide table: marks, marks with their maximum, and chosen answers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.ingest import values
from pipeline.ingest.arrays import matching, only
from pipeline.ingest.readers.patterns import MARKS

UNANSWERED = pa.array([*values.BLANK, "-", "–", ".", "nan"])
OUT_OF = rf"^(?P<mark>-?{MARKS}|--) ?/ ?(?P<max>{MARKS})$"


def given(cells: pa.Array) -> pa.Array:
    """Null where the question was not answered."""
    return only(cells, pc.invert(pc.is_in(pc.utf8_lower(cells), UNANSWERED)))


def split(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The mark and the maximum of cells such as "1.00 / 2". Any other cell is a mark with no maximum."""
    mark, maximum = pc.extract_regex(cells, OUT_OF).flatten()
    return pc.coalesce(mark, cells), maximum


def could_be_chosen(cells: pa.Array) -> np.ndarray:
    """T may mean right, or be the answer to a true-or-false question. Only a key can tell."""
    return matching(cells, f"(?i){'|'.join(values.CHOICES)}")


def number(cells: pa.Array) -> pa.Array:
    """No mark is in the thousands, so the comma of 6,375 is a decimal one."""
    return values.number(pc.replace_substring(cells, ",", "."))
