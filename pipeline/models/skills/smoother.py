"""Predictions and knowledge: the filter from stored sites, and a scalar smoother on each chain.

What a learner knows of a skill is ability + mastery + skill form. With no skill, it is ability alone.
"""

from typing import NamedTuple

import numpy as np

from pipeline.kalman import probit
from pipeline.kalman.jit import Array, kernel, step
from pipeline.models.blocks import ANSWER, PROBE, Block
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f


class Stored(NamedTuple):
    """The sites that each track has visited. Track i has the rows from offsets[i] up to offsets[i + 1]."""

    offsets: Array
    site: Array
    rows: Array


class Rows(NamedTuple):
    """Room for rows of knowledge. `skill` is −1 for ability alone."""

    used: Array
    event: Array
    skill: Array
    mean: Array
    variance: Array


class Syllabus(NamedTuple):
    """Course c has the skills from offsets[c] up to offsets[c + 1]."""

    offsets: Array
    skills: Array
    is_fitted: Array  # for each skill
    has_overall: Array  # for each course: whether ability alone is published


def blank_rows(room: int) -> Rows:
    return Rows(
        np.zeros(1, np.int64), np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room), np.empty(room)
    )


@step
def _add(rows: Rows, event: int, skill: int, mean: float, variance: float) -> None:
    n = rows.used[0]
    rows.event[n], rows.skill[n], rows.mean[n], rows.variance[n] = event, skill, mean, variance
    rows.used[0] += 1


@step
def _add_latest(
    table: Array, sites: Array, syllabus: Syllabus, course: int, event: int, time: float, row: Array, rows: Rows
) -> None:
    now, count = f.moment(sites, time), sites[f.LEARNER_SITE, f.VISITS]
    f.age(table, sites, f.LEARNER_SITE, d.LEARNER, now, count, row)
    ability, doubt = row[f.AGED_MEAN], row[f.AGED_VARIANCE]
    if syllabus.has_overall[course]:
        _add(rows, event, -1, ability, doubt)
    for place in range(syllabus.offsets[course], syllabus.offsets[course + 1]):
        skill = syllabus.skills[place]
        if syllabus.is_fitted[skill] or sites[f.FIRST_SKILL_SITE + skill, f.VISITS] > 0:
            f.age(table, sites, f.FIRST_SKILL_SITE + skill, d.SKILL, now, count, row)
            mean = row[f.AGED_MEAN] + row[f.AGED_MEAN + 1]
            _add(rows, event, skill, ability + mean, doubt + row[f.AGED_VARIANCE] + row[f.AGED_VARIANCE + 1])


@step
def _smooth_back(tape: f.Tape, t: int, visit: int, later: Array) -> None:
    """Carry each chain's r and N, as in `kalman.vector`, back over one visit."""
    row, answer, site = tape.visits[visit], tape.answers[t], tape.site[visit]
    for chain in range(2):
        weight, kept = answer[f.SLOPE] * row[f.WEIGHT], row[f.KEPT + chain]
        passed = 1.0 - answer[f.SHRINK] * weight * weight * row[f.AGED_VARIANCE + chain]
        later[site, chain] = kept * (answer[f.PULL] * weight + passed * later[site, chain])
        later[site, 2 + chain] = kept**2 * (answer[f.SHRINK] * weight**2 + passed**2 * later[site, 2 + chain])


@step
def _smoothed(after: Array, later: Array, chain: int) -> tuple[float, float]:
    mean, variance = after[f.MEAN + chain], after[f.VARIANCE + chain]
    return mean + variance * later[chain], variance - variance * variance * later[2 + chain]


@kernel
def trace(
    block: Block,
    system: f.System,
    tape: f.Tape,
    syllabus: Syllabus,
    is_marked: Array,
    start: Stored,
    end: Stored,
    latest: Rows,
    smoothed: Rows,
) -> Array:
    """Predict every answer, and fill `end`, `latest` and `smoothed`.

    A marked event gets a smoothed row for each skill met since the mark before it, as of its last visit.
    """
    sites = np.zeros((f.site_count(system), f.SITE_WIDTH))
    later, reported = np.zeros((len(sites), 4)), np.full(len(sites), -1)
    after, row = np.empty((len(tape.site), 4)), np.empty(f.VISIT_WIDTH)
    p_correct = np.full(len(is_marked), np.nan)
    for track in range(len(block.course)):
        first, events = block.offsets[track], block.offsets[track + 1] - block.offsets[track]
        course, resumed = block.course[track], start.site[start.offsets[track] : start.offsets[track + 1]]
        for n in range(len(resumed)):
            for column in range(f.SITE_WIDTH):
                sites[resumed[n], column] = start.rows[start.offsets[track] + n, column]
        for t in range(events):
            f.filter_event(block, system, sites, first + t, tape, t)
            if block.kind[first + t] == ANSWER or block.kind[first + t] == PROBE:
                p_correct[first + t] = probit.chance(tape.answers[t, f.Z_MEAN], tape.answers[t, f.Z_VARIANCE])
            for visit in range(tape.first_visit[t], tape.first_visit[t + 1]):
                for column in range(4):
                    after[visit, column] = sites[tape.site[visit], column]
        _add_latest(
            system.table, sites, syllabus, course, first + events - 1, block.time[first + events - 1], row, latest
        )

        mark, ability, doubt = -1, 0.0, 0.0
        for t in range(events - 1, -1, -1):
            mark = first + t if is_marked[first + t] else mark
            for visit in range(tape.first_visit[t], tape.first_visit[t + 1]):
                site, level = tape.site[visit], tape.level[visit]
                if mark >= 0 and reported[site] != mark:
                    reported[site] = mark
                    mean, variance = _smoothed(after[visit], later[site], 0)
                    if level == d.LEARNER:
                        ability, doubt = mean, variance
                        if syllabus.has_overall[course]:
                            _add(smoothed, mark, -1, ability, doubt)
                    elif level == d.SKILL:
                        form, form_variance = _smoothed(after[visit], later[site], 1)
                        skill = site - f.FIRST_SKILL_SITE
                        _add(smoothed, mark, skill, ability + mean + form, doubt + variance + form_variance)
                _smooth_back(tape, t, visit, later)

        stored = end.offsets[track]
        for n in range(len(resumed) + tape.first_visit[events]):
            site = resumed[n] if n < len(resumed) else tape.site[n - len(resumed)]
            if sites[site, f.VISITS] > 0:
                end.site[stored] = site
                for column in range(f.SITE_WIDTH):
                    end.rows[stored, column] = sites[site, column]
                stored += 1
                f.clear(sites, site)
                f.clear(later, site)
        end.offsets[track + 1] = stored
    return p_correct
