"""SPARFA-Trace's filter, smoother and E-step. `kalman.vector` defines m, V, r and N.

At each event the state first drifts for the time since the last one. Then an answer is observed and
counts as practice, or a resource moves the state.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kalman import probit, vector
from pipeline.kalman.jit import Array, Size, kernel, step
from pipeline.kalman.memory import local_matrix, local_vector
from pipeline.models.blocks import ANSWER, PROBE, RESOURCE, Block
from pipeline.models.sparfa.parameters import FORGETTING, PRACTICE, SparfaParameters

DAY = 86_400.0
SHORTEST_BREAK = 1_800.0
# I + D compounds, so a resource opened thousands of times would overflow. Past this, D is left out.
LARGEST_SECOND_MOMENT = 400.0


class SparfaSystem(NamedTuple):
    """The parameters in the form that the filter reads."""

    loadings: Array
    difficulty: Array
    answer_noise: Array  # 1, plus any uncertainty in the difficulty
    transition: Array  # I + D
    transition_transposed: Array
    mixes: Array  # whether D has any entry
    effect: Array
    noise: Array
    course_effect: Array
    course_noise: Array
    floor: Array  # (C, K) that forgetting stops at


class Tracks(NamedTuple):
    """Each track's state: its start when passed in, its end afterwards."""

    mean: Array
    covariance: Array
    time: Array


class SparfaTape(NamedTuple):
    """What the filter leaves for the smoother, at each event of one track."""

    mean: Array  # before the answer or the resource
    covariance: Array
    Vw: Array
    pull: Array
    shrink: Array
    dose: Array  # of forgetting
    mixed: Array  # whether D was applied


class MomentSums(NamedTuple):
    """With x = [c; −1], c̃ = [c; 1], and ε the noise of a move at the current parameters."""

    gradient: Array  # (Q, K + 1) of the expected log-likelihood in (w, μ)
    curvature: Array  # (Q, K + 1, K + 1) minus its Hessian, lower triangle
    state_square: Array  # (M, K + 1, K + 1) Σ E[c̃c̃ᵀ]
    noise_state: Array  # (M, K, K + 1) Σ E[εc̃ᵀ]
    noise_square: Array  # (M, K) Σ E[ε²]
    drifts: Array  # (C, 2, 4, K) for practice and forgetting: the count, Σ dose, Σ E[ε], Σ E[ε²] / dose
    first_state: Array  # (tracks, K + 1, K) the smoothed mean above the covariance


def as_system(parameters: SparfaParameters, answer_noise: Array) -> SparfaSystem:
    transition = np.eye(parameters.loadings.shape[1]) + parameters.carry_over
    arrays = (
        parameters.loadings,
        parameters.difficulty,
        answer_noise,
        transition,
        transition.transpose(0, 2, 1),
        parameters.carry_over.any(axis=(1, 2)),
        parameters.effect,
        parameters.noise,
        parameters.course_effect,
        parameters.course_noise,
        np.where(parameters.has_floor, parameters.prior_mean, -np.inf),
    )
    # Another memory layout would be another compilation.
    return SparfaSystem(*(np.array(array, order="C") for array in arrays))


def prior_states(block: Block, parameters: SparfaParameters) -> Tracks:
    mean, covariance = parameters.prior_mean[block.course], parameters.prior_covariance[block.course]
    if len(parameters.learner_keys):
        own = parameters.learner_prior[np.searchsorted(parameters.learner_keys, block.key)]
        mean, covariance = own[:, 0].copy(), own[:, 1:].copy()
    return Tracks(mean, covariance, np.full(len(block.course), np.nan))


def blank_tape(block: Block, k: int) -> SparfaTape:
    n = int(np.diff(block.offsets).max(initial=0))
    scalars = (np.empty(n), np.empty(n), np.empty(n), np.empty(n, dtype=np.bool_))
    return SparfaTape(np.empty((n, k)), np.empty((n, k, k)), np.empty((n, k)), *scalars)


@step
def forgetting_dose(seconds: float) -> float:
    """log(1 + days): the first day away matters more than the tenth. Unknown and short gaps give none."""
    return math.log1p(seconds / DAY) if seconds >= SHORTEST_BREAK else 0.0


@step
def forget(k: int, system: SparfaSystem, course: int, dose: float, m: Array, V: Array) -> None:
    """Apply a dose of time away, which lowers a concept only as far as a novice's level."""
    for i in range(k):
        m[i] = max(m[i] + dose * system.course_effect[course, FORGETTING, i], min(m[i], system.floor[course, i]))
        V[i, i] += dose * system.course_noise[course, FORGETTING, i]


@kernel
def forget_all(size: Size, system: SparfaSystem, course: Array, seconds: Array, states: Tracks) -> None:
    for n in range(len(course)):
        forget(len(size), system, course[n], forgetting_dose(seconds[n]), states.mean[n], states.covariance[n])


@step
def _is_bounded(k: int, m: Array, V: Array) -> bool:
    largest = 0.0
    for i in range(k):
        largest = max(largest, m[i] * m[i] + V[i, i])
    return largest < LARGEST_SECOND_MOMENT


@step
def filter_event(
    k: int, block: Block, system: SparfaSystem, tracks: Tracks, track: int, event: int, tape: SparfaTape, scratch: Array
) -> tuple[float, float, float]:
    """Advance a track over one event. For an answer, returns z's mean and variance and its log chance."""
    m, V, course = tracks.mean[track], tracks.covariance[track], block.course[track]
    t, item = event - block.offsets[track], block.item[event]
    dose = tape.dose[t] = forgetting_dose(block.time[event] - tracks.time[track])
    tracks.time[track] = block.time[event]
    if dose > 0.0:
        forget(k, system, course, dose, m, V)
    vector.copy(k, m, V, tape.mean[t], tape.covariance[t])

    mean, variance, log_chance = math.nan, 1.0, 0.0
    if block.kind[event] == ANSWER or block.kind[event] == PROBE:
        w, Vw = system.loadings[item], tape.Vw[t]
        vector.multiply(k, V, w, Vw)
        mean = vector.dot(k, w, m) - system.difficulty[item]
        variance = vector.dot(k, w, Vw) + system.answer_noise[item]
        if block.sign[event] != 0:
            log_chance, pull, shrink = probit.match_moments(mean, variance, block.sign[event])
            vector.observe(k, m, V, Vw, pull, shrink)
            tape.pull[t], tape.shrink[t] = pull, shrink
        if block.kind[event] == ANSWER:
            vector.drift(k, m, V, system.course_effect[course, PRACTICE], system.course_noise[course, PRACTICE], 1.0)
    elif block.kind[event] == RESOURCE:
        tape.mixed[t] = system.mixes[item] and _is_bounded(k, m, V)
        if tape.mixed[t]:
            vector.transform(k, system.transition[item], m, V, scratch)
        vector.drift(k, m, V, system.effect[item], system.noise[item], 1.0)
    return mean, variance, log_chance


@step
def _smooth_back(
    k: int, block: Block, system: SparfaSystem, event: int, tape: SparfaTape, t: int, r: Array, N: Array, scratch: Array
) -> None:
    """Carry r and N from after an event to the point that the tape holds for it."""
    item = block.item[event]
    if block.kind[event] == ANSWER and block.sign[event] != 0:
        w = system.loadings[item]
        vector.observe_back(k, r, N, w, tape.Vw[t], tape.pull[t], tape.shrink[t], scratch[0])
    elif block.kind[event] == RESOURCE and tape.mixed[t]:
        vector.transform(k, system.transition_transposed[item], r, N, scratch)


@step
def _add_drift(k: int, noise: Array, dose: float, r: Array, N: Array, sums: Array) -> None:
    """Add a drift to its sums. Noise of covariance G has the smoothed mean G r and covariance G − G N G."""
    for i in range(k):
        variance = dose * noise[i]
        sums[0, i] += 1.0
        sums[1, i] += dose
        sums[2, i] += variance * r[i]
        sums[3, i] += noise[i] * (1.0 + variance * (r[i] * r[i] - N[i, i]))


@step
def add_question(
    k: int, system: SparfaSystem, question: int, sign: float, m: Array, V: Array, sums: MomentSums, Vw: Array
) -> None:
    """Add an answer to its question's gradient and curvature.

    The likelihood sees c only through z = wᵀc − μ, so one-dimensional quadrature gives both sums.
    """
    w, gradient, curvature = system.loadings[question], sums.gradient[question], sums.curvature[question]
    vector.multiply(k, V, w, Vw)
    sd = math.sqrt(max(vector.dot(k, w, Vw), 1e-12))
    slope, h0, h1, h2 = probit.expected_derivatives(vector.dot(k, w, m) - system.difficulty[question], sd, sign)
    h1, h2 = h1 / sd, (h2 - h0) / (sd * sd)
    for i in range(k):
        gradient[i] += slope * m[i] - h0 * Vw[i]  # Stein's identity
        with_mean, with_spread = h0 * m[i] + h1 * Vw[i], h1 * m[i] + h2 * Vw[i]
        for j in range(i + 1):
            curvature[i, j] += h0 * V[i, j] + with_mean * m[j] + with_spread * Vw[j]
        curvature[k, i] -= with_mean
    gradient[k] -= slope
    curvature[k, k] += h0


@step
def _add_resource(
    k: int, resource: int, noise: Array, r: Array, N: Array, AV: Array, m: Array, V: Array, sums: MomentSums
) -> None:
    """Add a resource's use to its sums.

    r and N stand after the move, m and V are smoothed before it, and cov(ε, c) = −Γ N A V.
    """
    square, cross = sums.state_square[resource], sums.noise_state[resource]
    for i in range(k):
        for j in range(k):
            square[i, j] += V[i, j] + m[i] * m[j]
            cross[i, j] += noise[i] * (r[i] * m[j] - vector.dot(k, N[i], AV[:, j]))
        square[i, k] += m[i]
        square[k, i] += m[i]
        cross[i, k] += noise[i] * r[i]
        sums.noise_square[resource, i] += noise[i] * (1.0 + noise[i] * (r[i] * r[i] - N[i, i]))
    square[k, k] += 1.0


@kernel
def e_step(size: Size, block: Block, system: SparfaSystem, tracks: Tracks, tape: SparfaTape, sums: MomentSums) -> float:
    """Filter and smooth every track, adding to `sums`. Returns the log-likelihood."""
    k = len(size)
    m, r, later_r = local_vector(size), local_vector(size), local_vector(size)
    V, N, later_N = local_matrix(size), local_matrix(size), local_matrix(size)
    AV, scratch = local_matrix(size), local_matrix(size)
    log_likelihood = 0.0
    for track in range(len(block.course)):
        first, stop, course = block.offsets[track], block.offsets[track + 1], block.course[track]
        for event in range(first, stop):
            log_likelihood += filter_event(k, block, system, tracks, track, event, tape, scratch)[2]

        r.fill(0.0)
        N.fill(0.0)
        for event in range(stop - 1, first - 1, -1):
            t, item = event - first, block.item[event]
            if block.kind[event] == ANSWER:
                _add_drift(k, system.course_noise[course, PRACTICE], 1.0, r, N, sums.drifts[course, PRACTICE])
            elif block.kind[event] == RESOURCE:
                vector.copy(k, r, N, later_r, later_N)
            _smooth_back(k, block, system, event, tape, t, r, N, scratch)
            vector.smooth(k, tape.mean[t], tape.covariance[t], r, N, m, V, scratch)
            if block.kind[event] == ANSWER and block.sign[event] != 0:
                add_question(k, system, item, block.sign[event], m, V, sums, scratch[0])
            elif block.kind[event] == RESOURCE and (tape.mixed[t] or not system.mixes[item]):
                vector.multiply_matrices(k, system.transition[item], tape.covariance[t], AV)
                _add_resource(k, item, system.noise[item], later_r, later_N, AV, m, V, sums)
            if tape.dose[t] > 0.0:
                noise = system.course_noise[course, FORGETTING]
                _add_drift(k, noise, tape.dose[t], r, N, sums.drifts[course, FORGETTING])
                for i in range(k):  # At the floor, the rate of forgetting made no difference.
                    if tape.mean[t, i] <= system.floor[course, i]:
                        sums.drifts[course, FORGETTING, 2, i] -= tape.dose[t] * noise[i] * r[i]
        vector.copy(k, m, V, sums.first_state[track, 0], sums.first_state[track, 1:])
    return log_likelihood


@kernel
def trace(
    size: Size,
    block: Block,
    system: SparfaSystem,
    tracks: Tracks,
    tape: SparfaTape,
    slot: Array,
    filtered: Tracks,
    smoothed: Tracks,
) -> Array:
    """Predict every answer, and write the state after event e to place slot[e] of the last two, unless that is −1."""
    k = len(size)
    m, r = np.empty(k), np.empty(k)
    V, N, scratch = np.empty((k, k)), np.empty((k, k)), np.empty((k, k))
    p_correct = np.full(len(slot), np.nan)
    for track in range(len(block.course)):
        first, stop = block.offsets[track], block.offsets[track + 1]
        for event in range(first, stop):
            mean, variance, _ = filter_event(k, block, system, tracks, track, event, tape, scratch)
            if not math.isnan(mean):
                p_correct[event] = probit.chance(mean, variance)
            mark = slot[event]
            if mark >= 0:
                vector.copy(
                    k, tracks.mean[track], tracks.covariance[track], filtered.mean[mark], filtered.covariance[mark]
                )

        r.fill(0.0)
        N.fill(0.0)
        for event in range(stop - 1, first - 1, -1):
            mark = slot[event]
            if mark >= 0:
                vector.copy(k, filtered.mean[mark], filtered.covariance[mark], m, V)
                vector.smooth(k, m, V, r, N, smoothed.mean[mark], smoothed.covariance[mark], scratch)
            _smooth_back(k, block, system, event, tape, event - first, r, N, scratch)
    return p_correct
