"""The `skills` M-step: a damped Newton step on every parameter under its prior, then the priors themselves."""

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.protocol import Statistics, sum_by
from pipeline.models.skills import dynamics, pattern_weights, set_together
from pipeline.models.skills.parameters import (
    DISCRIMINATION_SPREAD,
    EFFECT_SPREAD,
    GAIN_SPREAD,
    QUESTION_SPREAD,
    SKILL_SPREAD,
    STARTING_SPREADS,
    SkillsParameters,
    question_prior,
)
from pipeline.models.vocabulary import Vocabulary

# Several groups of parameters can explain one residual, and each steps as if the others stood still.
DAMPING = 0.7
LARGEST_STEP = 0.5
# The common shift's curvature is raised by this many times its gradient. `_with_shift_prior` says why.
TAIL_BEND = 4.0
LARGEST_SPREAD = 2.0**2
# How many times stiffer than their scores suggest a step in all gains at once is taken to be.
COMMON_STIFFNESS = 10.0
# A resource with fewer uses gets no effect of its own.
FEWEST_USES = 30
# Pseudo-observations that hold a spread near its start, and a mean near its family's.
PSEUDO_COUNT = 3.0
# Left as free, the spread of log a predicts new learners worse. So it has more pseudo-observations,
# and a lower ceiling.
DISCRIMINATION_PSEUDO_COUNT = 150.0
LARGEST_DISCRIMINATION_SPREAD = 0.33**2
# A spread within this of its best, in logarithms, stays: the log hardly tells the two apart.
SPREAD_ROUNDS, SPREAD_SLACK = 3, 0.05


def m_step(vocabulary: Vocabulary, sums: Statistics, old: SkillsParameters) -> SkillsParameters:
    weight, weighted = difficulty_evidence(sums, old, old.spreads[QUESTION_SPREAD])
    skill_difficulty, course_difficulty, skill_spread = _family_difficulties(vocabulary, old, weighted, weight)
    centre = expected_difficulty(vocabulary, skill_difficulty, course_difficulty)
    prior = question_prior(old.spreads)
    questions, times = vocabulary.questions, sums["answer_times"]
    of_quiz = set_together.shared_difficulty(
        questions.course, questions.first_skill, times, weighted - weight * centre, weight
    )
    deviation, covariance = question_step(sums, old, centre + of_quiz, prior)
    deviation[:, 0] += of_quiz
    own_information = np.maximum(1 / np.diagonal(covariance, axis1=1, axis2=2) - 1 / prior, 0)
    question_spread = _spread(deviation[:, 0], own_information[:, 0], old.spreads, QUESTION_SPREAD)
    discrimination_spread = _spread(deviation[:, 1], own_information[:, 1], old.spreads, DISCRIMINATION_SPREAD)

    skills = len(old.skill_gain)
    skill_gain, gain_spread = _gains(old.skill_gain, sums["gains"][:skills], old.spreads, GAIN_SPREAD)
    effect, effect_spread = _gains(old.effect, _effect_sums(vocabulary, sums), old.spreads, EFFECT_SPREAD)
    table = _dynamics(old.dynamics, *_with_shift_prior(sums, course_difficulty))
    shift, table[dynamics.COMMON_SHIFT] = table[dynamics.COMMON_SHIFT], 0
    # What the skills' gains share is the table's. Left with them, it would creep across for scores of iterations.
    shared_gain = skill_gain.sum() / max(skills, 1)
    table[dynamics.MASTERY, dynamics.GAIN + dynamics.ANSWERED] += shared_gain
    return old._replace(
        dynamics=table,
        spreads=np.array([question_spread, skill_spread, gain_spread, effect_spread, discrimination_spread]),
        difficulty=centre + deviation[:, 0] + shift,
        log_discrimination=deviation[:, 1].copy(),
        question_covariance=covariance,
        usual_log_time=usual_log_times(vocabulary, sums),
        skill_difficulty=skill_difficulty + shift,
        course_difficulty=course_difficulty + shift,
        skill_gain=skill_gain - shared_gain,
        effect=effect,
        usual_score=usual_scores(sums),
        **pattern_weights.improved(old, sums["patterns"]),
    )


def difficulty_evidence(sums: Statistics, old: SkillsParameters, spread: float) -> tuple[Array, Array]:
    """`weight` and `weighted`. The answers alone put a question's μ at weighted / weight.

    That weighs on its skills, course and quiz by 1 / (1 / information + spread).
    """
    information = sums["question_curvature"][:, 0, 0]
    discount = 1 / (1 + information * spread)
    return information * discount, (information * old.difficulty + sums["question_gradient"][:, 0]) * discount


def question_step(sums: Statistics, old: SkillsParameters, centre: Array, prior: Array) -> tuple[Array, Array]:
    """Each question's μ less its centre, and log a; and their covariance."""
    covariance = np.linalg.inv(sums["question_curvature"] + np.diag(1 / prior))
    deviation = np.column_stack([old.difficulty - centre, old.log_discrimination])
    newton = np.einsum("qij,qj->qi", covariance, sums["question_gradient"] - deviation / prior)
    return deviation + _limited(newton), covariance


def expected_difficulty(vocabulary: Vocabulary, skill_difficulty: Array, course_difficulty: Array) -> Array:
    """The centre of each question's prior: the mean over its skills, or else its course's."""
    questions = vocabulary.questions
    tags = questions.tags.sum(axis=1)
    return np.where(
        tags > 0, questions.tags @ skill_difficulty / np.maximum(tags, 1), course_difficulty[questions.course]
    )


def _limited(newton: Array) -> Array:
    """A damped step, with no entry of a row beyond LARGEST_STEP."""
    step = DAMPING * newton
    return np.asarray(step / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / LARGEST_STEP, 1))


def _spread(deviation: Array, information: Array, spreads: Array, which: int) -> float:
    """MacKay's update of a prior variance: each deviation counts as far as the data, not the prior, set it.

    Alone it creeps, so it is repeated on the evidence that the deviations imply, and then taken halfway.
    """
    old = spread = spreads[which]
    evidence = deviation * (information + 1 / old)
    if which == DISCRIMINATION_SPREAD:
        count, largest = DISCRIMINATION_PSEUDO_COUNT, LARGEST_DISCRIMINATION_SPREAD
    else:
        count, largest = PSEUDO_COUNT, LARGEST_SPREAD
    for _ in range(SPREAD_ROUNDS):
        precision = information + 1 / spread
        # Effects on ability add up over a whole track, so their spread must be free to fall far below its start.
        usual = np.sqrt(STARTING_SPREADS[which] * spread) if which == EFFECT_SPREAD else STARTING_SPREADS[which]
        squares = ((evidence / precision) ** 2).sum() + count * usual
        spread = min(squares / ((information / precision).sum() + count), largest)
    return float(np.sqrt(spread * old) if abs(np.log(spread / old)) > SPREAD_SLACK else old)


def _family_difficulties(
    vocabulary: Vocabulary, old: SkillsParameters, weighted: Array, weight: Array
) -> tuple[Array, Array, float]:
    """Skills' and courses' mean difficulties, and the spread of the skills'."""
    questions, courses = vocabulary.questions, len(vocabulary.courses)
    course = sum_by(questions.course, weighted, courses) / (sum_by(questions.course, weight, courses) + 1)

    surplus = weighted - weight * expected_difficulty(vocabulary, old.skill_difficulty, course)
    share = 1 / np.maximum(questions.tags.sum(axis=1), 1)
    skill_weight, spread = questions.tags.T @ (weight * share), old.spreads[SKILL_SPREAD]
    deviation = old.skill_difficulty - course[vocabulary.skill_course]
    deviation = (questions.tags.T @ (surplus * share) + skill_weight * deviation) / (skill_weight + 1 / spread)
    return (
        course[vocabulary.skill_course] + deviation,
        course,
        _spread(deviation, skill_weight, old.spreads, SKILL_SPREAD),
    )


def _effect_sums(vocabulary: Vocabulary, sums: Statistics) -> Array:
    """The resources' sums for `_gains`. Many rare resources would overfit their few users, so theirs are zero.

    The same shrinks the scores of the rest, whose squares then understate the information.
    """
    gradient, squares, together = sums["gains"][len(vocabulary.skills) :].T
    is_common = vocabulary.resources.column("uses") >= FEWEST_USES
    return np.asarray(
        np.column_stack([gradient, np.maximum(squares, sums["effect_information"]), together]) * is_common[:, None]
    )


def _gains(old: Array, sums: Array, spreads: Array, which: int) -> tuple[Array, float]:
    """The gains after a step, and their spread.

    Gains that one learner collects push the same way, so each steps by the curvature of them all together.
    """
    gradient, information, together = sums.T
    precision = 1 / spreads[which]
    resistance = np.maximum(information, together) + precision
    newton = (gradient - old * precision) / resistance
    # Moving them all at once is the table's job, and long tracks feel it far more than their parts' scores show.
    share = information / (information.sum() + 1e-12)
    give = COMMON_STIFFNESS * max(together.sum(), 0) * share / resistance
    newton -= give * (share @ newton) / (1 + share @ give)
    new = old + _limited(newton[:, None])[:, 0]
    return new, _spread(new, information, spreads, which)


def _with_shift_prior(sums: Statistics, course_difficulty: Array) -> tuple[Array, Array]:
    """The table's gradient and curvature. A common shift moves the courses' means too, which are standard normal."""
    is_shift = np.ravel_multi_index(dynamics.COMMON_SHIFT, dynamics.SHAPE) == dynamics.FREE
    # Where nearly every answer has one outcome, squared scores vanish. The curvature is then a few times the gradient.
    bend = len(course_difficulty) + TAIL_BEND * np.abs(sums["table_gradient"])
    gradient = sums["table_gradient"] - is_shift * course_difficulty.sum()
    return gradient, sums["table_curvature"] + np.diag(is_shift * bend)


def _dynamics(old: Array, gradient: Array, curvature: Array) -> Array:
    free = dynamics.FREE
    sd, deviation = dynamics.PRIOR_SD.flat[free], (old - dynamics.CENTRE).flat[free]
    sd = np.where(dynamics.HAS_HEAVY_TAILS.flat[free], np.sqrt(dynamics.widened(sd**2, deviation)), sd)
    # A logarithm's own bend adds the size of its gradient.
    bend = np.abs(gradient) * dynamics.IS_LOG.flat[free]
    curvature = curvature + np.diag(dynamics.STIFFENING.flat[free] * np.diag(curvature) + bend + 1 / sd**2)
    gradient = gradient - deviation / sd**2
    is_held = np.where(gradient > 0, (old >= dynamics.CEILING).flat[free], (old <= dynamics.FLOOR).flat[free])
    new = old.copy()
    new.flat[free] += _limited(np.linalg.solve(curvature + np.diag(1e12 * is_held), gradient))
    return np.clip(new, dynamics.FLOOR, dynamics.CEILING)


def usual_scores(sums: Statistics) -> Array:
    count, total = np.moveaxis(sums["scores"], -1, 0)
    return np.asarray(total / np.where(count > 0, count, np.nan))


def usual_log_times(vocabulary: Vocabulary, sums: Statistics) -> Array:
    count, total = sums["log_times"].T
    course, courses = vocabulary.questions.course, len(vocabulary.courses)
    timed = sum_by(course, count, courses)
    usual = sum_by(course, total, courses) / np.where(timed > 0, timed, np.nan)
    return np.asarray((total + PSEUDO_COUNT * usual[course]) / (count + PSEUDO_COUNT))
