"""SPARFA-Trace's parameters, for K concepts, Q questions, M resources, S skills and C courses."""

from typing import NamedTuple

from pipeline.kalman.jit import Array

# Moves of the state that each course has one of. POOL stands in for its rare and unseen resources.
PRACTICE, FORGETTING, POOL = 0, 1, 2


class SparfaParameters(NamedTuple):
    # An answer is right with probability Φ(wᵀc − μ).
    loadings: Array  # (Q, K) w
    difficulty: Array  # (Q,) μ
    difficulty_variance: Array  # (Q,) given everything else; it enters every prediction
    difficulty_se: Array  # (Q,) allowing for the uncertainty in everything else
    anchor: Array  # (Q, K) where w started, and is shrunk toward
    # A resource moves the state: c' = (I + D)c + d + N(0, Γ).
    carry_over: Array  # (M, K, K) D
    effect: Array  # (M, K) d
    noise: Array  # (M, K) the diagonal of Γ
    effect_se: Array  # (M, K)
    identified: Array  # (M,) whether the log tells d apart from the difficulty of later questions
    # For each course:
    course_effect: Array  # (C, 3, K) d of PRACTICE, FORGETTING and POOL
    course_noise: Array  # (C, 3, K) their Γ
    prior_mean: Array  # (C, K)
    prior_covariance: Array  # (C, K, K)
    difficulty_prior: Array  # (C, 2) the mean and variance of μ over the course's questions
    skill_concept: Array  # (S,) the concept that a tag starts on, or −1
    has_floor: Array  # () whether forgetting stops at the prior mean, as in every model since format 2
    # The paper's prior for each learner. It is empty outside a fit.
    learner_keys: Array  # (N,) sorted
    learner_prior: Array  # (N, K + 1, K) the mean above the covariance
