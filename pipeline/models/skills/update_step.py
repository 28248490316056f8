"""A step on some questions alone, for the nights between fits."""

import numpy as np
from scipy import sparse

from pipeline.kalman.jit import Array
from pipeline.models.mastery.quizzes import MOST_TO_COME
from pipeline.models.protocol import Statistics
from pipeline.models.skills import m_step, set_together
from pipeline.models.skills.parameters import (
    QUESTION_SPREAD,
    STARTING_SPREADS,
    SkillsParameters,
    as_of_the_fit,
    question_prior,
)
from pipeline.models.vocabulary import Vocabulary

# A question is thinly answered while its difficulty is less sure than this, which takes about 200 answers.
THIN_VARIANCE = 0.1**2
# It is updated once its new answers would make it a tenth surer, so its earlier learners are seldom traced again.
LEAST_GAIN, INFORMATION_AN_ANSWER = 0.1, 0.5
STEP_TOLERANCE = 0.01
# A question counts fully toward a new level with this share of the information of the best known one there.
AMPLE_SHARE = 1 / 3


def worth_updating(parameters: SkillsParameters, gained: Array, lost: Array) -> Array:
    """For each question, whether its answers have changed enough. Lost ones count however well it was known."""
    variance = parameters.question_covariance[:, 0, 0]
    changed = np.where(np.isinf(gained) | (variance > THIN_VARIANCE), gained, 0) + lost
    return np.asarray(changed * INFORMATION_AN_ANSWER * variance >= LEAST_GAIN)


def update_step(
    vocabulary: Vocabulary, sums: Statistics, old: SkillsParameters, moving: Array
) -> tuple[SkillsParameters, bool]:
    """The parameters after a step on the `moving` questions, and whether those have converged."""
    # The questions so far may be much alike, which is no promise about the next quiz.
    prior = np.maximum(question_prior(old.spreads), [STARTING_SPREADS[QUESTION_SPREAD], 0])
    centre = m_step.expected_difficulty(vocabulary, old.skill_difficulty, old.course_difficulty)
    weight, weighted = m_step.difficulty_evidence(sums, old, prior[0])
    questions = vocabulary.questions
    evidence = questions.course, questions.first_skill, sums["answer_times"], weighted - weight * centre, weight
    centre[moving] += set_together.shared_difficulty(*(column[moving] for column in evidence))
    deviation, covariance = m_step.question_step(sums, old, centre, prior)
    stepped = {
        "difficulty": centre + deviation[:, 0],
        "difficulty_se": np.sqrt(covariance[:, 0, 0]),
        "log_discrimination": deviation[:, 1],
        "question_covariance": covariance,
        "usual_log_time": m_step.usual_log_times(vocabulary, sums),
        "usual_score": m_step.usual_scores(sums),
    }
    rows = {name: getattr(old, name).copy() for name in stepped}
    for name, values in stepped.items():
        rows[name][moving] = values[moving]
    in_the_fit = np.flatnonzero(vocabulary.questions.column("graded")).max() + 1
    new = old._replace(**rows, fitted_questions=as_of_the_fit(old)[:in_the_fit])
    new = _with_new_families(vocabulary, new, moving, prior[0])
    return new, bool(np.abs(new.difficulty - old.difficulty).max() < STEP_TOLERANCE)


def _with_new_families(
    vocabulary: Vocabulary, parameters: SkillsParameters, moving: Array, spread: float
) -> SkillsParameters:
    """The parameters, with a mean difficulty for each course and skill that came after the fit.

    It follows their questions, as far as answers outweigh the prior.
    """
    questions, difficulty = vocabulary.questions, parameters.difficulty
    new_courses, new_skills = vocabulary.new_families_of(moving)
    variance = parameters.question_covariance[:, 0, 0]
    reliability = questions.column("fitted") * np.maximum(1 - variance / spread, 0)

    def weights(members: sparse.csr_array) -> sparse.csr_array:
        """(families, questions). One that only a teacher has tried counts for little beside those that a class has."""
        information = members.T * (reliability / variance)
        ample = np.maximum(AMPLE_SHARE * information.max(axis=1).toarray().reshape(-1, 1), 1e-9)
        return sparse.csr_array(sparse.csr_array(information / ample).minimum(1) * reliability)

    # A course's level is standard normal.
    weight = weights(vocabulary.question_courses)
    course = np.where(new_courses, weight @ difficulty / (weight.sum(axis=1) + spread), parameters.course_difficulty)
    # A new skill's level is its whole quiz, so it leans on the course as far as a fitted skill's quiz can.
    weight = weights(questions.tags)
    excess = weight @ (difficulty - course[questions.course]) / (weight.sum(axis=1) + MOST_TO_COME)
    skill = np.where(new_skills, course[vocabulary.skill_course] + excess, parameters.skill_difficulty)
    return parameters._replace(course_difficulty=course, skill_difficulty=skill)
