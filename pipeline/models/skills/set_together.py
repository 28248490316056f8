"""Questions that were set together, as one quiz, may all be hard or easy together, or run from easy to hard.

Were their priors independent, a fit would find it cheaper to put either down to a change in the whole class.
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
# The prior variance of how much harder a course's questions are at the end of a sitting than at its start.
RAMP_VARIANCE = 2.0**2
# A course's next question belongs to another quiz if it is answered this much later, on average.
# A break this long ends a learner's sitting.
QUIZ_GAP = 12 * 3_600


def answer_times(block: Block, questions: int) -> Array:
    """(questions, 3): how many graded answers have a time, and the sums of those times and of their `_places`."""
    is_timed = (block.kind == ANSWER) & (block.sign != 0) & ~np.isnan(block.time)
    item, summed = block.item[is_timed], (None, block.time[is_timed], _places(block)[is_timed])
    return np.column_stack([np.bincount(item, weights, questions) for weights in summed])


def _places(block: Block) -> Array:
    """Each event's place in its sitting, from −0.5 to 0.5."""
    start = np.union1d(block.offsets, np.flatnonzero(np.diff(block.time) >= QUIZ_GAP) + 1)
    length = np.diff(start)
    return np.asarray((np.arange(len(block.time)) + 0.5 - np.repeat(start[:-1], length)) / length.repeat(length) - 0.5)


def shared_difficulty(course: Array, tags: Array, times: Array, surplus: Array, weight: Array) -> Array:
    """For each question, the difficulty that it shares with its place in a quiz, its quiz, and the part with its tags.

    The answers put a question `surplus / weight` above its centre, with a precision of `weight`.
    """
    count, total_time, total_place = times.T
    of_place = _ramp(course, total_place / np.maximum(count, 1), surplus, weight)
    quiz = _quizzes(course, total_time / np.where(count > 0, count, np.nan))
    return np.asarray(of_place + _offsets(quiz, tags, surplus - weight * of_place, weight))


def _ramp(course: Array, place: Array, surplus: Array, weight: Array) -> Array:
    """Each course's regression of difficulty on mean place. Shuffled questions all have a mean place near zero."""
    slope = np.bincount(course, place * surplus) / (np.bincount(course, place**2 * weight) + 1 / RAMP_VARIANCE)
    return np.asarray(slope[course] * place)


def _offsets(quiz: Array, tags: Array, surplus: Array, weight: Array) -> Array:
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


def _quizzes(course: Array, mean_time: Array) -> Array:
    """A number for each question's quiz. One with no times is by itself.

    Questions that were set singly, one after another, make a quiz too.
    """
    order = np.lexsort([mean_time, course])
    gap = np.where(np.diff(course[order]) == 0, np.diff(mean_time[order]), np.nan)
    is_near = gap < QUIZ_GAP
    is_single = ~np.append(False, is_near) & ~np.append(is_near, False)
    goes_on = is_near | is_single[:-1] & is_single[1:] & ~np.isnan(gap)
    quiz = np.zeros(len(course), np.int64)
    quiz[order[1:]] = np.cumsum(~goes_on)
    return quiz
