"""Plan the quizzes from how learners come back: after how long, to which questions, and how they then do."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.fitted import Fitted
from pipeline.models.mastery import next_visit
from pipeline.models.mastery.quizzes import MOST_TO_COME, QuizPlan
from pipeline.models.protocol import Statistics, SumOverBlocks

# A larger log is judged by a sample of its learners, with up to twice this many events.
SAMPLED_EVENTS = 200_000
# Visits' worth of pull toward a question opening visits in proportion to its use.
PSEUDO_VISITS = 2.0
# Prior variances, in log odds, of a course's correction and of each concept's beyond it, and of the slope.
COURSE_VARIANCE, CONCEPT_VARIANCE, SLOPE_VARIANCE = 0.4**2, 0.15**2, 0.1**2
LEAST_SLOPE = 0.5
ROUNDS = 30  # of coordinate descent, for the correction
# Returns count once this many of a course's learners have made any, or half of them.
FEWEST_RETURNERS = 5
# Until learners come back, the log cannot show what a night takes away. So the quiz is held soon after, in seconds.
UNSEEN_BREAK = 3_600.0


def with_plan(fitted: Fitted, total: SumOverBlocks) -> Fitted:
    """The fitted model with its `QuizPlan`, from one pass over the blocks."""
    model, questions = fitted.model, fitted.model.vocabulary.questions
    uses = np.maximum(model.vocabulary.course_uses, 1)
    share = np.maximum(SAMPLED_EVENTS / uses.sum(), SAMPLED_EVENTS / len(uses) / uses)
    found = total(partial(_sample, share, len(questions)))
    blocks, graded = found["blocks"], found["graded"].astype(float)
    if not blocks:
        return fitted
    block = Block.joined(blocks)
    question, concept = model.measured(fitted.parameters).nonzero()
    names = np.array(model.concepts(fitted.parameters), dtype=object)
    visits = next_visit.choose_visits(block, model.config)
    links = pd.DataFrame({"question": question, "skill": concept, "concept": names[concept]})
    answers = next_visit.first_answers(block, visits, links)
    answers = answers[_has_enough(block, answers.track.to_numpy())].reset_index(drop=True)
    # What learners did on questions that were new then says little of today's quizzes, so all of it counts the less.
    novelty = _novelty(block, visits, answers, len(uses)) * model.has_questions_to_come
    plan = QuizPlan(np.full(len(uses), UNSEEN_BREAK), question_weight=graded, to_come=MOST_TO_COME * novelty)
    if answers.empty:
        return _planned(fitted, plan)

    breaks = pd.Series(block.time[visits.start] - block.time[visits.start - 1]).where(_has_enough(block, visits.track))
    breaks = breaks.groupby(block.course[visits.track])
    usual_break = breaks.median().reindex(range(len(uses))).fillna(UNSEEN_BREAK).to_numpy()
    # A test that is sat again always opens with the same question, which says nothing of what is asked next.
    openers = answers[answers.event.isin(_first_meetings(block))].drop_duplicates("event")
    opened = np.bincount(openers.question, minlength=len(questions))
    weight = _weights(opened, graded, questions.course)
    weight += novelty[questions.course] * (graded - weight)
    plan = plan._replace(usual_break=usual_break, question_weight=weight)

    figures = next_visit.published(_planned(fitted, plan), block, visits, answers, "expected_score")
    answers = answers.assign(score=figures.own).dropna(subset="score")
    course, keys = model.concept_courses(fitted.parameters), model.concept_keys(fitted.parameters)
    slope, shift = _correction(answers, course)
    slope += np.average(novelty, weights=uses) * (1 - slope)
    return _planned(fitted, plan._replace(slope=np.array(slope), shift=shift * (1 - novelty[course]), shifted=keys))


def _sample(share: Array, questions: int, block: Block) -> Statistics:
    part, graded = block.sampled(share), block.item[(block.kind == ANSWER) & (block.sign != 0)]
    return {"blocks": [part] if len(part.key) else [], "graded": np.bincount(graded, minlength=questions)}


def _has_enough(block: Block, track: Array) -> Array:
    """For each of these returns, whether enough learners of its course came back. One alone would set the plan."""
    course, learners = block.course[track], np.bincount(block.course)
    returners = np.bincount(block.course[np.unique(track)], minlength=len(learners))
    return np.asarray((returners >= np.minimum(FEWEST_RETURNERS, learners / 2))[course])


def _planned(fitted: Fitted, plan: QuizPlan) -> Fitted:
    model = fitted.model
    return replace(fitted, model=type(model)(model.config, model.vocabulary, plan), id="")


def _first_meetings(block: Block) -> Array:
    """The events in which a learner meets a question for the first time."""
    events = np.flatnonzero(block.kind == ANSWER)
    return np.asarray(events[~_pairs(block, events).duplicated()])


def _pairs(block: Block, events: Array) -> pd.Index:
    """A number for each event's track and question."""
    return pd.Index(block.track_of(events) << 32 | block.item[events])


def _weights(opened: Array, graded: Array, course: Array) -> Array:
    """A question's use, times how much more often than usual it is the new one that opens a return to its concept."""
    usual = graded * (np.bincount(course, opened) / np.maximum(np.bincount(course, graded), 1))[course]
    return np.asarray(graded * (opened + PSEUDO_VISITS) / (usual + PSEUDO_VISITS))


def _novelty(block: Block, visits: next_visit.Visits, answers: pd.DataFrame, courses: int) -> Array:
    """For each course, the share of returns to a question that had not been set when the learner left.

    Until learners come back, the guess is the share of answers that are a learner's only try of a question.
    """
    events = np.flatnonzero(block.kind == ANSWER)
    track, question = block.track_of(events), block.item[events]
    pairs = _pairs(block, events)
    is_only, is_first = ~pairs.duplicated(keep=False), ~pairs.duplicated()
    guess = pd.Series(is_only).groupby(block.course[track]).mean().reindex(range(courses), fill_value=1).to_numpy()
    # The first to meet a question may be the teacher who tries it out.
    meetings = pd.DataFrame({"question": question, "time": block.time[events]})[is_first].sort_values("time")
    set_at = meetings.groupby("question").head(2).groupby("question").time.max()
    is_new = set_at[answers.question].to_numpy() > block.time[visits.start[answers.visit] - 1]
    new, returns = (np.bincount(block.course[answers.track], counted, courses) for counted in (is_new, None))
    return np.asarray((new + PSEUDO_VISITS * guess) / (returns + PSEUDO_VISITS))


class Term(NamedTuple):
    """One term of the correction's regression. It adds weights[group] · value to each answer's log odds."""

    group: Array  # for each answer
    value: Array  # for each answer
    weights: Array  # for each group, fitted in place
    prior_variance: float


def _correction(answers: pd.DataFrame, course: Array) -> tuple[float, Array]:
    """A logistic regression of the answers on the expected score's log odds, with a shift for each concept."""
    odds = logit(answers.score.to_numpy().clip(next_visit.LEAST_CHANCE, 1 - next_visit.LEAST_CHANCE))
    concept, ones = answers.skill.to_numpy(), np.ones_like(odds)
    extra_slope = Term(np.zeros_like(concept), odds, np.zeros(1), SLOPE_VARIANCE)
    course_shift = Term(course[concept], ones, np.zeros(course.max() + 1), COURSE_VARIANCE)
    concept_shift = Term(concept, ones, np.zeros(len(course)), CONCEPT_VARIANCE)
    corrected = odds.copy()
    for _ in range(ROUNDS):
        for term in (extra_slope, course_shift, concept_shift):
            residual, groups = answers.correct.to_numpy() - expit(corrected), len(term.weights)
            gradient = np.bincount(term.group, term.value * residual, groups) - term.weights / term.prior_variance
            # A quarter bounds the curvature, so no step overshoots.
            curvature = np.bincount(term.group, term.value**2 / 4, groups) + 1 / term.prior_variance
            step = gradient / curvature
            term.weights[:] += step
            corrected += step[term.group] * term.value
    return max(1 + extra_slope.weights[0], LEAST_SLOPE), course_shift.weights[course] + concept_shift.weights
