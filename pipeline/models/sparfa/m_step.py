"""SPARFA-Trace's M-step. Each part reads the summed statistics alone, and returns the fields it changes."""

import numpy as np

from pipeline.config import Sparfa
from pipeline.kalman.fista import nonnegative_lasso
from pipeline.kalman.jit import Array
from pipeline.models.protocol import Statistics, sum_by
from pipeline.models.sparfa.parameters import FORGETTING, POOL, PRACTICE, SparfaParameters
from pipeline.models.sparfa.start import EFFECT_VARIANCE, family_loadings, starting_noise
from pipeline.models.vocabulary import Vocabulary

LEAST_VARIANCE = 1e-6
LEAST_DIFFICULTY_SPREAD = 0.05
# The quadratic is only trusted near the point that it was summed at.
LARGEST_QUESTION_STEP = 1.0
USUAL_STATE_SIZE = 4.0  # E[c²]
# The precision that holds a rare question's loadings near its family's.
RARE_SHRINKAGE = 300.0
CARRY_OVER_VARIANCE = 0.2**2
# Pseudo-observations that hold an estimate near its family's, or near where it was.
PSEUDO_COUNT = 5.0


def questions(settings: Sparfa, vocabulary: Vocabulary, sums: Statistics, old: SparfaParameters) -> dict[str, Array]:
    """One proximal Newton step on each question's (w, μ), then the course's prior on μ."""
    k, course = old.loadings.shape[1], vocabulary.questions.course
    courses = len(vocabulary.courses)
    lower = sums["curvature"]
    curvature = lower + np.tril(lower, -1).transpose(0, 2, 1)
    prior_mean, prior_variance = old.difficulty_prior[course].T
    # A rare question is held close to its family. Any other is shrunk toward its start.
    own = vocabulary.questions.column("graded") >= settings.min_uses
    anchor = np.where(own[:, None], old.anchor, family_loadings(vocabulary, old.loadings))
    shrinkage = np.where(own, settings.loading_shrinkage, RARE_SHRINKAGE)
    # The pull grows with the states' own size, or EM would escape it by inflating them without end.
    diagonal = sum_by(course, np.diagonal(curvature, axis1=1, axis2=2), len(vocabulary.courses)) + 1
    state_size = np.maximum(diagonal[:, :k] / diagonal[:, k:] / USUAL_STATE_SIZE, 1)[course]
    precision = np.column_stack([shrinkage[:, None] * state_size, 1 / prior_variance])

    current = np.column_stack([old.loadings, old.difficulty])
    linear = sums["gradient"] + np.einsum("qij,qj->qi", curvature, current)
    linear += precision * np.column_stack([anchor, prior_mean])
    # The penalties choose the shape of the loadings. Their net pull on a concept's scale is given back by the
    # other questions, since EM would answer it by inflating every state. A concept with no tag keeps the pull,
    # which is what turns it toward a sparse one.
    is_named = sum_by(vocabulary.skill_course, old.skill_concept[:, None] == np.arange(k), courses)[course] > 0
    force = own[:, None] * (precision[:, :k] * (old.loadings - anchor) + settings.loading_sparsity)
    work, size = force * old.loadings, own[:, None] * old.loadings**2
    others_work, all_size = sum_by(course, work, courses)[course] - work, sum_by(course, size, courses)[course]
    linear[:, :k] += is_named * own[:, None] * old.loadings * others_work / (all_size + 1)
    curvature = curvature + precision[:, :, None] * np.eye(k + 1)
    move = nonnegative_lasso(curvature, linear, settings.loading_sparsity * own, current) - current
    new = current + move / np.maximum(np.abs(move).max(axis=1, keepdims=True) / LARGEST_QUESTION_STEP, 1)

    difficulty, variance = new[:, k].copy(), 1 / curvature[:, k, k]
    count = np.bincount(course, minlength=courses)
    mean = sum_by(course, difficulty, courses) / np.maximum(count, 1)
    spread = (sum_by(course, (difficulty - mean[course]) ** 2 + variance, courses) + PSEUDO_COUNT) / (
        count + PSEUDO_COUNT
    )
    return {
        "loadings": np.maximum(new[:, :k], 0),
        "difficulty": difficulty,
        "difficulty_variance": variance,
        "difficulty_prior": np.column_stack([mean, np.maximum(spread, LEAST_DIFFICULTY_SPREAD)]),
    }


def moves(settings: Sparfa, vocabulary: Vocabulary, sums: Statistics, old: SparfaParameters) -> dict[str, Array]:
    """d and Γ of each course's own moves, and D, d and Γ of each resource that is used enough."""
    k, course = old.loadings.shape[1], vocabulary.resources.course
    # From the noise ε to the change Δ = [D d]c̃ + ε, which does not depend on the old parameters.
    current = np.concatenate([old.carry_over, old.effect[:, :, None]], axis=2)
    square = sums["state_square"]
    cross = sums["noise_state"] + current @ square
    change_square = sums["noise_square"] + np.einsum("mij,mij->mi", current, cross + sums["noise_state"])
    count = np.broadcast_to(square[:, k, k, None], (len(course), k))
    own = vocabulary.resources.column("uses") >= settings.min_uses

    # The rare resources of a course are fitted as one. Where it has none, the others' mean stands in.
    courses, pool_effect = len(vocabulary.courses), old.course_effect[course, POOL]
    pool_noise = cross[:, :, k] - count * pool_effect
    pool = np.stack([count, count, pool_noise, change_square - pool_effect * (cross[:, :, k] + pool_noise)], axis=1)
    pool = sum_by(course[~own], pool[~own], courses)
    drifts = np.concatenate([sums["drifts"], pool[:, None]], axis=1)
    course_effect, course_noise = _drifts(drifts, old.course_effect, old.course_noise)
    members = np.bincount(course[own], minlength=courses)
    borrows = (pool[:, 0, 0] == 0) & (members > 0)
    for pooled, values in [(course_effect, old.effect), (course_noise, old.noise)]:
        pooled[borrows, POOL] = sum_by(course[own], values[own], courses)[borrows] / members[borrows, None]
    switched_on = starting_noise(settings)[:, None] > 0

    effect, noise = course_effect[course, POOL], course_noise[course, POOL]
    carry_over = np.zeros_like(old.carry_over)
    fitted = _transitions(settings, square[own], cross[own], current[own], old.noise[own], effect[own])
    residual = change_square[own] - np.einsum("mij,mij->mi", fitted, 2 * cross[own] - fitted @ square[own])
    carry_over[own], effect[own] = fitted[:, :, :k], fitted[:, :, k]
    noise[own] = (residual + PSEUDO_COUNT * noise[own]) / (count[own] + PSEUDO_COUNT)
    return {
        "carry_over": carry_over,
        "effect": effect,
        "noise": np.maximum(noise, LEAST_VARIANCE),
        "course_effect": course_effect * switched_on,
        "course_noise": course_noise * switched_on,
    }


def priors(settings: Sparfa, sums: Statistics, old: SparfaParameters) -> dict[str, Array]:
    """The prior on a learner's first state."""
    count = sums["tracks"][:, None, None] + PSEUDO_COUNT
    identity = np.eye(old.loadings.shape[1])
    square = (sums["first_square"] + PSEUDO_COUNT * settings.prior_variance * identity) / count
    if settings.prior == "learner":
        first, mean = sums["first_state"].sorted(), sums["first_sum"] / count[:, 0]
        first.values[:, 1:] += LEAST_VARIANCE * identity
        return {
            "learner_keys": first.keys,
            "learner_prior": first.values,
            "prior_mean": mean,
            "prior_covariance": square - mean[:, :, None] * mean[:, None, :],
        }
    # Zero mean and a fixed variance pin the origin and the scale; only the correlations are learned.
    sd = np.sqrt(np.diagonal(square, axis1=1, axis2=2))
    return {
        "prior_mean": np.zeros_like(old.prior_mean),
        "prior_covariance": settings.prior_variance * square / (sd[:, :, None] * sd[:, None, :]),
    }


def _drifts(sums: Array, effect: Array, noise: Array) -> tuple[Array, Array]:
    """d and Γ of moves that add N(dose · d, dose · Γ)."""
    count, dose, noise_sum, noise_square = np.moveaxis(sums, 2, 0)
    shift = (noise_sum - effect * noise / EFFECT_VARIANCE) / (dose + noise / EFFECT_VARIANCE + LEAST_VARIANCE)
    # Practice cannot harm and forgetting cannot teach. Left free, they drift concepts apart to mimic difficulty.
    shift[:, PRACTICE] = np.maximum(shift[:, PRACTICE], -effect[:, PRACTICE])
    shift[:, FORGETTING] = np.minimum(shift[:, FORGETTING], -effect[:, FORGETTING])
    residual = noise_square - 2 * shift * noise_sum + shift**2 * dose
    return effect + shift, np.maximum((residual + PSEUDO_COUNT * noise) / (count + PSEUDO_COUNT), LEAST_VARIANCE)


def _transitions(settings: Sparfa, square: Array, cross: Array, current: Array, noise: Array, pool: Array) -> Array:
    """[D d] minimizing ½ E‖Δ − [D d]c̃‖² weighted by Γ⁻¹, plus γ‖D‖₁. Γ is diagonal, so rows separate."""
    k = current.shape[1]
    fitted = np.zeros_like(current)
    for row in range(k):
        free = np.r_[: row + 1, k]  # D is lower triangular
        precision = np.r_[np.full(row + 1, 1 / CARRY_OVER_VARIANCE), 1 / EFFECT_VARIANCE]
        curvature = square[:, free[:, None], free] / noise[:, row, None, None] + np.diag(precision)
        linear = cross[:, row, free] / noise[:, row, None]
        linear[:, -1] += pool[:, row] / EFFECT_VARIANCE
        penalty = np.full(len(current), settings.transition_sparsity)
        arrays = map(np.ascontiguousarray, (curvature, linear, penalty, current[:, row, free]))
        fitted[:, row, free] = nonnegative_lasso(*arrays)
    return fitted
