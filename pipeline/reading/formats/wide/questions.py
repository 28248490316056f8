"""Which columns of an unknown wide table are its questions, and what each is out of."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.config import Input
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.tabular.patterns import MARKS, MAXIMUM, QUESTION
from pipeline.reading.formats.tabular.roles import ColumnProfile

OUT_OF = re.compile(
    rf"(?P<name>.*?\S)(?P<open> ?/ ?| ?[(\[]/?)(?P<max>{MARKS})(?P<close>(?: ?(?:pts?|points?|marks?))?[)\]]|)",
    re.DOTALL,
)
FRACTION = re.compile(r"(?:.*\W)?\d+/\d+", re.DOTALL)
# Q1, alg2b, Item 3, or "4. Find the mode"
NUMBERED = re.compile(r"[\w.#-]*\d[\w.#-]*|[^\W\d]+\.? #?\d+[a-z]?|[^\W\d]{0,8} ?\d+[a-z]?[.:)] .*", re.DOTALL)
MOST_STRAYS = 0.1  # of a column's marks may be above its maximum, as slips of the pen
# The usual names of columns that describe a row. Only a whole name counts.
DESCRIBING = "total sum score grade points average percent percentage age sex gender group class year"
# A total may be off by its rounding: to two decimals, or to a whole percentage.
DECIMAL_SLACK, PERCENT_SLACK = 0.011, 0.51
AGREEING_SHARE = 0.9  # More than this share of a total's rows must agree with its parts.
FEW_ROWS = 5  # With no more than these, a total has to sum up all the columns on one side.


class Stated(NamedTuple):
    """A header that ends in what may be a maximum."""

    name: str
    maximum: float
    pattern: str

    @classmethod
    def of(cls, header: str) -> "Stated | None":
        match = OUT_OF.fullmatch(header)
        if not match or bool(match["close"]) != any(bracket in match["open"] for bracket in "(["):
            return None
        pattern = f"{QUESTION}{match['open']}{MAXIMUM}{match['close']}"
        return cls(match["name"], float(match["max"].replace(",", ".")), pattern)


def chosen(columns: Mapping[int, ColumnProfile], settings: Input) -> list[int]:
    """The columns that are questions: the numbered ones where most are, or else those with a known scale."""
    answers = {place: one for place, one in columns.items() if one.holds_marks or one.holds_letters}
    if settings.cells == "responses":
        answers = dict(columns)
    answers = {place: one for place, one in answers.items() if plain(one.name) not in DESCRIBING.split()}
    for place in _maxima(answers) | totals(answers):
        del answers[place]
    numbered = [place for place, one in answers.items() if is_numbered(one.name)]
    scaled = [place for place, one in answers.items() if one.holds_shares or _is_within_maximum(one, settings)]
    if len(numbered) * 2 >= len(scaled) and len(numbered) > 1:
        lettered = [place for place, one in answers.items() if one.holds_letters]
        return sorted({*numbered, *(place for place in scaled + lettered if numbered[0] < place < numbered[-1])})
    with_points = [place for place, one in answers.items() if place in scaled or (one.holds_points and one.highest)]
    shares = sum(one.holds_shares for one in answers.values())
    if (shares > 1 and shares * 3 > len(with_points)) or len(scaled) * 2 > len(with_points) > 1:
        return scaled
    filled = [place for place, one in answers.items() if len(one.filled) and not one.holds_ids]
    return with_points if len(with_points) * 2 > len(filled) else filled


def is_numbered(header: str) -> bool:
    stated = Stated.of(header)
    return bool(NUMBERED.fullmatch(stated.name if stated and not FRACTION.fullmatch(header) else header))


def maxima_in_headers(columns: Sequence[ColumnProfile]) -> list[Stated | None]:
    """The maximum that each header states, if the marks bear it out. A question may also end in 6/8 or in f(2)."""
    found = [Stated.of(one.name) for one in columns]
    is_habit = all(stated and not FRACTION.fullmatch(one.name) for one, stated in zip(columns, found, strict=True))
    has_points = any(stated and 1 < one.highest <= stated.maximum for one, stated in zip(columns, found, strict=True))

    def is_borne_out(one: ColumnProfile, stated: Stated) -> bool:
        if FRACTION.fullmatch(one.name):
            is_series = all(found) and has_points and all(is_numbered(other.name) for other in found if other)
            return is_series or max(stated.maximum / 2, 1) < one.highest <= stated.maximum
        has_points_within = one.highest > 1 and (one.marks > stated.maximum).mean() <= MOST_STRAYS
        has_unit = bool(re.search("[a-z].$", stated.pattern[-4:]))
        return is_habit or has_points_within or stated.maximum == 1 or has_unit

    return [
        stated if stated and is_borne_out(one, stated) else None for one, stated in zip(columns, found, strict=True)
    ]


def families(columns: Mapping[int, ColumnProfile]) -> dict[str, dict[str, int]]:
    """Columns whose names differ only in a number: for each pattern, the place of each number."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for place, one in columns.items():
        if len(numbers := re.findall(r"\d+", one.name)) == 1:
            found[one.name.replace(numbers[0], QUESTION)][numbers[0]] = place
    return {pattern: members for pattern, members in found.items() if len(members) > 1}


def paired_maxima(columns: Mapping[int, ColumnProfile], questions: Sequence[int]) -> tuple[str, str] | None:
    """The patterns of the marks and of their maxima, if each question has a constant column beside it."""
    of_marks, constant = families({place: columns[place] for place in questions}), _constant_families(columns)
    for (marks, scored), (maxima, stated) in ((a, b) for a in of_marks.items() for b in constant.items()):
        is_pair = marks != maxima and scored.keys() == stated.keys() and len(scored) == len(questions)
        if is_pair and all(columns[scored[n]].highest <= columns[stated[n]].highest for n in scored):
            return marks, maxima
    return None


def _is_within_maximum(one: ColumnProfile, settings: Input) -> bool:
    listed = settings.max_scores.get(one.name) if isinstance(settings.max_scores, dict) else None
    stated = Stated.of(one.name)
    maximum = listed or (stated and stated.maximum) or settings.max_score or 0
    return one.holds_marks and 0 < one.highest <= maximum


def _constant_families(columns: Mapping[int, ColumnProfile]) -> dict[str, dict[str, int]]:
    return {
        pattern: members
        for pattern, members in families(columns).items()
        if all(columns[place].is_constant and columns[place].highest > 0 for place in members.values())
    }


def _maxima(columns: Mapping[int, ColumnProfile]) -> set[int]:
    """The columns that hold maxima: series of constant columns numbered as another series is, and lone ones above 1."""
    numbers = [members.keys() for members in families(columns).values()]
    series = {
        place
        for members in _constant_families(columns).values()
        for place in members.values()
        if numbers.count(members.keys()) > 1
    }
    lone = {place for place, one in columns.items() if one.is_constant and one.highest > 1}
    lone -= {place for place, one in columns.items() if is_numbered(one.name) or Stated.of(one.name)}
    return series | lone if any(one.distinct > 1 for one in columns.values()) else set()


def totals(columns: Mapping[int, ColumnProfile]) -> set[int]:
    """The columns that are the sum, the mean or the percentage of a run of the columns next to them."""
    marked = {place: one for place, one in columns.items() if one.holds_marks and len(one.filled) > 1}
    shapes = {place: re.sub(r"\d+", "", (Stated.of(one.name) or one).name) for place, one in marked.items()}
    lone = [place for place, shape in shapes.items() if list(shapes.values()).count(shape) * 3 <= max(len(shapes), 3)]
    found: set[int] = set()
    for place in [*lone, *reversed(lone)]:
        others = [other for other in marked if other not in {place, *found} and _is_part(marked[other], marked[place])]
        before, after = [other for other in others if other < place][::-1], [other for other in others if other > place]
        sides = ([np.nan_to_num(marked[other].marks) for other in side] for side in (before, after))
        if place not in found and any(_sums_up(marked[place], side) for side in sides):
            found.add(place)
    return found


def _is_part(one: ColumnProfile, total: ColumnProfile) -> bool:
    return one.holds_points or one.highest <= total.highest


def _sums_up(total: ColumnProfile, side: list[np.ndarray]) -> bool:
    given = total.marks[~np.isnan(total.marks)]
    if len(side) < 2 or np.isin(given, [0, 1]).all() or total.distinct < 2:
        return False
    parts = np.array(side)[:, ~np.isnan(total.marks)]
    sums, counts = parts.cumsum(axis=0)[1:], np.arange(2, len(side) + 1)[:, None]
    shares = sums / np.fmax(parts.max(axis=1), 1).cumsum()[1:, None]
    # A few rows agree with some short run by chance.
    runs = slice(None) if len(given) > FEW_ROWS else slice(-1, None)
    found = [
        (sums, DECIMAL_SLACK),
        (sums / counts, DECIMAL_SLACK),
        (shares, DECIMAL_SLACK),
        (100 * shares, PERCENT_SLACK),
    ]
    return any(((np.abs(some[runs] - given) < slack).mean(axis=1) > AGREEING_SHARE).any() for some, slack in found)
