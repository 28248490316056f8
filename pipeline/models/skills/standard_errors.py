"""The `skills` model's standard errors: how each parameter moves the filter's predictions."""

import math
from functools import partial

import numpy as np

from pipeline.kalman.information import Ledger, add_scaled, close_track, credit, next_row
from pipeline.kalman.jit import Array, kernel
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.fitting import standard_errors
from pipeline.models.fitting.standard_errors import EFFECT, NUISANCE, terms
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import sites as s
from pipeline.models.skills.parameters import (
    DISCRIMINATION_SPREAD,
    EFFECT_SPREAD,
    GAIN_SPREAD,
    QUESTION_SPREAD,
    SkillsParameters,
)
from pipeline.models.vocabulary import Vocabulary

DIFFICULTIES, EFFECTS, TABLE, SKILL_GAINS, DISCRIMINATIONS = range(5)
# Derivatives are kept for this many of a track's sites. Past it, the longest-held is dropped.
REMEMBERED_SITES = 1024


def with_errors(
    vocabulary: Vocabulary, parameters: SkillsParameters, system: f.System, total: SumOverBlocks
) -> SkillsParameters:
    questions, resources, spreads = vocabulary.questions, vocabulary.resources, parameters.spreads
    courses, answers = len(vocabulary.courses), questions.column("graded")
    family = questions.first_skill
    # The entries of the table that act on means. A resource's effect stands for the whole of its gain.
    is_linear = (d.PRIOR_SD > 0) & ~d.IS_LOG
    is_linear[:, d.GAIN + d.TAUGHT] = is_linear[d.COMMON_SHIFT] = is_linear[d.PARTIAL_CREDIT] = False
    parts = [
        standard_errors.difficulty_terms(
            questions, spreads[QUESTION_SPREAD], parameters.question_covariance[:, 0, 0], family, family
        ),
        terms(
            EFFECT,
            resources.course,
            resources.column("uses"),
            spreads[EFFECT_SPREAD],
            0,
            position=resources.mean_position,
            stream=resources.first_skill,
        ),
        terms(NUISANCE, np.arange(courses)[:, None, None], is_linear * answers.sum(), d.PRIOR_SD**2),
        terms(NUISANCE, vocabulary.skill_course, questions.tags.T @ answers, spreads[GAIN_SPREAD]),
        terms(NUISANCE, questions.course, answers, spreads[DISCRIMINATION_SPREAD]),
    ]
    inform = partial(_inform, system, np.cumsum([0, *map(len, parts)]))
    difficulty, effect, *_ = standard_errors.joint_uncertainty(parts, courses, inform, total)
    return parameters._replace(
        difficulty_se=np.sqrt(difficulty.variance), effect_se=np.sqrt(effect.variance), identified=effect.identified
    )


def _inform(system: f.System, starts: Array, block: Block, ledger: Ledger) -> None:
    _add_information(block, system, f.blank_tape(block, system), starts, ledger)


@kernel
def _add_information(block: Block, system: f.System, tape: f.Tape, starts: Array, ledger: Ledger) -> None:
    """`slopes[slot[site], chain]` holds the derivatives of the filter's mean of that chain."""
    sites = np.zeros((f.site_count(system), s.WIDTH))
    slopes = np.zeros((REMEMBERED_SITES, 2, len(ledger.place)))
    slot, holder = np.full(len(sites), -1), np.zeros(REMEMBERED_SITES, np.int64)
    for track in range(len(block.course)):
        course, start, events = (
            block.course[track],
            block.offsets[track],
            block.offsets[track + 1] - block.offsets[track],
        )
        table, taken = starts[TABLE] + course * system.table.size, 0
        for t in range(events):
            f.predict(block, system, sites, start + t, tape, t)
            f.absorb(block, system, sites, start + t, tape, t)
            first, stop, item = tape.first_visit[t], tape.first_visit[t + 1], block.item[start + t]
            is_answer, answer = block.kind[start + t] == ANSWER, tape.answers[t]
            root = math.sqrt(answer[f.SHRINK]) if is_answer else 0.0
            row = next_row(ledger, course)
            for visit in range(first, stop):
                site, visited = tape.site[visit], tape.visits[visit]
                if site < s.FIRST_SKILL_SITE:
                    slot[site] = site
                elif slot[site] < 0 or holder[slot[site]] != site:
                    slot[site] = s.FIRST_SKILL_SITE + taken % (REMEMBERED_SITES - s.FIRST_SKILL_SITE)
                    holder[slot[site]], taken = site, taken + 1
                    slopes[slot[site], :, : ledger.used[0]] = 0.0
                for chain in range(2):
                    own, family = slopes[slot[site], chain], 2 * tape.level[visit] + chain
                    add_scaled(ledger, own, visited[f.KEPT + chain] - 1.0, own)
                    credit(ledger, own, table + family * d.COLUMNS + d.SHIFT, visited[f.DOSE + d.DAYS])
                    add_scaled(ledger, row, root * answer[f.SLOPE] * visited[f.WEIGHT], own)
            if is_answer:
                situation, knowledge = tape.situation[t], root * answer[f.SUM_MEAN]
                entry, boost = table + situation * d.COLUMNS, answer[f.BOOST]
                share = f.faded(system.table[situation, d.DIFFICULTY_SLOPE], boost)
                credit(ledger, row, starts[DIFFICULTIES] + item, -root * share)
                credit(ledger, row, starts[DISCRIMINATIONS] + item, knowledge * answer[f.SLOPE])
                credit(ledger, row, entry + d.OFFSET, boost * root)
                credit(ledger, row, entry + d.KNOWLEDGE_SLOPE, boost * knowledge * system.discrimination[item])
                credit(ledger, row, entry + d.DIFFICULTY_SLOPE, -boost * root * system.difficulty[item])

            for visit in range(first, stop):
                site, level, visited = tape.site[visit], tape.level[visit], tape.visits[visit]
                for chain in range(2):
                    own = slopes[slot[site], chain]
                    covariance = answer[f.SLOPE] * visited[f.WEIGHT] * visited[f.AGED_VARIANCE + chain]
                    add_scaled(ledger, own, -root * covariance, row)
                    gains = table + (2 * level + chain) * d.COLUMNS + d.GAIN
                    for cue in range(d.CUES):
                        credit(ledger, own, gains + cue, visited[f.APPETITE + chain] * visited[f.CUE + cue])
                if is_answer and level == d.SKILL:
                    gain = starts[SKILL_GAINS] + site - s.FIRST_SKILL_SITE
                    credit(ledger, slopes[slot[site], 0], gain, visited[f.APPETITE])
                elif not is_answer:
                    credit(ledger, slopes[slot[site], 0], starts[EFFECTS] + item, visited[f.CUE + d.TAUGHT])

        for visit in range(tape.first_visit[events]):
            s.clear(sites, tape.site[visit])
            slot[tape.site[visit]] = -1
        slopes[: s.FIRST_SKILL_SITE + taken, :, : ledger.used[0]] = 0.0
        close_track(ledger, course)
