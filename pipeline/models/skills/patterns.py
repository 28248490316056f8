"""Patterns: small corrections to a prediction, by what came before the answer. The chains never see them.

Each kind of pattern is a table of weights, and an answer reads a fixed number of cells. Some tables are shared
by all answers; each common set of tags, and each common question, has a row of further ones.
"""

from typing import NamedTuple

import numpy as np

from pipeline.kalman import probit
from pipeline.kalman.jit import Array, step
from pipeline.kalman.memory import prefetch
from pipeline.models.blocks import ANSWER, RESOURCE, Block
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import past
from pipeline.models.skills import sites as s

SHARED, TAGS, QUESTION = range(3)  # who owns a table


class Kind(NamedTuple):
    name: str
    owner: int
    cells: int
    is_slope: bool = False  # otherwise it is an offset


STREAKS, RUNS, TRIES, HISTORIES, WAITS, SPEEDS = 16, 16, 8, 64, 12, 5
MEANS = 3
TAG_LABELS, QUESTION_LABELS, FEW_LABELS = 64, 32, 16  # earlier tags or questions with one label share a cell
KINDS = (
    Kind("the question's last three outcomes, by the gap since", SHARED, HISTORIES * past.GAPS),
    Kind("its last two gaps, by its last outcome", SHARED, past.GAPS * (past.GAPS + 1) * 4),
    Kind("its tries so far, by the gap and last outcome", SHARED, TRIES * past.GAPS * 4),
    Kind("its run and streak", SHARED, RUNS * STREAKS),
    Kind("the skill's run and streak", SHARED, RUNS * STREAKS),
    Kind("its last three outcomes, by the gap since", SHARED, HISTORIES * past.GAPS),
    Kind("the time since it was met, by its last outcome", SHARED, WAITS * 4 * 2),
    Kind("the learner's last two outcomes, by what repeats and the answers since a resource", SHARED, 8 * 4 * 16),
    Kind("the last answer's speed and outcome, by what repeats", SHARED, 8 * SPEEDS * 4),
    Kind("the learner's running means of residuals", SHARED, 2 * MEANS, is_slope=True),
    Kind("the streak on these tags", TAGS, STREAKS),
    Kind("the tags that came just before these", TAGS, TAG_LABELS),
    Kind("the residual on those", TAGS, TAG_LABELS, is_slope=True),
    Kind("the question that came just before this", QUESTION, FEW_LABELS),
    Kind("the residuals on the questions shortly before this", QUESTION, QUESTION_LABELS, is_slope=True),
)
# Each kind's first cell in its owner's row, and each owner's width.
_FIRST = tuple(sum(one.cells for one in KINDS[:n] if one.owner == kind.owner) for n, kind in enumerate(KINDS))
WIDTHS = tuple(sum(kind.cells for kind in KINDS if kind.owner == owner) for owner in (SHARED, TAGS, QUESTION))
CELLS = tuple(slice(first, first + kind.cells) for first, kind in zip(_FIRST, KINDS, strict=True))
BY_HISTORY, BY_GAPS, BY_TRIES, BY_RUN, BY_SKILL_RUN, BY_SKILL_HISTORY, BY_WAIT, BY_RECENT, BY_SPEED = _FIRST[:9]
ON_MEANS, BY_STREAK, BY_TAGS_BEFORE, ON_TAGS_BEFORE, BY_QUESTION_BEFORE, ON_QUESTIONS_BEFORE = _FIRST[9:]

# A question's row of `Patterns.owners`. A start is where its row of weights begins, or 0 if it has none.
TAGS_START, QUESTION_START, TAGS_LABEL, QUESTION_LABEL = range(4)
# How much of a running mean of residuals each answer replaces.
QUICK_RATE, SLOW_RATE = 0.15, 0.03
MOST_TERMS = 32


class Patterns(NamedTuple):
    weights: Array
    owners: Array


class Terms(NamedTuple):
    """Room for the cells that one answer reads, and what each is multiplied by."""

    cell: Array
    value: Array


@step
def _add(terms: Terms, n: int, cell: int, value: float) -> int:
    terms.cell[np.uint32(n)], terms.value[np.uint32(n)] = cell, value
    return n + 1


@step
def _streak(site_past: int) -> int:
    """Up to 5 wrong, or up to 10 right."""
    outcome, length = past.outcomes(site_past, 1), past.streak(site_past)
    return (outcome == past.RIGHT) * (5 + min(length, 10)) + (outcome == past.WRONG) * min(length, 5)


@step
def _question_terms(sites: Array, site: int, terms: Terms) -> int:
    own = int(sites[site, s.PAST])
    last = past.outcomes(own, 1)
    if last == past.UNKNOWN:
        return 0
    gap, tries = past.size_of(s.events_between(sites, site)), past.size_of(sites[site, s.VISITS] - 1.0)
    n = _add(terms, 0, BY_HISTORY + gap * HISTORIES + past.outcomes(own, 3), 1.0)
    n = _add(terms, n, BY_GAPS + (past.last_gap(own) * past.GAPS + gap) * 4 + last, 1.0)
    n = _add(terms, n, BY_TRIES + (min(tries, TRIES - 1) * past.GAPS + gap) * 4 + last, 1.0)
    return _add(terms, n, BY_RUN + past.run(own) * (gap == 0) * STREAKS + _streak(own), 1.0)


@step
def _skill_terms(sites: Array, site: int, terms: Terms, n: int) -> int:
    own = int(sites[site, s.PAST])
    gap = past.size_of(s.events_between(sites, site)) if own else 0
    n = _add(terms, n, BY_SKILL_RUN + past.run(own) * (gap == 0) * STREAKS + _streak(own), 1.0)
    return _add(terms, n, BY_SKILL_HISTORY + gap * HISTORIES + past.outcomes(own, 3), 1.0)


@step
def _learner_terms(sites: Array, is_repeat: bool, has_same_tags: bool, terms: Terms, n: int) -> int:
    latest, own = sites[s.LATEST], int(sites[s.LEARNER_SITE, s.PAST])
    repeats = 4 * (latest[s.WAS_REPEAT] > 0) + 2 * is_repeat + has_same_tags
    since_study = min(past.size_of(latest[s.SINCE_STUDY]), 3)
    n = _add(terms, n, BY_RECENT + (repeats * 4 + since_study) * 16 + past.outcomes(own, 2), 1.0)
    if latest[s.SPEED] != 0.0:
        speed = int((latest[s.SPEED] / f.LARGEST_SPEED + 1.0) * (SPEEDS - 1) / 2 + 0.5)
        n = _add(terms, n, BY_SPEED + (repeats * SPEEDS + speed) * 4 + past.outcomes(own, 1), 1.0)
    for mean in range(MEANS):
        n = _add(terms, n, ON_MEANS + MEANS * is_repeat + mean, sites[s.MEANS, mean])
    return n


@step
def _owned_terms(sites: Array, skill_site: int, owners: Array, terms: Terms, n: int) -> int:
    if owners[TAGS_START] > 0:
        start, before = owners[TAGS_START], int(sites[s.LATEST, s.TAGS_LABEL]) & (TAG_LABELS - 1)
        n = _add(terms, n, start + BY_STREAK + _streak(int(sites[skill_site, s.PAST])), 1.0)
        n = _add(terms, n, start + BY_TAGS_BEFORE + before, 1.0)
        n = _add(terms, n, start + ON_TAGS_BEFORE + before, sites[s.RESIDUALS, 0])
    if owners[QUESTION_START] > 0:
        start = owners[QUESTION_START]
        n = _add(terms, n, start + BY_QUESTION_BEFORE + (int(sites[s.LABELS, 0]) & (FEW_LABELS - 1)), 1.0)
        taken = 0  # A bit for each label, since only its latest residual counts.
        for lag in range(s.WIDTH):
            before = int(sites[s.LABELS, lag]) & (QUESTION_LABELS - 1)
            _add(terms, n, start + ON_QUESTIONS_BEFORE + before, sites[s.RESIDUALS, lag])
            n += 1 - (taken >> before & 1)
            taken |= 1 << before
    return n


@step
def read(patterns: Patterns, sites: Array, item: int, tape: f.Tape, t: int, terms: Terms) -> tuple[int, float]:
    """Fill `terms` for an answer that the filter has predicted. Returns their number, and z's mean with them.

    The skill is the question's first; with no tag, the question stands for it.
    """
    skill_visit, question_visit = tape.first_visit[t] + 1, tape.first_visit[t + 1] - 1
    skill_site, owners, z = tape.site[skill_visit], patterns.owners[item], tape.answers[t, f.Z_MEAN]
    n = _question_terms(sites, tape.site[question_visit], terms)
    is_repeat = n > 0
    if skill_visit != question_visit:
        n = _skill_terms(sites, skill_site, terms, n)
    log_minutes = tape.visits[skill_visit, f.DOSE + d.MINUTES]
    if log_minutes > 0.0:
        wait, last = min(int(log_minutes), WAITS - 1), past.outcomes(int(sites[skill_site, s.PAST]), 1)
        n = _add(terms, n, BY_WAIT + (wait * 4 + last) * 2 + is_repeat, 1.0)
    n = _learner_terms(sites, is_repeat, sites[s.LATEST, s.TAGS_LABEL] == owners[TAGS_LABEL], terms, n)
    n = _owned_terms(sites, skill_site, owners, terms, n)
    for term in range(n):
        z += patterns.weights[terms.cell[term]] * terms.value[term]
    return n, z


@step
def credit(terms: Terms, count: int, z: float, variance: float, sign: float, sums: Array) -> float:
    """Add a graded answer to its cells' gradients and curvatures, and return its chance."""
    chance, pull, shrink = probit.chance_and_moments(z, variance, sign)
    for term in range(count):
        cell, value = terms.cell[term], terms.value[term]
        sums[cell, 0] += pull * value
        sums[cell, 1] += shrink * value * value
    return chance


@step
def remember(block: Block, patterns: Patterns, sites: Array, event: int, tape: f.Tape, t: int) -> None:
    """Make an event that the filter has absorbed the latest."""
    latest, answer = sites[s.LATEST], tape.answers[t]
    if block.kind[event] != ANSWER:
        latest[s.SINCE_STUDY] *= block.kind[event] != RESOURCE
        return
    latest[s.SINCE_STUDY] += 1.0
    if block.sign[event] == 0:
        return
    owners, is_repeat = patterns.owners[block.item[event]], tape.situation[t] != d.FAMILIES + d.FIRST_TRY
    latest[s.TAGS_LABEL], latest[s.WAS_REPEAT], latest[s.SPEED] = owners[TAGS_LABEL], is_repeat, answer[f.SPEED]
    # Twice the outcome less its chance, so that it is about ±1.
    residual = 2.0 * block.sign[event] * (1.0 - answer[f.CHANCE])
    for lag in range(s.WIDTH - 1, 0, -1):
        sites[s.LABELS, lag], sites[s.RESIDUALS, lag] = sites[s.LABELS, lag - 1], sites[s.RESIDUALS, lag - 1]
    sites[s.LABELS, 0], sites[s.RESIDUALS, 0] = owners[QUESTION_LABEL], residual
    # The residuals have a quick mean, and slow ones over first tries and over repeats, each with a spread of about 1.
    for mean, rate in ((0, QUICK_RATE), (1 + is_repeat, SLOW_RATE)):
        sites[s.MEANS, mean] = (1.0 - rate) * sites[s.MEANS, mean] + (2.0 * rate) ** 0.5 * residual


@step
def fetch(patterns: Patterns, item: int, sums: Array) -> None:
    """Start to load a question's own row of weights, and of sums."""
    start = patterns.owners[item, QUESTION_START]
    for cell in range(start, start + WIDTHS[QUESTION] * (start > 0), 8):
        prefetch(patterns.weights, cell)
        prefetch(sums, cell)
        prefetch(sums, cell + 4)


def blank_terms() -> Terms:
    return Terms(np.empty(MOST_TERMS, np.uint32), np.empty(MOST_TERMS))
