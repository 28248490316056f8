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
from pipeline.models.skills import patterns as p
from pipeline.models.skills import quiz as q
from pipeline.models.skills import sites as s

# A row's figures. The last three are each chain's covariance with itself as it was just after its last visit.
MEAN, VARIANCE, EXPECTED_SCORE, SCORE_SPREAD, RECORDED, VISITS, ABILITY_REACH, SKILL_REACH = range(8)


class StoredSites(NamedTuple):
    """The sites that each track has visited. Track i has the rows from offsets[i] up to offsets[i + 1]."""

    offsets: Array
    site: Array
    rows: Array


class KnowledgeRows(NamedTuple):
    """Room for rows of knowledge. Concepts are the skills, and then each course overall."""

    used: Array
    event: Array
    concept: Array
    figures: Array


class Syllabus(NamedTuple):
    """Course c has the concepts from offsets[c] up to offsets[c + 1]."""

    offsets: Array
    concepts: Array
    is_shown: Array  # for each concept: whether even a learner who has not met it has a row


class Marks(NamedTuple):
    ends_session: Array  # for each event
    continues_session: Array  # for each track: whether it begins in the session that its stored state ended in


def blank_rows(room: int, *, smoothed: bool) -> KnowledgeRows:
    figures = np.empty((room, SKILL_REACH + 2 if smoothed else ABILITY_REACH))
    return KnowledgeRows(np.zeros(1, np.int64), np.empty(room, np.int64), np.empty(room, np.int64), figures)


@step
def _site_of(concept: int, skills: int) -> int:
    return s.FIRST_SKILL_SITE + concept if concept < skills else s.LEARNER_SITE


@step
def _describe(
    block: Block,
    system: f.System,
    quiz: q.Quiz,
    met: q.Met,
    sites: Array,
    track: int,
    event: int,
    first: int,
    rows: KnowledgeRows,
    row: Array,
) -> None:
    """Fill in the rows from `first` on, whose concepts are set, with what the filter holds after `event`."""
    table, count, now = system.table, sites[s.LEARNER_SITE, s.VISITS], f.moment(sites, block.time[event])
    usual_break = quiz.usual_break[block.course[track]]
    time = sites[s.LEARNER_SITE, s.TIME] + usual_break
    time = now if now > time else time
    visiting_mean, visiting_variance = q.aged_sum(table, sites, s.LEARNER_SITE, d.LEARNER, time, row)
    visiting_doubt = row[f.AGED_VARIANCE]
    f.age(table, sites, s.LEARNER_SITE, d.LEARNER, now, count, row)
    ability, doubt, reach = row[f.AGED_MEAN], row[f.AGED_VARIANCE], row[f.OLD_VARIANCE]
    for n in range(first, rows.used[0]):
        concept, figures, rows.event[n] = rows.concept[n], rows.figures[n], event
        figures[MEAN], figures[VARIANCE], mean, variance = ability, doubt, visiting_mean, visiting_variance
        lasting = visiting_doubt
        figures[VISITS] = sites[_site_of(concept, len(system.skill_gain)), s.VISITS]
        if len(figures) > ABILITY_REACH:
            figures[ABILITY_REACH] = reach
        if concept < len(system.skill_gain):
            f.age(table, sites, s.FIRST_SKILL_SITE + concept, d.SKILL, now, count, row)
            for chain in range(2):
                figures[MEAN] += row[f.AGED_MEAN + chain]
                figures[VARIANCE] += row[f.AGED_VARIANCE + chain]
                if len(figures) > ABILITY_REACH:
                    figures[SKILL_REACH + chain] = row[f.KEPT + chain] * row[f.OLD_VARIANCE + chain]
            own_mean, own_variance = q.aged_sum(table, sites, s.FIRST_SKILL_SITE + concept, d.SKILL, time, row)
            mean, variance, lasting = mean + own_mean, variance + own_variance, lasting + row[f.AGED_VARIANCE]
        is_skill = concept < len(system.skill_gain)
        visit = q.Visit(time, usual_break / f.DAY, mean, variance, lasting, figures[VISITS], is_skill)
        figures[EXPECTED_SCORE], figures[SCORE_SPREAD], figures[RECORDED] = q.expected_score(
            system, quiz, met, sites, concept, visit, row
        )


@step
def _list_concepts(
    syllabus: Syllabus, sites: Array, skills: int, course: int, since: float, rows: KnowledgeRows
) -> None:
    """Add a row for each concept met from the learner's visit number `since` on; if that is negative, for all."""
    for place in range(syllabus.offsets[course], syllabus.offsets[course + 1]):
        concept = syllabus.concepts[place]
        site = _site_of(concept, skills)
        is_met = sites[site, s.VISITS] > 0 and sites[site, s.EVENT] >= since
        is_shown = syllabus.is_shown[concept]
        if (is_shown and since < 0) or (is_met and (is_shown or concept < skills)):
            rows.concept[rows.used[0]] = concept
            rows.used[0] += 1


@step
def _smooth_back(tape: f.Tape, t: int, visit: int, later: Array) -> None:
    """Carry each chain's r and N, as in `kalman.vector`, back over one visit."""
    row, answer, site = tape.visits[visit], tape.answers[t], tape.site[visit]
    for chain in range(2):
        weight, kept = answer[f.SLOPE] * row[f.WEIGHT], row[f.KEPT + chain]
        passed = 1.0 - answer[f.SHRINK] * weight * weight * row[f.AGED_VARIANCE + chain]
        later[site, chain] = kept * (answer[f.SURPRISE] * weight + passed * later[site, chain])
        later[site, 2 + chain] = kept**2 * (answer[f.SHRINK] * weight**2 + passed**2 * later[site, 2 + chain])


@step
def _add_hindsight(figures: Array, reach: float, later: Array, chain: int) -> None:
    figures[MEAN] += reach * later[chain]
    figures[VARIANCE] -= reach * reach * later[2 + chain]


@step
def _smooth(
    tape: f.Tape, first: int, events: int, skills: int, first_row: int, rows: KnowledgeRows, later: Array
) -> None:
    """Smooth a track's rows, so that each allows for the events after it."""
    n = rows.used[0] - 1
    for t in range(events - 1, -1, -1):
        while n >= first_row and rows.event[n] == first + t:
            figures, concept = rows.figures[n], rows.concept[n]
            _add_hindsight(figures, figures[ABILITY_REACH], later[s.LEARNER_SITE], 0)
            for chain in range(2 * (concept < skills)):
                _add_hindsight(figures, figures[SKILL_REACH + chain], later[s.FIRST_SKILL_SITE + concept], chain)
            n -= 1
        for visit in range(tape.first_visit[t], tape.first_visit[t + 1]):
            _smooth_back(tape, t, visit, later)
    for visit in range(tape.first_visit[events]):
        s.clear(later, tape.site[visit])


@step
def _store_and_clear(sites: Array, site: int, end: StoredSites, track: int) -> None:
    stored = end.offsets[track + 1]
    end.site[stored] = site
    for column in range(s.WIDTH):
        end.rows[stored, column] = sites[site, column]
    end.offsets[track + 1] += 1
    s.clear(sites, site)


@kernel
def trace(
    block: Block,
    system: f.System,
    patterns: p.Patterns,
    terms: p.Terms,
    tape: f.Tape,
    syllabus: Syllabus,
    quiz: q.Quiz,
    met: q.Met,
    marks: Marks,
    start: StoredSites,
    end: StoredSites,
    latest: KnowledgeRows,
    smoothed: KnowledgeRows,
) -> Array:
    """Predict every answer, and fill `end`, `smoothed`, and `latest` if it has any room.

    The end of a session gets a smoothed row for each concept met in it.
    """
    sites, later = np.zeros((f.site_count(system), s.WIDTH)), np.zeros((f.site_count(system), 4))
    row, p_correct = np.empty(f.VISIT_WIDTH), np.full(len(block.kind), np.nan)
    skills = len(system.skill_gain)
    first_question = s.FIRST_SKILL_SITE + skills
    for track in range(len(block.course)):
        first, events = block.offsets[track], block.offsets[track + 1] - block.offsets[track]
        course, resumed = block.course[track], start.site[start.offsets[track] : start.offsets[track + 1]]
        for n in range(len(resumed)):
            for column in range(s.WIDTH):
                sites[resumed[n], column] = start.rows[start.offsets[track] + n, column]
            if resumed[n] >= first_question:
                q.meet(quiz, met, resumed[n] - first_question)

        first_row, opens_session = smoothed.used[0], not marks.continues_session[track]
        for event in range(first, first + events):
            t, kind = event - first, block.kind[event]
            if opens_session:
                sites[s.LATEST, s.SESSION_START] = sites[s.LEARNER_SITE, s.VISITS]
            if kind == ANSWER and sites[system.question_site[block.item[event]], s.VISITS] == 0:
                q.meet(quiz, met, block.item[event])
            f.predict(block, system, sites, event, tape, t)
            if kind in (ANSWER, PROBE):
                _, z = p.read(patterns, sites, block.item[event], tape, t, terms)
                p_correct[event] = probit.chance(z, tape.answers[t, f.Z_VARIANCE])
            f.absorb(block, system, sites, event, tape, t)
            p.remember(block, patterns, sites, event, tape, t)
            opens_session = marks.ends_session[event]
            if opens_session:
                n = smoothed.used[0]
                _list_concepts(syllabus, sites, skills, course, sites[s.LATEST, s.SESSION_START], smoothed)
                _describe(block, system, quiz, met, sites, track, event, n, smoothed, row)
        if len(latest.event):
            n = latest.used[0]
            _list_concepts(syllabus, sites, skills, course, -1.0, latest)
            _describe(block, system, quiz, met, sites, track, first + events - 1, n, latest, row)
        _smooth(tape, first, events, skills, first_row, smoothed, later)

        end.offsets[track + 1] = end.offsets[track]
        for site in range(s.LEARNER_SITE):
            _store_and_clear(sites, site, end, track)
        for n in range(len(resumed) + tape.first_visit[events]):
            site = resumed[n] if n < len(resumed) else tape.site[n - len(resumed)]
            if sites[site, s.VISITS] > 0:
                _store_and_clear(sites, site, end, track)
                if site >= first_question:
                    q.forget(quiz, met, site - first_question)
    return p_correct
