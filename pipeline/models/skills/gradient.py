"""The E-step: filter forwards, then carry the derivative of the log-likelihood backwards along the tape.

The backward pass plays the smoother's part. At each visit it holds how much the rest of the track
would gain from a change in the chain's mean and variance, and so credits every parameter that moved them.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman.jit import Array, kernel, step
from pipeline.kalman.memory import prefetch
from pipeline.models.blocks import ANSWER, RESOURCE, Block
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import patterns as p
from pipeline.models.skills import sites as s

# Curvature is estimated from the spread of scores. Long tracks are scored in parts, so that few learners suffice.
EVENTS_A_SCORE = 256
# How far ahead `_fetch` looks.
EVENTS_AHEAD = 2
# Chances are multiplied until they come to this, which spares most of their logarithms.
SMALLEST_PRODUCT = 1e-100


class GradientSums(NamedTuple):
    table_gradient: Array  # (free,) in the table's coordinates
    table_curvature: Array  # (free, free)
    question_gradient: Array  # (Q, 2) in μ and log a
    question_curvature: Array  # (Q, 2, 2)
    gains: Array  # (S + M, 3) for skills then resources: Σ score, Σ score², Σ score · the track's total score
    effect_information: Array  # (M,) what each use's score² is expected to be, summed
    log_times: Array  # (Q, 2) count and sum
    scores: Array  # (Q, 2, 2) count and sum of the shares of the marks of wrong answers and of right ones
    patterns: Array  # (cells, 2) gradient and curvature


class Scores(NamedTuple):
    """Derivatives for the track at hand."""

    sites: Array  # (sites, 4) in both chains' means, then their variances
    table: Array
    gains: Array


@step
def _event_forward(
    block: Block,
    system: f.System,
    patterns: p.Patterns,
    sites: Array,
    event: int,
    tape: f.Tape,
    t: int,
    terms: p.Terms,
    sums: GradientSums,
) -> float:
    """Filter an event and credit its patterns. Returns its answer's chance with them, or else 1."""
    if event + 1 < len(block.kind) and block.kind[event + 1] == ANSWER:
        p.fetch(patterns, block.item[event + 1], sums.patterns)
    f.predict(block, system, sites, event, tape, t)
    chance = 1.0
    if block.kind[event] == ANSWER and block.sign[event] != 0:
        count, z = p.read(patterns, sites, block.item[event], tape, t, terms)
        chance = p.credit(terms, count, z, tape.answers[t, f.Z_VARIANCE], block.sign[event], sums.patterns)
    f.absorb(block, system, sites, event, tape, t)
    p.remember(block, patterns, sites, event, tape, t)
    return chance


@step
def _answer_back(
    block: Block, system: f.System, event: int, tape: f.Tape, t: int, scores: Scores, sums: GradientSums
) -> tuple[float, float]:
    """Credit a graded answer's own parameters. Returns the derivatives in z's mean and variance."""
    answer, item, situation = tape.answers[t], block.item[event], tape.situation[t]
    slope, pull, shrink = answer[f.SLOPE], answer[f.PULL], answer[f.SHRINK]
    boost = answer[f.BOOST]
    share, knowledge = f.faded(system.table[situation, d.DIFFICULTY_SLOPE], boost), slope * answer[f.SUM_MEAN]
    # μ and log a are integrated out by Laplace's method, which costs ½ · shrink · xᵀΣx an answer, with
    # x = (−share, knowledge). Without that, the rest would tune itself to the noise in rare questions' estimates.
    covariance = system.question_covariance[item]
    on_share = covariance[0, 0] * share - covariance[0, 1] * knowledge
    on_knowledge = covariance[1, 1] * knowledge - covariance[0, 1] * share
    by_pull, by_shrink, felt = 0.0, -0.5 * (on_share * share + on_knowledge * knowledge), 0.0
    for visit in range(tape.first_visit[t], tape.first_visit[t + 1]):
        row, site = tape.visits[visit], tape.site[visit]
        for chain in range(2):
            spread = row[f.WEIGHT] * row[f.AGED_VARIANCE + chain]
            by_mean, by_variance = scores.sites[site, chain], scores.sites[site, 2 + chain]
            by_pull += by_mean * slope * spread
            by_shrink -= by_variance * (slope * spread) ** 2
            felt += (by_mean * answer[f.SURPRISE] - 2.0 * by_variance * shrink * slope * spread) * spread

    # pull and −shrink are the first two derivatives of the log chance in z's mean; `third` is shrink's own.
    precision = 1.0 / answer[f.Z_VARIANCE]
    standard = answer[f.Z_MEAN] * precision
    third = pull * (precision - shrink) - shrink * (standard + pull)
    by_z = pull - by_pull * shrink + by_shrink * third
    by_z_variance = 0.5 * (by_pull * (shrink * standard - pull * precision) - pull * standard) - by_shrink * (
        shrink * precision + 0.5 * third * standard
    )
    by_knowledge = by_z - shrink * on_knowledge
    by_slope = felt + by_knowledge * answer[f.SUM_MEAN] + 2.0 * by_z_variance * slope * answer[f.SUM_VARIANCE]

    scores.table[d.PARTIAL_CREDIT] += by_pull * answer[f.MARGIN]
    scores.table[situation, d.OFFSET] += boost * by_z
    scores.table[situation, d.KNOWLEDGE_SLOPE] += boost * by_slope * system.discrimination[item]
    scores.table[situation, d.DIFFICULTY_SLOPE] -= boost * (by_z * system.difficulty[item] + shrink * on_share)
    gradient, curvature = sums.question_gradient[item], sums.question_curvature[item]
    gradient[0] -= by_z * share
    scores.table[d.COMMON_SHIFT] -= by_z * share
    gradient[1] += by_slope * slope
    curvature[0, 0] += shrink * share * share
    curvature[0, 1] = curvature[1, 0] = curvature[0, 1] - shrink * share * knowledge
    # a also sets how far the answer moves the chains, which the rest of the track has felt.
    curvature[1, 1] += shrink * knowledge * knowledge + (slope * felt) ** 2
    if not math.isnan(answer[f.LOG_TIME]):
        sums.log_times[item, 0] += 1.0
        sums.log_times[item, 1] += answer[f.LOG_TIME]
    if not math.isnan(block.score[event]):
        sums.scores[item, int(block.sign[event] > 0), 0] += 1.0
        sums.scores[item, int(block.sign[event] > 0), 1] += block.score[event]
    return by_knowledge, by_z_variance


@step
def _age_back(
    table: Array, family: int, row: Array, chain: int, by_mean: float, by_variance: float, by: Array
) -> float:
    """Credit the family's row of the table for `filter.age`. Returns the derivative in the mean before it."""
    kept, days = row[f.KEPT + chain], row[f.DOSE + d.DAYS]
    is_first = row[f.DOSE + d.EACH_VISIT] == 0.0
    by[family, d.VARIANCE] += by_variance * (1.0 if is_first else 1.0 - kept * kept)
    _, on_mean, on_shift = f.shifted(table, kept * row[f.OLD_MEAN + chain], table[family, d.SHIFT] * days)
    by[family, d.SHIFT] += by_mean * on_shift * days
    by_mean *= on_mean
    by[family, d.DRIFT] += by_variance * days
    excess = row[f.OLD_VARIANCE + chain] - table[family, d.VARIANCE]
    by_decay = -kept * kept * (by_mean * row[f.OLD_MEAN + chain] + 2.0 * by_variance * kept * excess)
    for dose in range(d.DOSES):
        by[family, d.DECAY + dose] += by_decay * row[f.DOSE + dose]
    return by_mean * kept


@step
def _event_back(
    block: Block, system: f.System, event: int, tape: f.Tape, t: int, scores: Scores, sums: GradientSums
) -> None:
    first, stop, item = tape.first_visit[t], tape.first_visit[t + 1], block.item[event]
    is_answer, answer = block.kind[event] == ANSWER, tape.answers[t]
    slope, surprise, shrink = answer[f.SLOPE], answer[f.SURPRISE], answer[f.SHRINK]
    by_z = by_z_variance = 0.0
    if is_answer and block.sign[event] != 0:
        by_z, by_z_variance = _answer_back(block, system, event, tape, t, scores, sums)

    for visit in range(first, stop):
        row, site, level = tape.visits[visit], tape.site[visit], tape.level[visit]
        if is_answer and level == d.SKILL:
            scores.gains[site - s.FIRST_SKILL_SITE] += scores.sites[site, 0] * row[f.APPETITE]
        elif row[f.CUE + d.TAUGHT]:
            scores.gains[len(system.skill_gain) + item] += scores.sites[site, 0]
            # The derivative in the variance is ½ (score² − information).
            sums.effect_information[item] += scores.sites[site, 0] ** 2 - 2.0 * scores.sites[site, 2]
        for chain in range(2):
            family, weight, variance = 2 * level + chain, slope * row[f.WEIGHT], row[f.AGED_VARIANCE + chain]
            by_mean, by_variance = scores.sites[site, chain], scores.sites[site, 2 + chain]
            scores.table[family, d.NOISE] += by_variance * f.noise_share(system.table, level, row)
            by_gain = by_mean * row[f.APPETITE + chain]
            for cue in range(d.CUES):
                scores.table[family, d.GAIN + cue] += by_gain * row[f.CUE + cue]
            by_covariance = by_mean * surprise - 2.0 * by_variance * shrink * weight * variance
            by_mean += by_z * weight
            by_variance += (by_covariance + by_z_variance * weight) * weight
            scores.sites[site, chain] = _age_back(system.table, family, row, chain, by_mean, by_variance, scores.table)
            scores.sites[site, 2 + chain] = by_variance * row[f.KEPT + chain] ** 2


@step
def _add_table_score(free: Array, scale: Array, table: Array, score: Array, sums: GradientSums) -> None:
    for i in range(len(free)):
        score[i] = table[free[i] // d.COLUMNS, free[i] % d.COLUMNS] * scale[i]
    for i in range(len(free)):
        sums.table_gradient[i] += score[i]
        if score[i] != 0.0:
            for j in range(len(free)):
                sums.table_curvature[i, j] += score[i] * score[j]


@step
def _add_gain_score(index: int, total: float, scores: Array, sums: Array) -> None:
    score, scores[index] = scores[index], 0.0
    sums[index, 0] += score
    sums[index, 1] += score * score
    sums[index, 2] += score * total


@step
def _fetch(
    block: Block, system: f.System, owners: Array, event: int, sites: Array, scores: Scores, sums: GradientSums
) -> None:
    """Prefetch an event's rows. With thousands of questions, waiting for them would be a third of the pass."""
    if event >= len(block.kind) or block.kind[event] != ANSWER:
        return
    item = block.item[event]
    prefetch(sites, system.question_site[item])
    prefetch(scores.sites, system.question_site[item])
    for values in (system.difficulty, system.discrimination, system.answer_noise, system.usual_log_time):
        prefetch(values, item)
    prefetch(system.question_skills, system.question_offsets[item])
    prefetch(owners, item)
    prefetch(system.question_covariance, item)
    prefetch(sums.question_gradient, item)
    prefetch(sums.question_curvature, item)
    prefetch(sums.log_times, item)


@kernel
def e_step(
    block: Block,
    system: f.System,
    patterns: p.Patterns,
    terms: p.Terms,
    tape: f.Tape,
    free: Array,
    scale: Array,
    sums: GradientSums,
) -> float:
    """Add to `sums`, and return the log-likelihood. `scale` is the derivative of each `free` entry's value."""
    skills = len(system.skill_gain)
    sites = np.zeros((f.site_count(system), s.WIDTH))
    scores = Scores(np.zeros((len(sites), 4)), np.zeros(system.table.shape), np.zeros(len(sums.gains)))
    score = np.empty(len(free))
    log_likelihood, product = 0.0, 1.0
    for track in range(len(block.course)):
        first, events = block.offsets[track], block.offsets[track + 1] - block.offsets[track]
        for t in range(events):
            _fetch(block, system, patterns.owners, first + t + EVENTS_AHEAD, sites, scores, sums)
            chance = _event_forward(block, system, patterns, sites, first + t, tape, t, terms, sums)
            product *= max(chance, SMALLEST_PRODUCT)
            if product < SMALLEST_PRODUCT:
                log_likelihood, product = log_likelihood + math.log(product), 1.0
        for t in range(events - 1, -1, -1):
            _event_back(block, system, first + t, tape, t, scores, sums)
            if t % EVENTS_A_SCORE == 0:
                practised = scores.table[d.MASTERY, d.GAIN + d.ANSWERED]
                studied = scores.table[d.MASTERY, d.GAIN + d.TAUGHT] + scores.table[d.ABILITY, d.GAIN + d.TAUGHT]
                stop = min(t + EVENTS_A_SCORE, events)
                for visit in range(tape.first_visit[t], tape.first_visit[stop]):
                    if tape.level[visit] == d.SKILL:
                        _add_gain_score(tape.site[visit] - s.FIRST_SKILL_SITE, practised, scores.gains, sums.gains)
                for event in range(first + t, first + stop):
                    if block.kind[event] == RESOURCE:
                        _add_gain_score(skills + block.item[event], studied, scores.gains, sums.gains)
                _add_table_score(free, scale, scores.table, score, sums)
                scores.table.fill(0.0)
        s.clear_recent(sites)
        for visit in range(tape.first_visit[events]):
            s.clear(sites, tape.site[visit])
            s.clear(scores.sites, tape.site[visit])
    return log_likelihood + math.log(product)
