"""Questions that were set together, as one quiz, may all be hard or easy together.

Were their priors independent, a fit would find it cheaper to put one odd quiz down to a change in the whole class.
"""

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.skills.dynamics import widened

# The prior variance of what a large quiz's difficulties share.
QUIZ_VARIANCE = 0.5**2
# And of what those on one skill share besides, since two quizzes on one day are taken for one.
PART_VARIANCE = 0.5**2
# Both priors have heavy tails, or the pupils would be blamed for a very hard quiz. They take these rounds to fit.
TAIL_ROUNDS = 4
# A course's next question belongs to another quiz if it is answered this much later, on average.
QUIZ_GAP = 12 * 3_600


def answer_times(block: Block, questions: int) -> Array:
    """(questions, 2): how many graded answers have a time, and the sum of those times."""
    is_timed = (block.kind == ANSWER) & (block.sign != 0) & ~np.isnan(block.time)
    item = block.item[is_timed]
    return np.column_stack([np.bincount(item, weights, questions) for weights in (None, block.time[is_timed])])


def shared_difficulty(course: Array, tags: Array, times: Array, surplus: Array, weight: Array) -> Array:
    """For each question, the difficulty that it shares with its quiz, and with the part of it that has its tags.

    The answers put a question `surplus / weight` above its centre, with a precision of `weight`.
    """
    quiz = _quizzes(course, times)
    (part_quiz, _), part = np.unique([quiz, tags], axis=1, return_inverse=True)
    quiz_size, part_size = np.bincount(quiz), np.bincount(part)
    # A question by itself has only its own prior, and a part that is the whole quiz has only the quiz's.
    quiz_variance = QUIZ_VARIANCE * (1 - 1 / quiz_size)
    part_variance = PART_VARIANCE * (1 - 1 / part_size) * (1 - part_size / quiz_size[part_quiz])

    surplus, weight = np.bincount(part, surplus), np.bincount(part, weight)
    quiz_prior, part_prior = quiz_variance, part_variance
    for _ in range(TAIL_ROUNDS):
        discount = 1 / (1 + part_prior * weight)
        quiz_surplus, quiz_weight = (np.bincount(part_quiz, discount * one) for one in (surplus, weight))
        of_quiz = quiz_prior * quiz_surplus / (1 + quiz_prior * quiz_weight)
        of_part = part_prior * discount * (surplus - weight * of_quiz[part_quiz])
        quiz_prior, part_prior = widened(quiz_variance, of_quiz), widened(part_variance, of_part)
    return np.asarray(of_quiz[quiz] + of_part[part])


def _quizzes(course: Array, times: Array) -> Array:
    """A number for each question's quiz. One with no times is by itself.

    Questions that were set singly, one after another, make a quiz too.
    """
    count, total = times.T
    mean = total / np.where(count > 0, count, np.nan)
    order = np.lexsort([mean, course])
    gap = np.where(np.diff(course[order]) == 0, np.diff(mean[order]), np.nan)
    is_near = gap < QUIZ_GAP
    is_single = ~np.append(False, is_near) & ~np.append(is_near, False)
    goes_on = is_near | is_single[:-1] & is_single[1:] & ~np.isnan(gap)
    quiz = np.zeros(len(course), np.int64)
    quiz[order[1:]] = np.cumsum(~goes_on)
    return quiz
