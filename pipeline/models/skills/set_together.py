"""Questions that were set together, as one quiz, may all be hard or easy together.

Were their priors independent, a fit would find it cheaper to put one odd quiz down to a change in the whole class.
"""

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block

# The prior variance of what a large quiz's difficulties share.
QUIZ_VARIANCE = 0.5**2
# A course's next question belongs to another quiz if it is answered this much later, on average.
QUIZ_GAP = 12 * 3_600


def answer_times(block: Block, questions: int) -> Array:
    """(questions, 2): how many graded answers have a time, and the sum of those times."""
    is_timed = (block.kind == ANSWER) & (block.sign != 0) & ~np.isnan(block.time)
    item = block.item[is_timed]
    return np.column_stack([np.bincount(item, weights, questions) for weights in (None, block.time[is_timed])])


def shared_difficulty(course: Array, times: Array, surplus: Array, weight: Array) -> Array:
    """For each question, the difficulty that it shares with the rest of its quiz.

    The answers put a question `surplus / weight` above its centre, with a precision of `weight`.
    """
    quiz = _quizzes(course, times)
    # A question by itself has only its own prior.
    variance = QUIZ_VARIANCE * (1 - 1 / np.bincount(quiz))
    return np.asarray((variance * np.bincount(quiz, surplus) / (variance * np.bincount(quiz, weight) + 1))[quiz])


def _quizzes(course: Array, times: Array) -> Array:
    """A number for each question's quiz. One with no times is by itself."""
    count, total = times.T
    mean = total / np.where(count > 0, count, np.nan)
    order = np.lexsort([mean, course])
    goes_on = (np.diff(mean[order]) < QUIZ_GAP) & (np.diff(course[order]) == 0)
    quiz = np.zeros(len(course), np.int64)
    quiz[order[1:]] = np.cumsum(~goes_on)
    return quiz
