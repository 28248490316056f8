"""The `skills` model's parameters, for Q questions, M resources, S skills and C courses."""

from typing import NamedTuple

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.protocol import padded

# The variances that are learned: how far each kind of thing strays from its family.
QUESTION_SPREAD, SKILL_SPREAD, GAIN_SPREAD, EFFECT_SPREAD, DISCRIMINATION_SPREAD = range(5)
STARTING_SPREADS = (0.5, 0.2, 0.02**2, 0.15**2, 0.3**2)


def question_prior(spreads: Array) -> Array:
    """The prior variances of μ and log a."""
    return spreads[[QUESTION_SPREAD, DISCRIMINATION_SPREAD]]


class SkillsParameters(NamedTuple):
    dynamics: Array  # the table that `dynamics` lays out, with its positive entries as logarithms
    spreads: Array  # (5,)
    difficulty: Array  # (Q,) μ
    difficulty_se: Array  # (Q,) allowing for the uncertainty in everything else
    log_discrimination: Array  # (Q,) log a
    question_covariance: Array  # (Q, 2, 2) of μ and log a, given everything else
    usual_log_time: Array  # (Q,) the mean log duration; NaN where unknown
    skill_difficulty: Array  # (S,) the mean that its questions' μ are drawn around
    course_difficulty: Array  # (C,) the mean that its skills and its untagged questions are drawn around
    skill_gain: Array  # (S,) from an answer, beyond the family's
    effect: Array  # (M,) on its skills, or else on ability, beyond the family's
    effect_se: Array  # (M,) of the whole effect
    identified: Array  # (M,)
    usual_score: Array  # (Q, 2) the mean share of the marks of its wrong answers and its right ones; NaN where unknown
    # The weights that `patterns` lays out, the stable keys of those who own a row, and each kind's variance.
    shared_patterns: Array  # one row
    tag_patterns: Array
    question_patterns: Array
    tag_owners: Array
    question_owners: Array
    pattern_spreads: Array
    # Rows of a, μ and μ's variance as the fit left them, once an update has moved any. The quizzes keep to these.
    fitted_questions: Array = np.empty((0, 3))


def as_of_the_fit(parameters: SkillsParameters) -> Array:
    """Each question's a, μ and μ's variance. One that came after the fit is as it is now."""
    slope, variance = np.exp(parameters.log_discrimination), parameters.question_covariance[:, 0, 0]
    return padded(parameters.fitted_questions, np.column_stack([slope, parameters.difficulty, variance]))
