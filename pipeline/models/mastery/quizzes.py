"""Each concept's quiz: which questions it holds, and when it is taken. It is the same for every learner."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit, ndtr, ndtri

from pipeline.kalman.jit import Array

# A quiz is cut by difficulty into this many bands, each of which stands for its questions.
BANDS = 4
# In a course that keeps setting new questions, each quiz holds this many questions' worth of those to come.
MOST_TO_COME = 3.0
ENDS = 0.05, 0.95  # of an expected score's interval, as quantiles
ASSUMED_BREAK = 86_400.0  # seconds, for a course that no fit has planned a quiz for


class QuizPlan(NamedTuple):
    """What a fit saw of learners coming back. A course or question that it lacks is left off the end."""

    usual_break: Array = np.empty(0)  # for each course, in seconds
    question_weight: Array = np.empty(0)  # for each question, in the quizzes that hold it
    # The correction of an expected score's log odds: a slope, and a shift for the concepts with these keys.
    slope: Array = np.ones(())
    shift: Array = np.empty(0)
    shifted: Array = np.empty(0, np.int64)
    to_come: Array = np.empty(0)  # for each course, how many questions' worth of each quiz is still to be set


class Correction(NamedTuple):
    """What brings a model's own chances on a quiz into line with how learners did on coming back."""

    slope: float
    shift: Array  # for each concept

    @classmethod
    def of(cls, plan: QuizPlan, concept_keys: Array) -> "Correction":
        return cls(float(plan.slope), np.append(plan.shift, 0)[pd.Index(plan.shifted).get_indexer(concept_keys)])

    def applied(self, score: Array, concept: Array) -> Array:
        return np.asarray(expit(self.slope * logit(score.clip(0, 1)) + self.shift[concept]))


NO_PLAN = QuizPlan()


def quiz_shares(measured: sparse.csr_array, weight: Array) -> sparse.csr_array:
    """(questions, concepts): each question's share of each quiz, in proportion to its weight."""
    weighted = sparse.csr_array(measured * weight[:, None].astype(float))
    weighted.eliminate_zeros()
    weighted.data /= weighted.sum(axis=0)[weighted.indices]
    return weighted


def banded(shares: sparse.coo_array, difficulty: Array, values: Array) -> tuple[Array, Array, Array]:
    """Cut each quiz by difficulty into bands of about equal share.

    Returns each entry's band; each band's share, as (concepts, BANDS); and its mean of the questions' `values`.
    """
    order = np.lexsort((difficulty[shares.row], shares.col))
    reached = pd.Series(shares.data[order]).groupby(shares.col[order]).cumsum().to_numpy()
    band = np.empty(len(order), np.int64)
    band[order] = (reached - shares.data[order] / 2) * BANDS
    members = sparse.csr_array(
        (shares.data, (shares.col * BANDS + band, shares.row)), (shares.shape[1] * BANDS, shares.shape[0])
    )
    share = members.sum(axis=1)
    means = members @ values / np.where(share > 0, share, 1)[:, None]
    return band, share.reshape(-1, BANDS), means.reshape(-1, BANDS, values.shape[1])


def interval(score: Array, spread: Array) -> tuple[Array, Array]:
    """The `ENDS` of a share right that is Φ of a normal variable with this sd, and whose mean is `score`."""
    middle = ndtri(score.clip(0, 1)) * np.sqrt(1 + spread**2)
    low, high = (ndtr(middle + ndtri(end) * spread) for end in ENDS)
    return around(score, low, high)


def around(score: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The ends of an interval, widened to hold `score`: a lopsided belief can have its mean outside its quantiles.

    The ends are rounded to a tenth of a point. In full, they would add over half to the largest table's size.
    """
    return np.minimum(low.round(3), score), np.maximum(high.round(3), score)
