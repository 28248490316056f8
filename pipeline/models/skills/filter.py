"""The forward pass: a moment-matching filter that touches only the chains of each event's own sites.

An answer is right with probability Φ(a · Σ weight · chain − μ + offset), with slopes on both terms and
an offset that depend on the situation. The chains are kept independent of each other.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman import probit
from pipeline.kalman.jit import Array, step
from pipeline.models.blocks import ANSWER, OTHER, PROBE, RESOURCE, Block
from pipeline.models.skills import dynamics as d

MINUTE, DAY = 60.0, 86_400.0
# Many logs stamp an answer when it is given, so a shorter gap before it is mostly its own response time.
# That is not known beforehand, and must not reach its prediction.
SHORTEST_BREAK = 300.0
SHORTEST_DURATION = 0.1
LARGEST_SPEED = 2.0

# A site's row: the two chains' means, their variances, and its last visit.
MEAN, VARIANCE, TIME, EVENT, VISITS, SIGN = 0, 2, 4, 5, 6, 7
SITE_WIDTH = 8
LEARNER_SITE, FIRST_SKILL_SITE = 0, 1

# A visit's row on the tape. Each of the first five holds both chains.
OLD_MEAN, OLD_VARIANCE, KEPT, AGED_MEAN, AGED_VARIANCE, WEIGHT, DOSE = 0, 2, 4, 6, 8, 10, 11
CUE = DOSE + d.DOSES
VISIT_WIDTH = CUE + d.CUES

# An answer's row on the tape: Σ weight · mean, Σ weight² · variance, a times its slope, and the update.
SUM_MEAN, SUM_VARIANCE, SLOPE, Z_MEAN, Z_VARIANCE, PULL, SHRINK = range(7)


class System(NamedTuple):
    """The parameters in the form that the filter reads. Tags are rows of a sparse matrix."""

    table: Array
    difficulty: Array
    answer_noise: Array
    question_covariance: Array
    discrimination: Array
    usual_log_time: Array
    skill_gain: Array
    effect: Array
    question_site: Array
    question_offsets: Array
    question_skills: Array
    resource_offsets: Array
    resource_skills: Array


class Tape(NamedTuple):
    """One track's forward pass. Event t made the visits from first_visit[t] up to first_visit[t + 1]."""

    first_visit: Array
    situation: Array
    answers: Array
    site: Array
    level: Array
    visits: Array


def visits_by_event(block: Block, system: System) -> Array:
    """The most sites that each event can visit."""
    visits = np.full(len(block.kind), 2)
    questions, resources = system.question_offsets, system.resource_offsets
    for kind, offsets in [(ANSWER, questions), (PROBE, questions), (RESOURCE, resources)]:
        visits[block.kind == kind] += np.diff(offsets)[block.item[block.kind == kind]]
    return visits


def blank_tape(block: Block, system: System) -> Tape:
    events = np.diff(block.offsets).max()
    most = np.add.reduceat(visits_by_event(block, system), block.offsets[:-1]).max()
    # An unsigned index spares each look-up a check for counting from the end.
    return Tape(
        first_visit=np.zeros(events + 1, dtype=np.uint32),
        situation=np.empty(events, dtype=np.uint8),
        answers=np.empty((events, 7)),
        site=np.empty(most, dtype=np.uint32),
        level=np.empty(most, dtype=np.uint8),
        visits=np.empty((most, VISIT_WIDTH)),
    )


@step
def age(table: Array, sites: Array, site: int, level: int, now: float, event: float, row: Array) -> None:
    """Write to `row` what a site's chains have become since its last visit."""
    seen = sites[site, VISITS] > 0
    between, seconds = event - sites[site, EVENT] - 1.0, now - sites[site, TIME]
    has_waited = seen and seconds > 0.0
    row[DOSE + d.EACH_VISIT] = 1.0 if seen else 0.0
    row[DOSE + d.EVENTS_BETWEEN] = math.log(1.0 + between) if seen and between > 0.0 else 0.0
    row[DOSE + d.MINUTES] = math.log(1.0 + seconds / MINUTE) if has_waited else 0.0
    days = row[DOSE + d.DAYS] = math.log(1.0 + seconds / DAY) if has_waited else 0.0
    for chain in range(2):
        family = 2 * level + chain
        prior = table[family, d.VARIANCE]
        mean = row[OLD_MEAN + chain] = sites[site, MEAN + chain] if seen else 0.0
        variance = row[OLD_VARIANCE + chain] = sites[site, VARIANCE + chain] if seen else prior
        decay = 1.0
        for dose in range(d.DOSES):
            decay += table[family, d.DECAY + dose] * row[DOSE + dose]
        kept = row[KEPT + chain] = 1.0 / decay
        row[AGED_MEAN + chain] = kept * mean + table[family, d.SHIFT] * days
        row[AGED_VARIANCE + chain] = prior + kept * kept * (variance - prior) + table[family, d.DRIFT] * days


@step
def _list_sites(system: System, is_answer: bool, item: int, tape: Tape, first: int) -> int:
    """Put an event's sites and weights on the tape, from `first`. Returns where they end."""
    tape.site[first], tape.level[first] = LEARNER_SITE, d.LEARNER
    tape.visits[first, WEIGHT] = 1.0
    visit = first + 1
    offsets = system.question_offsets if is_answer else system.resource_offsets
    skills = system.question_skills if is_answer else system.resource_skills
    for tag in range(offsets[item], offsets[item + 1]):
        tape.site[visit], tape.level[visit] = FIRST_SKILL_SITE + skills[tag], d.SKILL
        tape.visits[visit, WEIGHT] = 1.0 / (offsets[item + 1] - offsets[item])
        visit += 1
    if not is_answer:
        return visit
    tape.site[visit], tape.level[visit], tape.visits[visit, WEIGHT] = system.question_site[item], d.QUESTION, 1.0
    return visit + 1


@step
def _situation(sites: Array, site: int, event: float) -> int:
    if sites[site, VISITS] == 0 or sites[site, SIGN] == 0:
        return d.FAMILIES + d.FIRST_TRY
    after = d.RETRY_AFTER_RIGHT if sites[site, EVENT] == event - 1 else d.AFTER_RIGHT
    return d.FAMILIES + after + (sites[site, SIGN] < 0)


@step
def _speed(duration: float, usual_log_time: float) -> float:
    """How much quicker than usual, in logarithms. A timeout counts as merely slow, and an unknown as usual."""
    speed = usual_log_time - math.log(duration) if duration >= SHORTEST_DURATION else math.nan
    return 0.0 if math.isnan(speed) else min(max(speed, -LARGEST_SPEED), LARGEST_SPEED)


@step
def moment(sites: Array, time: float) -> float:
    """The time to age the chains to, for an event stamped `time`."""
    return time if time - sites[LEARNER_SITE, TIME] > SHORTEST_BREAK else sites[LEARNER_SITE, TIME]


@step
def filter_event(block: Block, system: System, sites: Array, event: int, tape: Tape, t: int) -> float:
    """Advance the sites over a track's t-th event. Returns the log chance of its answer, if it has one."""
    first = tape.first_visit[t + 1] = tape.first_visit[t]
    if block.kind[event] == OTHER:
        return 0.0
    table, item, is_answer = system.table, block.item[event], block.kind[event] != RESOURCE
    sign, time = float(block.sign[event]), block.time[event]
    stop = tape.first_visit[t + 1] = _list_sites(system, is_answer, item, tape, first)
    count, now = sites[LEARNER_SITE, VISITS], moment(sites, time)

    mean = variance = 0.0
    for visit in range(first, stop):
        row = tape.visits[visit]
        age(table, sites, tape.site[visit], tape.level[visit], now, count, row)
        for chain in range(2):
            mean += row[WEIGHT] * row[AGED_MEAN + chain]
            variance += row[WEIGHT] ** 2 * row[AGED_VARIANCE + chain]

    log_chance = pull = shrink = slope = speed = z_mean = z_variance = 0.0
    if is_answer:
        situation = tape.situation[t] = _situation(sites, system.question_site[item], count)
        slope = system.discrimination[item] * table[situation, d.KNOWLEDGE_SLOPE]
        z_mean = (
            slope * mean - table[situation, d.DIFFICULTY_SLOPE] * system.difficulty[item] + table[situation, d.OFFSET]
        )
        z_variance = slope * slope * variance + system.answer_noise[item]
        if sign != 0.0:
            log_chance, pull, shrink = probit.match_moments(z_mean, z_variance, sign)
            speed = _speed(block.duration[event], system.usual_log_time[item])
    answer = tape.answers[t]
    answer[SUM_MEAN], answer[SUM_VARIANCE], answer[SLOPE] = mean, variance, slope
    answer[Z_MEAN], answer[Z_VARIANCE], answer[PULL], answer[SHRINK] = z_mean, z_variance, pull, shrink
    if block.kind[event] == PROBE:
        tape.first_visit[t + 1] = first
        return 0.0

    answered = 1.0 if is_answer else 0.0
    for visit in range(first, stop):
        row, site, level = tape.visits[visit], tape.site[visit], tape.level[visit]
        row[CUE + d.ANSWERED], row[CUE + d.STUDIED], row[CUE + d.OUTCOME] = answered, 1.0 - answered, sign
        # A resource teaches its skills, or else adds to ability.
        row[CUE + d.TAUGHT] = not is_answer and (level == d.SKILL or stop - first == 1)
        row[CUE + d.NOVELTY] = answered / (1.0 + sites[site, VISITS])
        row[CUE + d.SPACING] = answered * row[DOSE + d.EVENTS_BETWEEN]
        row[CUE + d.FAST_RIGHT], row[CUE + d.FAST_WRONG] = speed * (sign > 0), speed * (sign < 0)
        for chain in range(2):
            family = 2 * level + chain
            covariance = slope * row[WEIGHT] * row[AGED_VARIANCE + chain]
            gain = 0.0
            for cue in range(d.CUES):
                gain += table[family, d.GAIN + cue] * row[CUE + cue]
            sites[site, MEAN + chain] = row[AGED_MEAN + chain] + pull * covariance + gain
            sites[site, VARIANCE + chain] = (
                row[AGED_VARIANCE + chain] - shrink * covariance * covariance + answered * table[family, d.NOISE]
            )
        if is_answer and level == d.SKILL:
            sites[site, MEAN] += system.skill_gain[site - FIRST_SKILL_SITE]
        elif not is_answer:
            sites[site, MEAN] += system.effect[item] * row[CUE + d.TAUGHT]
        sites[site, TIME], sites[site, EVENT], sites[site, SIGN] = time, count, sign
        sites[site, VISITS] += 1.0
    return log_chance


@step
def site_count(system: System) -> int:
    return FIRST_SKILL_SITE + len(system.skill_gain) + len(system.difficulty)


@step
def clear(sites: Array, site: int) -> None:
    for column in range(sites.shape[1]):
        sites[site, column] = 0.0
