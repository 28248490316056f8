"""The forward pass: a moment-matching filter that touches only the chains of each event's own sites.

An answer is right with probability Φ(a · Σ weight · chain − μ + offset), with slopes on both terms and
an offset that depend on the situation. The chains are kept independent of each other.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman import probit
from pipeline.kalman.jit import Array, kernel, step
from pipeline.legacy import skills_rules
from pipeline.models.blocks import ANSWER, OTHER, PROBE, RESOURCE, Block
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import past
from pipeline.models.skills import sites as s

MINUTE, DAY = 60.0, 86_400.0
# Many logs stamp an answer when it is given, so a shorter gap before it is mostly its own response time.
# That is not known beforehand, and must not reach its prediction.
SHORTEST_BREAK = 300.0
SHORTEST_DURATION = 0.1
LARGEST_SPEED = 2.0
# The width of the rounded corner in `_above_novice`.
FLOOR_SOFTNESS = 0.1
_LOG_COUNTS = np.log1p(np.arange(1024))

# A visit's row on the tape. Each of the first six holds both chains. Appetite scales a chain's gains.
OLD_MEAN, OLD_VARIANCE, KEPT, AGED_MEAN, AGED_VARIANCE, APPETITE, WEIGHT, DOSE = 0, 2, 4, 6, 8, 10, 12, 13
CUE = DOSE + d.DOSES
VISIT_WIDTH = CUE + d.CUES

# An answer's row on the tape: Σ weight · mean, Σ weight² · variance, a times its slope, and the update.
# The surprise, which moves the chains, is the pull plus a share of the margin: the marks above the usual.
# The chance is of the outcome that came. The boost is the share of its situation's offset and slopes that it takes.
(
    SUM_MEAN,
    SUM_VARIANCE,
    SLOPE,
    Z_MEAN,
    Z_VARIANCE,
    PULL,
    SHRINK,
    MARGIN,
    SURPRISE,
    CHANCE,
    LOG_TIME,
    SPEED,
    FRESHNESS,
    BOOST,
) = range(14)
ANSWER_WIDTH = 14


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
    usual_score: Array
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


@kernel
def visits_by_event(block: Block, system: System) -> Array:
    """The most sites that each event can visit."""
    visits = np.full(len(block.kind), 2)
    for event, item in enumerate(block.item):
        if block.kind[event] != OTHER:
            offsets = system.resource_offsets if block.kind[event] == RESOURCE else system.question_offsets
            visits[event] += offsets[item + 1] - offsets[item]
    return visits


def blank_tape(block: Block, system: System) -> Tape:
    events = np.diff(block.offsets).max()
    most = np.add.reduceat(visits_by_event(block, system), block.offsets[:-1]).max()
    # An unsigned index spares each look-up a check for counting from the end.
    return Tape(
        first_visit=np.zeros(events + 1, dtype=np.uint32),
        situation=np.empty(events, dtype=np.uint8),
        answers=np.empty((events, ANSWER_WIDTH)),
        site=np.empty(most, dtype=np.uint32),
        level=np.empty(most, dtype=np.uint8),
        visits=np.empty((most, VISIT_WIDTH)),
    )


@step
def _log_count(count: float) -> float:
    return _LOG_COUNTS[np.uint32(count)] if count < len(_LOG_COUNTS) else math.log(1.0 + count)


@step
def _above_novice(mean: float) -> tuple[float, float]:
    """max(mean, 0) with its corner rounded, and its slope."""
    tail = math.exp(-abs(mean) / FLOOR_SOFTNESS)
    return max(mean, 0.0) + FLOOR_SOFTNESS * math.log1p(tail), (1.0 if mean > 0.0 else tail) / (1.0 + tail)


@step
def shifted(table: Array, mean: float, shift: float) -> tuple[float, float, float]:
    """The mean after a shift, and its slopes in both. Time away takes only what is above a novice's level."""
    if shift >= 0.0 or table[d.HAS_FLOOR] == 0.0:
        return mean + shift, 1.0, 1.0
    (before, before_slope), (after, after_slope) = _above_novice(mean), _above_novice(mean + shift)
    return mean - before + after, 1.0 - before_slope + after_slope, after_slope


@step
def freshness(table: Array, visits: float) -> float:
    """How far what other learners did still speaks for this one: wholly at first, and by half after 30 visits."""
    return 1.0 / (1.0 + table[d.SATIETY] * visits * visits)


@step
def question_freshness(table: Array, tries: float, skill_visits: float) -> float:
    """The `freshness` of a question, which is no fresher than its most practised skill."""
    return (
        skills_rules.freshness(table, tries)
        if skills_rules.applies(table)
        else freshness(table, max(tries, skill_visits))
    )


@step
def age(table: Array, sites: Array, site: int, level: int, now: float, event: float, row: Array) -> None:
    """Write to `row` what a site's chains have become since its last visit."""
    seen = sites[site, s.VISITS] > 0
    between, seconds = event - sites[site, s.EVENT] - 1.0, now - sites[site, s.TIME]
    has_waited = seen and seconds > 0.0
    fresh = 1.0 if level == d.LEARNER or skills_rules.applies(table) else freshness(table, sites[site, s.VISITS])
    row[DOSE + d.EACH_VISIT] = 1.0 / fresh if seen else 0.0
    row[DOSE + d.EVENTS_BETWEEN] = _log_count(between) if seen and between > 0.0 else 0.0
    row[DOSE + d.MINUTES] = math.log(1.0 + seconds / MINUTE) if has_waited else 0.0
    days = row[DOSE + d.DAYS] = math.log(1.0 + fresh * seconds / DAY) if has_waited else 0.0
    for chain in range(2):
        family = 2 * level + chain
        prior = table[family, d.VARIANCE]
        mean = row[OLD_MEAN + chain] = sites[site, s.MEAN + chain] if seen else 0.0
        variance = row[OLD_VARIANCE + chain] = sites[site, s.VARIANCE + chain] if seen else prior
        decay = 1.0
        for dose in range(d.DOSES):
            decay += table[family, d.DECAY + dose] * row[DOSE + dose]
        kept = row[KEPT + chain] = 1.0 / decay
        row[AGED_MEAN + chain] = shifted(table, kept * mean, table[family, d.SHIFT] * days)[0]
        row[AGED_VARIANCE + chain] = prior + kept * kept * (variance - prior) + table[family, d.DRIFT] * days


@step
def _list_sites(system: System, is_answer: bool, item: int, tape: Tape, first: int) -> int:
    """Put an event's sites and weights on the tape, from `first`. Returns where they end."""
    tape.site[first], tape.level[first] = s.LEARNER_SITE, d.LEARNER
    tape.visits[first, WEIGHT] = 1.0
    visit = first + 1
    offsets = system.question_offsets if is_answer else system.resource_offsets
    skills = system.question_skills if is_answer else system.resource_skills
    for tag in range(offsets[item], offsets[item + 1]):
        tape.site[visit], tape.level[visit] = s.FIRST_SKILL_SITE + skills[tag], d.SKILL
        tape.visits[visit, WEIGHT] = 1.0 / (offsets[item + 1] - offsets[item])
        visit += 1
    if not is_answer:
        return visit
    tape.site[visit], tape.level[visit], tape.visits[visit, WEIGHT] = system.question_site[item], d.QUESTION, 1.0
    return visit + 1


@step
def situation_of(table: Array, sites: Array, site: int, event: float, now: float) -> int:
    last = past.outcomes(int(sites[site, s.PAST]), 1)
    if last == past.UNKNOWN:
        return d.FAMILIES + d.FIRST_TRY
    after = d.LATER_AFTER_RIGHT if now - sites[site, s.TIME] > d.LATER_SECONDS else d.AFTER_RIGHT
    if sites[site, s.EVENT] == event - 1:
        after = d.RETRY_AFTER_RIGHT
    wrongs = min(past.streak(int(sites[site, s.PAST])), d.FULL_RETRIES) * (last == past.WRONG)
    if wrongs > 1 and after != d.LATER_AFTER_RIGHT and not skills_rules.applies(table):
        return d.FAMILIES + d.AFTER_TWO_WRONG + wrongs - 2
    return d.FAMILIES + after + (last == past.WRONG)


@step
def faded(slope: float, fresh: float) -> float:
    """A slope drawn toward 1 as freshness falls."""
    return 1.0 + fresh * (slope - 1.0)


@step
def slope_and_ease(system: System, question: int, situation: int, fresh: float) -> tuple[float, float]:
    """A question's slope and ease in a situation: z is the slope times the sum of the chains, plus the ease."""
    rule = system.table[situation]
    ease = fresh * rule[d.OFFSET] - faded(rule[d.DIFFICULTY_SLOPE], fresh) * system.difficulty[question]
    return system.discrimination[question] * faded(rule[d.KNOWLEDGE_SLOPE], fresh), ease


@step
def _speed(log_time: float, usual_log_time: float) -> float:
    """How much quicker than usual, in logarithms. A timeout counts as merely slow, and an unknown as usual."""
    speed = usual_log_time - log_time
    return 0.0 if math.isnan(speed) else min(max(speed, -LARGEST_SPEED), LARGEST_SPEED)


@step
def moment(sites: Array, time: float) -> float:
    """The time to age the chains to, for an event stamped `time`."""
    return time if time - sites[s.LEARNER_SITE, s.TIME] > SHORTEST_BREAK else sites[s.LEARNER_SITE, s.TIME]


@step
def _observe(block: Block, system: System, event: int, answer: Array) -> None:
    """Put a graded answer's update on the tape."""
    sign, item = float(block.sign[event]), block.item[event]
    answer[CHANCE], answer[PULL], answer[SHRINK] = probit.chance_and_moments(answer[Z_MEAN], answer[Z_VARIANCE], sign)
    if not math.isnan(block.score[event]):
        margin = block.score[event] - system.usual_score[item, int(sign > 0)]
        answer[MARGIN] = (
            0.0 if math.isnan(margin) else margin * (1.0 if skills_rules.applies(system.table) else answer[FRESHNESS])
        )
    answer[SURPRISE] = answer[PULL] + system.table[d.PARTIAL_CREDIT] * answer[MARGIN]
    answer[LOG_TIME] = math.log(block.duration[event]) if block.duration[event] >= SHORTEST_DURATION else math.nan
    answer[SPEED] = _speed(answer[LOG_TIME], system.usual_log_time[item])


@step
def _appetites(table: Array, level: int, visits: float, answer: Array) -> tuple[float, float]:
    """The share of an answer's usual gains that each of a site's chains takes."""
    if skills_rules.applies(table):
        return (1.0, 1.0) if level == d.LEARNER else (freshness(table, visits), answer[FRESHNESS])
    fresh = answer[FRESHNESS] if level == d.QUESTION else freshness(table, visits)
    return fresh, 1.0 if level == d.LEARNER else fresh


@step
def noise_share(table: Array, level: int, row: Array) -> float:
    """The share of its usual variance that an answer adds. A question's memory stops wandering as it stops gaining."""
    return row[CUE + d.ANSWERED] * (row[APPETITE] if level == d.QUESTION and not skills_rules.applies(table) else 1.0)


@step
def _update(block: Block, system: System, sites: Array, event: int, tape: Tape, t: int) -> None:
    """Move each visited site by the answer, and by what the event teaches."""
    table, item, is_answer, answer = system.table, block.item[event], block.kind[event] == ANSWER, tape.answers[t]
    first, stop, count = tape.first_visit[t], tape.first_visit[t + 1], sites[s.LEARNER_SITE, s.VISITS]
    sign, answered, speed = float(block.sign[event]), 1.0 if is_answer else 0.0, answer[SPEED]
    for visit in range(first, stop):
        row, site, level = tape.visits[visit], tape.site[visit], tape.level[visit]
        visits = sites[site, s.VISITS]
        row[CUE + d.ANSWERED], row[CUE + d.STUDIED], row[CUE + d.OUTCOME] = answered, 1.0 - answered, sign
        # A resource teaches its skills, or else adds to ability.
        row[CUE + d.TAUGHT] = not is_answer and (level == d.SKILL or stop - first == 1)
        row[CUE + d.NOVELTY] = answered / (1.0 + visits)
        row[CUE + d.SPACING] = answered * row[DOSE + d.EVENTS_BETWEEN]
        row[CUE + d.FAST_RIGHT], row[CUE + d.FAST_WRONG] = speed * (sign > 0), speed * (sign < 0)
        row[APPETITE], row[APPETITE + 1] = _appetites(table, level, visits, answer) if is_answer else (1.0, 1.0)
        for chain in range(2):
            family = 2 * level + chain
            covariance = answer[SLOPE] * row[WEIGHT] * row[AGED_VARIANCE + chain]
            gain = 0.0
            for cue in range(d.CUES):
                gain += table[family, d.GAIN + cue] * row[CUE + cue]
            gain *= row[APPETITE + chain]
            sites[site, s.MEAN + chain] = row[AGED_MEAN + chain] + answer[SURPRISE] * covariance + gain
            noise = noise_share(table, level, row) * table[family, d.NOISE]
            sites[site, s.VARIANCE + chain] = row[AGED_VARIANCE + chain] - answer[SHRINK] * covariance**2 + noise
        if not is_answer:
            sites[site, s.MEAN] += system.effect[item] * row[CUE + d.TAUGHT]
        elif level == d.LEARNER:
            sites[site, s.PAST] = past.with_outcome(int(sites[site, s.PAST]), sign)
        else:
            between = count - sites[site, s.EVENT] - 1.0
            sites[site, s.PAST] = past.extended(int(sites[site, s.PAST]), sign, between, visits)
            if level == d.SKILL:
                sites[site, s.MEAN] += system.skill_gain[site - s.FIRST_SKILL_SITE] * row[APPETITE]
        sites[site, s.TIME], sites[site, s.EVENT], sites[site, s.VISITS] = block.time[event], count, visits + 1.0


@step
def predict(block: Block, system: System, sites: Array, event: int, tape: Tape, t: int) -> None:
    """Put on the tape the sites of a track's t-th event as they now are, and for a question, z's mean and variance."""
    first = tape.first_visit[t + 1] = tape.first_visit[t]
    kind, item, answer = block.kind[event], block.item[event], tape.answers[t]
    if kind == OTHER:
        return
    stop = tape.first_visit[t + 1] = _list_sites(system, kind != RESOURCE, item, tape, first)
    count, now = sites[s.LEARNER_SITE, s.VISITS], moment(sites, block.time[event])
    mean = variance = skill_visits = 0.0
    for visit in range(first, stop):
        row = tape.visits[visit]
        age(system.table, sites, tape.site[visit], tape.level[visit], now, count, row)
        if tape.level[visit] == d.SKILL:
            skill_visits = max(skill_visits, sites[tape.site[visit], s.VISITS])
        for chain in range(2):
            mean += row[WEIGHT] * row[AGED_MEAN + chain]
            variance += row[WEIGHT] ** 2 * row[AGED_VARIANCE + chain]
    for column in range(ANSWER_WIDTH):
        answer[column] = 0.0
    answer[SUM_MEAN], answer[SUM_VARIANCE] = mean, variance
    if kind != RESOURCE:
        situation = tape.situation[t] = situation_of(system.table, sites, system.question_site[item], count, now)
        tries = sites[system.question_site[item], s.VISITS]
        fresh = answer[FRESHNESS] = question_freshness(system.table, tries, skill_visits)
        boost = answer[BOOST] = fresh if tries > d.FULL_RETRIES or skills_rules.applies(system.table) else 1.0
        slope, ease = slope_and_ease(system, item, situation, boost)
        answer[SLOPE], answer[Z_MEAN] = slope, slope * mean + ease
        answer[Z_VARIANCE] = slope * slope * variance + system.answer_noise[item]


@step
def _is_blank_again(block: Block, system: System, sites: Array, event: int) -> bool:
    """Whether an ungraded answer follows another to the same question.

    Nothing checks the gains of a run of blanks, so they would add up to mastery.
    """
    if block.kind[event] != ANSWER or block.sign[event] != 0 or skills_rules.applies(system.table):
        return False
    site = system.question_site[block.item[event]]
    return bool(sites[site, s.VISITS] > 0 and past.outcomes(int(sites[site, s.PAST]), 1) == past.UNKNOWN)


@step
def absorb(block: Block, system: System, sites: Array, event: int, tape: Tape, t: int) -> None:
    """Advance the sites over an event that has been predicted. A probe leaves no trace, nor does a repeated blank."""
    if block.kind[event] == PROBE or block.kind[event] == OTHER or _is_blank_again(block, system, sites, event):
        tape.first_visit[t + 1] = tape.first_visit[t]
        return
    if block.kind[event] == ANSWER and block.sign[event] != 0:
        _observe(block, system, event, tape.answers[t])
    _update(block, system, sites, event, tape, t)


@step
def site_count(system: System) -> int:
    return s.FIRST_SKILL_SITE + len(system.skill_gain) + len(system.difficulty)
