"""What the columns of an unknown table are, going by their values. These are guesses, to be shown to a person."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Input
from pipeline.core.arrays import each_distinct, matching
from pipeline.reading.asking import Unsure, quoted
from pipeline.reading.formats.tabular import meanings
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.wide import groups, marks
from pipeline.reading.typing import times, values

FITTING_SHARE = 0.8  # of a column's filled cells must fit a role. The others are then rejected.
MOST_POINTS = 20  # A column with higher numbers is not taken for points.
MOST_PAIRED = 20  # the columns among which a pair of learner and question is sought
NEAR_BEST = 0.6  # The first pair is taken that tells apart this share of the rows that the best pair does.
TIME_SAMPLE, TIME_SHARE = 40, 0.9  # A column holds times if this share of its first cells do.
LIKELY_YEARS = range(1990, 2100)


@dataclass(frozen=True)
class ColumnProfile:
    name: str
    cells: pa.Array  # null where blank or missing

    @classmethod
    def all_of(cls, cells: Cells, settings: Input) -> list["ColumnProfile"]:
        def read(place: int) -> pa.Array:
            found = meanings.without_codes(marks.given(values.text(cells.at(place)), blanks), settings.missing)
            return meanings.with_verdicts(found, settings)

        # Which columns are questions is still to be found, and a blank is wrong only in those.
        blanks = settings.model_copy(update={"wrong_words": list(filter(None, settings.wrong_words or ()))})

        return [cls(name, read(place)) for place, name in enumerate(groups.labels(cells.names))]

    def rows(self, wanted: np.ndarray) -> "ColumnProfile":
        return ColumnProfile(self.name, self.cells.filter(wanted))

    @cached_property
    def filled(self) -> pa.Array:
        return self.cells.drop_null()

    @cached_property
    def marks(self) -> np.ndarray:
        """The cells as numbers, with NaN where one is no mark.

        A mark that states its maximum counts as a share of it.
        """
        mark, out_of = marks.split(self.cells)
        found = pc.coalesce(marks.number(mark), values.verdict(mark))
        if len(pc.unique(out_of).drop_null()) == 1:
            found = pc.divide(found, values.number(out_of).fill_null(1.0))
        elif out_of.null_count < len(out_of):  # They are typed fractions.
            found = pc.if_else(out_of.is_null(), found, None)
        return np.asarray(found.to_numpy(zero_copy_only=False), float)

    @property
    def highest(self) -> float:
        return float(np.nanmax(self.marks, initial=0))

    @property
    def holds_marks(self) -> bool:
        return self._mostly(~np.isnan(self.marks))

    @property
    def holds_shares(self) -> bool:
        return bool(len(self.filled)) and self._mostly(np.abs(self.marks) <= 1)

    @property
    def holds_points(self) -> bool:
        return self.holds_shares or (self.holds_marks and (self.marks == 0).any() and self.highest <= MOST_POINTS)

    @property
    def holds_letters(self) -> bool:
        """Whether most cells are letters, as chosen answers are written. T and F alone are taken for marks."""
        return not self.holds_marks and self._mostly(matching(self.cells, "[A-Za-z]|[A-H]{2,5}"))

    @property
    def is_constant(self) -> bool:
        return len(self.filled) > 2 and self.distinct == 1

    @cached_property
    def distinct(self) -> int:
        return len(pc.unique(self.filled))

    @property
    def holds_words(self) -> bool:
        return bool(len(self.filled)) and self._mostly(matching(self.cells, r"\pL[^\d@]+")) and not self.holds_marks

    @property
    def holds_ids(self) -> bool:
        """Whether each row has its own value, and most are addresses, codes or long numbers."""
        is_code = matching(self.cells, r"\S+@\S+|\d{3,}|[\w.-]*\pL[\w.-]*\d[\w.-]*|\d+\pL[\w.-]*")
        return self.distinct == len(self.filled) and names_learners(self.cells) and self._mostly(is_code)

    def _mostly(self, fits: np.ndarray) -> bool:
        return bool(fits.sum() >= FITTING_SHARE * len(self.filled))


def names_learners(cells: pa.Array) -> bool:
    """Whether most rows have a value of their own."""
    ids = values.text(cells).drop_null()
    is_mark = len(ids) > 1 and matching(ids, "[01]").all()
    return not len(cells) or (len(pc.unique(ids)) * 2 > len(ids) > len(cells) / 2 and not is_mark)


def learner_among(places: Sequence[int], cells: Cells, first: int | None = None, step: int = 1) -> list[int]:
    """The first of these columns that tells rows apart. A single name takes its other half, or gives way to an id.

    `first` is one with a learner's usual name, and `step` is how far apart neighbours are.
    """
    is_named = first is not None
    columns = {place: ColumnProfile("", values.text(cells.at(place))) for place in places}
    likely = [place for place, one in columns.items() if names_learners(one.cells) and not _is_dated(one)]
    if first is None and (first := next(iter(likely), None)) is None:
        named = [place for place, one in columns.items() if one.holds_words]
        halves = ([place, place + step] for place in named if place + step in named)
        return next((both for both in halves if names_learners(cells.joined(both))), [])
    one = columns[first]
    if not one.holds_words:
        return [first]
    if one.distinct == len(one.filled) and (is_named or matching(one.filled, r".*\S\s+\S.*").mean() > 0.5):
        return [first]

    def completes(place: int) -> bool:
        both = len(pc.unique(cells.joined([first, place])))
        return columns[place].holds_words and (place in likely or both > one.distinct)

    other_half = [place for place in (first + step, first - step) if place in columns and completes(place)][:1]
    ids = [place for place, other in columns.items() if other.holds_ids][:1]
    is_enough = one.distinct == len(one.filled) and not other_half
    return [first] if is_enough else ids or sorted([first, *other_half])


def combinations_in(columns: Sequence[ColumnProfile], places: Sequence[int]) -> int:
    """How many different rows the columns at these places have between them."""
    return len(set(zip(*(columns[place].cells.to_pylist() for place in places), strict=True)))


def repeating_pair(columns: Sequence[ColumnProfile], others: Collection[int]) -> tuple[int, int] | None:
    """Two columns that each repeat, and together tell rows apart, as a log's learners and questions do."""
    rows = len(columns[0].cells) if columns else 0
    repeating = [place for place in others if 1 < columns[place].distinct <= rows / 2][:MOST_PAIRED]
    distinct = partial(combinations_in, columns)

    def is_crossed(pair: tuple[int, int]) -> bool:
        return distinct(pair) > max(columns[place].distinct for place in pair) and distinct(pair) * 3 > rows

    crossed = {pair: distinct(pair) for pair in combinations(repeating, 2) if is_crossed(pair)}
    return next((pair for pair, count in crossed.items() if count >= NEAR_BEST * max(crossed.values())), None)


def no_learner(file: str, names: Sequence[str]) -> Unsure:
    return Unsure(
        f"{file}: nothing names its learners. Its columns are {quoted(groups.labels(names))}. "
        "Name one or several in input.columns.learner_id, or make each row a learner.",
        {"input.learner_from_row": True},
    )


def holds_times(given: pa.Array, settings: Input) -> bool:
    """Whether nearly all are times of this century or just before it."""
    given = values.text(given[:TIME_SAMPLE])
    if len(given) and matching(given, times.SERIAL).all() and not matching(given, r"\d+").all():
        return True
    if not matching(given, r".*\d.{6,}").any():
        return False
    for day_first in (False, True):
        respelled = each_distinct(given, partial(times.as_iso, day_first=day_first), pa.string())
        years = pc.year(times.timestamp(respelled, settings.time_zone))
        if pc.is_in(years, pa.array(LIKELY_YEARS)).true_count >= TIME_SHARE * len(given):
            return True
    return False


def _is_dated(column: ColumnProfile) -> bool:
    """Whether a column holds dates that are spelled out. A long number does not count, since it may be an id."""
    return not column.holds_marks and holds_times(column.filled, Input())
