"""SPARFA-Trace's standard errors: how each parameter moves the filter's predictions."""

import math
from functools import partial

import numpy as np

from pipeline.config import Sparfa
from pipeline.kalman.information import Ledger, add_scaled, close_track, credit, next_row
from pipeline.kalman.jit import Array, Size, fixed_size, kernel
from pipeline.models.blocks import ANSWER, RESOURCE, Block
from pipeline.models.fitting import standard_errors
from pipeline.models.fitting.standard_errors import EFFECT, NUISANCE, terms
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.sparfa import kernels
from pipeline.models.sparfa.m_step import CARRY_OVER_VARIANCE
from pipeline.models.sparfa.parameters import FORGETTING, POOL, PRACTICE, SparfaParameters
from pipeline.models.sparfa.start import EFFECT_VARIANCE
from pipeline.models.vocabulary import Vocabulary

DIFFICULTIES, EFFECTS, DRIFTS, LOADINGS, CARRY_OVERS = range(5)


def with_errors(
    settings: Sparfa, vocabulary: Vocabulary, parameters: SparfaParameters, total: SumOverBlocks
) -> SparfaParameters:
    questions, resources = vocabulary.questions, vocabulary.resources
    courses, k = parameters.prior_mean.shape
    uses = resources.column("uses")
    is_own = (uses >= settings.min_uses) & parameters.noise.any(axis=1)
    own_uses, answers = uses * is_own, questions.column("graded")
    parts = [
        standard_errors.difficulty_terms(
            questions,
            parameters.difficulty_prior[questions.course, 1],
            parameters.difficulty_variance,
            0,
            parameters.loadings.argmax(axis=1),
        ),
        terms(
            EFFECT,
            resources.course[:, None],
            own_uses[:, None],
            EFFECT_VARIANCE,
            np.arange(k),
            position=resources.mean_position[:, None],
            stream=np.arange(k),
        ),
        terms(
            NUISANCE, np.arange(courses)[:, None, None], (parameters.course_noise > 0) * answers.sum(), EFFECT_VARIANCE
        ),
        terms(
            NUISANCE,
            questions.course[:, None],
            (answers * (answers >= settings.min_uses))[:, None] * (parameters.loadings > 0),
            1 / settings.loading_shrinkage,
        ),
        terms(NUISANCE, resources.course[:, None, None], own_uses[:, None, None] * np.tri(k), CARRY_OVER_VARIANCE),
    ]
    starts = np.cumsum([0, *map(len, parts)])
    inform = partial(_inform, parameters, is_own, starts)
    difficulty, effect, *_ = standard_errors.joint_uncertainty(parts, courses, inform, total)
    return parameters._replace(
        difficulty_se=np.sqrt(difficulty.variance),
        effect_se=np.sqrt(effect.variance).reshape(-1, k),
        identified=effect.identified.reshape(-1, k).sum(axis=1) > 0,
    )


def _inform(parameters: SparfaParameters, is_own: Array, starts: Array, block: Block, ledger: Ledger) -> None:
    k = parameters.loadings.shape[1]
    system, tracks = (
        kernels.as_system(parameters, np.ones(len(parameters.loadings))),
        kernels.prior_states(block, parameters),
    )
    _add_information(fixed_size(k), block, system, tracks, kernels.blank_tape(block, k), is_own, starts, ledger)


@kernel
def _add_information(
    size: Size,
    block: Block,
    system: kernels.SparfaSystem,
    tracks: kernels.Tracks,
    tape: kernels.SparfaTape,
    is_own: Array,
    starts: Array,
    ledger: Ledger,
) -> None:
    """`slopes[i]` holds the derivatives of the filter's mean of concept i."""
    k = len(size)
    slopes, scratch = np.zeros((k, len(ledger.place))), np.empty((k, k))
    for track in range(len(block.course)):
        course = block.course[track]
        drifts = starts[DRIFTS] + course * 3 * k
        for event in range(block.offsets[track], block.offsets[track + 1]):
            kernels.filter_event(k, block, system, tracks, track, event, tape, scratch)
            t, item, kind = event - block.offsets[track], block.item[event], block.kind[event]
            for i in range(k):
                credit(ledger, slopes[i], drifts + FORGETTING * k + i, tape.dose[t])
            if kind == ANSWER and block.sign[event] != 0:
                row, root = next_row(ledger, course), math.sqrt(tape.shrink[t])
                credit(ledger, row, starts[DIFFICULTIES] + item, -root)
                for i in range(k):
                    credit(ledger, row, starts[LOADINGS] + item * k + i, root * tape.mean[t, i])
                    add_scaled(ledger, row, root * system.loadings[item, i], slopes[i])
                for i in range(k):
                    add_scaled(ledger, slopes[i], -root * tape.Vw[t, i], row)
            for i in range(k - 1, -1, -1):  # D is lower triangular, so later concepts go first.
                if kind == ANSWER:
                    credit(ledger, slopes[i], drifts + PRACTICE * k + i, 1.0)
                elif kind == RESOURCE and not is_own[item]:
                    credit(ledger, slopes[i], drifts + POOL * k + i, 1.0)
                elif kind == RESOURCE:
                    for j in range(i, -1, -1):
                        if tape.mixed[t]:
                            add_scaled(ledger, slopes[i], system.transition[item, i, j] - (i == j), slopes[j])
                        credit(ledger, slopes[i], starts[CARRY_OVERS] + (item * k + i) * k + j, tape.mean[t, j])
                    credit(ledger, slopes[i], starts[EFFECTS] + item * k + i, 1.0)
        slopes[:, : ledger.used[0]] = 0.0
        close_track(ledger, course)
