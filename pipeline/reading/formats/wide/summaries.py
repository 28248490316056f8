"""Rows of a wide table that are no learners: averages, totals and maxima. Their values show it."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

MOST_ABOVE, MOST_BELOW = 2, 8  # how many summary rows may stand above the learners, and below them
MOST_EXTREMES_BELOW = 3  # the last rows that may be a maximum, a minimum or a median
FINEST_MARK = 0.25  # the smallest step in which a teacher marks
CEILING_FACTOR = 3  # No learner's mark is above this many times the median of the rows' highest marks.
FEWEST_ODD_MARKS = 3  # Where learners have only coarse marks, this many fine or high ones give a row away.
AGREEING = 0.75  # of a row's cells must equal a statistic. Not every column is summed up alike.


class Summaries(NamedTuple):
    rows: list[int]
    doubtful: list[int]  # these could as well be learners, and are read so


def found_in(marks: np.ndarray, labels: Sequence[str]) -> Summaries:
    """Find the summary rows. `marks` has a row for each label, with NaN for a blank."""
    is_odd, is_unlike = off_the_scale(marks, ceiling(marks)), _unlike(labels)
    if not len(marks) or is_odd.mean() > 0.5:
        is_odd = np.zeros(len(marks), bool)  # If most rows have such marks, they are the learners' own.
    ordinary = np.flatnonzero(~is_odd)
    outer = _outer_statistics(marks, ordinary, np.flatnonzero(is_odd))
    body = np.setdiff1d(ordinary, outer)

    def is_statistic(row: int) -> bool:
        last_odd = max(np.flatnonzero(is_odd[:row]), default=-1)
        groups = body, body[(body > last_odd) & (body < row)]
        return any(_fit(marks[row], _averages(marks[group])) for group in groups)

    is_coarse = not _is_fine(marks[body]).any()
    has_many = (_is_fine(marks) | (marks > ceiling(marks))).sum(axis=1) >= FEWEST_ODD_MARKS
    odd = [
        row
        for row in np.flatnonzero(is_odd).tolist()
        if is_unlike[row] or (is_coarse and has_many[row]) or is_statistic(row)
    ]
    ends = [*_extreme(marks, body, is_top=True), *_extreme(marks, body[::-1], is_top=False)]
    rows: set[int] = {*outer, *odd, *(row for row in ends if is_unlike[row])}
    unlike_ends = [row for row in [*body[:1], *body[-1:]] if is_unlike[row]]
    doubtful: set[int] = {*np.flatnonzero(is_odd).tolist(), *ends, *unlike_ends, *_near_mean(marks, body)} - rows
    learners = set(np.flatnonzero(_share_a_form(labels) & ~is_odd).tolist())
    return Summaries(sorted(map(int, rows - learners)), sorted(map(int, doubtful - learners)))


def ceiling(marks: np.ndarray) -> float:
    """A number far above any learner's mark."""
    return float(CEILING_FACTOR * max(np.median(np.nanmax(marks, axis=1, initial=0)), 1)) if marks.size else np.inf


def off_the_scale(marks: np.ndarray, limit: float) -> np.ndarray:
    """The rows in which most marks are finer than a teacher gives, or too high."""
    is_off = _is_fine(marks) | (marks > limit)
    return np.asarray((is_off.sum(axis=1) * 2 > (~np.isnan(marks)).sum(axis=1)) & (is_off.sum(axis=1) > 1))


def _is_fine(marks: np.ndarray) -> np.ndarray:
    return np.asarray(np.nan_to_num(marks, posinf=0, neginf=0) % FINEST_MARK > 0)


def _unlike(labels: Sequence[str]) -> np.ndarray:
    """The labels that are blank, or are plain words where most are ids."""
    is_id = np.array([bool(re.search(r"[\d@]", label)) for label in labels], bool)
    return np.array([not label for label in labels], bool) | (~is_id & (is_id.sum() * 2 > len(labels)))


def _share_a_form(labels: Sequence[str]) -> np.ndarray:
    """The labels that are ids of the form that most have, as s12 is among s1 to s30."""
    forms = ["@" if "@" in label else re.sub(r"\d+", "0", label) for label in labels]
    usual = {form for form, count in Counter(forms).items() if count * 2 > len(forms) and re.search("[0@]", form)}
    return np.array([form in usual for form in forms], bool)


def _outer_statistics(marks: np.ndarray, ordinary: np.ndarray, odd: np.ndarray) -> list[int]:
    """The first and last rows that sum up those between them. Of all cuts, an average or a sum fits this one best."""
    best, found = 0.0, []
    for above, below in sorted(product(range(MOST_ABOVE + 1), range(MOST_BELOW + 1)), key=sum):
        rows = ordinary[above : max(len(ordinary) - below, 0)]
        if len(rows) < 2:
            continue
        body, outer = marks[rows], np.setdiff1d(ordinary, rows)
        averages, extremes = list(_averages(body)), list(_extremes(body))
        fits = {row: _fit(marks[row], averages) for row in [*outer, *odd[-MOST_BELOW:]]}
        are_statistics = all(
            fits[row]
            or any(_equals(marks[row], one) for one in extremes)
            or (row < rows[0] and _tops(marks[row], body))
            for row in outer
        )
        # A row could be a learner's, if each of its marks is also some learner's.
        telling = sum(fit for row, fit in fits.items() if ((marks[row] != body).all(axis=0) & (marks[row] > 0)).any())
        if are_statistics and telling > best:
            best, found = telling, list(outer)
    return found


def _extreme(marks: np.ndarray, rows: np.ndarray, *, is_top: bool) -> Iterator[int]:
    """From one end, the rows that could be maxima, or at the bottom a median or the like."""
    for count in range(min(MOST_ABOVE if is_top else MOST_EXTREMES_BELOW, len(rows) - 2)):
        row, others = rows[count], marks[rows[count + 1 :]]
        if not (
            _tops(marks[row], others) or (not is_top and any(_equals(marks[row], one) for one in _extremes(others)))
        ):
            return
        yield int(row)


def _near_mean(marks: np.ndarray, rows: np.ndarray) -> list[int]:
    """The last row, if it could be an average that is shown in whole points, or under only some questions."""
    if len(rows) < 4 or not (is_given := ~np.isnan(last := marks[rows[-1]])).any():
        return []
    mean = next(_averages(marks[rows[:-1]]))
    is_telling = np.nanmax(marks) > 1 or _is_fine(last).any()
    return [int(rows[-1])] if is_telling and (np.abs(last - mean)[is_given] <= 0.5).all() else []


def _tops(row: np.ndarray, body: np.ndarray) -> bool:
    """Whether the row could hold maxima: it is mostly filled, and no mark of it is below the body's highest."""
    return bool(len(row) > 1 and (row >= np.nanmax(body, axis=0, initial=0)).mean() >= 1 - np.isnan(row).mean() > 0.5)


def _averages(body: np.ndarray) -> Iterator[np.ndarray]:
    if len(body) < 2:
        return
    with warnings.catch_warnings(action="ignore"):
        means = [np.nanmean(body, axis=0), np.nan_to_num(body).mean(axis=0)]
        shares = [mean / np.fmax(np.nanmax(body, axis=0), 1) for mean in means]
        found = [*means, *shares, *(100 * share for share in shares), np.nansum(body, axis=0)]
        found += [np.nanstd(body, axis=0, ddof=ddof) for ddof in (0, 1)] + [(~np.isnan(body)).sum(axis=0)]
    yield from found


def _extremes(body: np.ndarray) -> Iterator[np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        found = [statistic(body, axis=0) for statistic in (np.nanmax, np.nanmin, np.nanmedian)]
    yield from found


def _fit(row: np.ndarray, statistics: Iterable[np.ndarray]) -> float:
    """The share of its cells that equal one of these as far as they were rounded, or 0 if too few do."""
    given = row[~np.isnan(row)]
    is_whole = not (given % 1).any()
    if is_whole:
        slack = 0.5 if given.min(initial=np.inf) > 10 else 0  # as whole percentages are
    else:
        slack = 0.05 if np.allclose(given, given.round(1)) else 0.005
    near = max(((np.abs(row - one) <= slack + 1e-9).sum() for one in statistics), default=0)
    return float(near / len(given)) if near >= max(len(given) * (1 if is_whole else AGREEING), 2) else 0.0


def _equals(row: np.ndarray, statistic: np.ndarray) -> bool:
    return bool(len(row) > 1 and np.array_equal(row, statistic))
