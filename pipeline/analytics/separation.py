"""Whether a skill's own estimate says more about a learner than their overall ability does.

Two least-squares fits predict each skill's next-visit answers: one from overall ability and the question's
ease, and one that adds the skill's own estimate. Each is scored on learners that it was not fitted to.
Both need only sums of products, so one pass serves every fold. docs/evaluation.md has the method.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import em
from pipeline.models.mastery import next_visit
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.sparfa import SparfaTrace
from pipeline.models.vocabulary import OVERALL

SKILL = ["course_id", "concept"]
FOLDS = 20
# A larger course is measured on a sample of its learners, with about this many answers.
MOST_ANSWERS = 300_000
# `sparfa` is refitted on a sample of at most about this many answers.
MOST_REFIT_ANSWERS = 1_000_000
# An answer has `TERMS` terms: those of overall ability, then the skill's own estimate at `OWN`, then the outcome.
OWN, TERMS = 5, 7
RIDGE = 0.01
# A question's ease is drawn toward the mean by this many made-up answers.
PSEUDO_ANSWERS = 5
FEWEST_ANSWERS = 20
# A gain in squared error is the square of a typical difference in chance. This one is two points.
LEAST_GAIN = 0.02**2
# Nine chances in ten that the gain is above zero.
SURE_SDS = 1.282


def skill_separation(fitted: Fitted, total: SumOverBlocks, config: Config) -> pd.DataFrame:
    """Rows of `skill_separation`, from one pass over the blocks, or two for `sparfa`."""
    model, questions = fitted.model, fitted.model.vocabulary.questions
    question, concept = model.measured(fitted.parameters).nonzero()
    names = np.array(model.concepts(fitted.parameters), dtype=object)[concept]
    links = pd.DataFrame({"question": question, "course_id": questions.column("course_id")[question], "concept": names})
    links = links[links.concept != OVERALL].assign(skill=lambda rows: rows.groupby(SKILL).ngroup())
    skills = links.drop_duplicates("skill").sort_values("skill", ignore_index=True)[SKILL]
    if skills.empty:
        return skills.join(_separation_columns(np.zeros((0, FOLDS, TERMS, TERMS)))).assign(model_id=fitted.fit_id)

    answers = np.bincount(questions.course, questions.column("graded"), len(model.vocabulary.courses))
    sample = TrackSample(np.zeros(len(answers)), MOST_ANSWERS / np.maximum(answers, 1))
    tested = fitted
    if isinstance(model, SparfaTrace):
        # Its loadings follow the chance patterns of the learners that it has seen, which would pass for skills.
        share = np.minimum(sample.high, 1) / 2
        share *= min(MOST_REFIT_ANSWERS / float(share @ answers), 1)
        tested = _fitted_to(TrackSample(sample.low, share), fitted, total)
        sample = TrackSample(share, share + sample.high)
    moments = total(partial(_moments, tested, links.drop(columns="course_id"), sample, config))["moments"]
    courses = [
        _separation_columns(moments[rows]).set_axis(rows) for rows in skills.groupby("course_id").indices.values()
    ]
    return skills.join(pd.concat(courses)).assign(model_id=fitted.fit_id)


@dataclass(frozen=True)
class TrackSample:
    """The tracks whose draw, a number from 0 to 1 fixed by their key, is from their course's `low` up to its `high`."""

    low: Array
    high: Array

    def of(self, block: Block) -> Block:
        draw = block.key // FOLDS % 2**20 / 2**20
        tracks = np.flatnonzero((self.low[block.course] <= draw) & (draw < self.high[block.course]))
        return block.excerpt(tracks, block.offsets[tracks], block.offsets[tracks + 1])

    def gather(self, block: Block) -> Statistics:
        part = self.of(block)
        return {"blocks": [part] if len(part.key) else []}


def _fitted_to(sample: TrackSample, fitted: Fitted, total: SumOverBlocks) -> Fitted:
    """The same model, fitted afresh in this process to a sample of bounded size."""
    config = fitted.model.config.changed({"sparfa.concepts": fitted.parameters.loadings.shape[1]})
    model = type(fitted.model)(config, fitted.model.vocabulary)
    parameters = model.initial(np.random.default_rng(config.fit.seed))
    if blocks := total(sample.gather)["blocks"]:
        title = f"Fitting {model.name} to some of the learners, to test its concepts on the others"
        parameters = em.iterate(model, em.in_process(blocks), title, parameters).parameters
    alike = model.reordered(parameters, fitted.parameters)._replace(skill_concept=fitted.parameters.skill_concept)
    return replace(fitted, parameters=alike)


def _moments(fitted: Fitted, links: pd.DataFrame, sample: TrackSample, config: Config, block: Block) -> Statistics:
    """Σ terms · termsᵀ for each skill and fold."""
    questions, cells = fitted.model.vocabulary.questions, (links.skill.max() + 1) * FOLDS
    graded, right = questions.column("graded"), questions.column("right")
    block = sample.of(block)
    visits = next_visit.choose_visits(block, config, split_lone_sessions=True)
    answers = next_visit.first_answers(block, visits, links)
    answers = answers.join(next_visit.published(fitted, block, visits, answers, "expected_score")).dropna(subset="own")
    # Where all follow one path, a skill's estimate also tells which question is next. The ease takes that out.
    ease = (right + PSEUDO_ANSWERS * right.sum() / graded.sum()) / (graded + PSEUDO_ANSWERS)
    share_right = (answers.all_right + 1) / (answers.all_right + answers.all_wrong + 2)
    overall = answers.overall - 0.5
    terms = [overall**0, ease[answers.question], share_right, overall, overall**2, answers.own, answers.correct]
    cell = answers.skill.to_numpy() * FOLDS + block.key[answers.track] % FOLDS
    sums = np.array([np.bincount(cell, one * other, cells) for one in terms for other in terms], dtype=float)
    return {"moments": sums.T.reshape(-1, FOLDS, TERMS, TERMS)}


def _separation_columns(moments: Array) -> pd.DataFrame:
    """The measured columns of `skill_separation` for one course's skills, from their `_moments`."""
    answers = moments[..., 0, 0]
    count = answers.sum(axis=1)
    is_measured = (count >= FEWEST_ANSWERS) & ((answers > 0).sum(axis=1) >= FOLDS / 4)
    rows = pd.DataFrame(np.nan, range(len(count)), ["overall_error", "own_error", "gain", "gain_se"])
    if is_measured.any():
        answers, n = answers[is_measured], count[is_measured]
        without, with_own = _held_out_errors(moments[is_measured])
        gain = (without - with_own).sum(axis=1) / n
        # Folds hold different learners, so their scatter allows for one learner's answers being alike.
        folds = (answers > 0).sum(axis=1)
        scatter = ((without - with_own - gain[:, None] * answers) ** 2).sum(axis=1) * folds / (folds - 1)
        rows.loc[is_measured] = np.column_stack(
            [without.sum(axis=1) / n, with_own.sum(axis=1) / n, *_pooled(gain, scatter / n**2, n)]
        )
    told_apart = (rows.gain > LEAST_GAIN) & (rows.gain > SURE_SDS * rows.gain_se)
    return rows.assign(answers=count.round().astype(int), told_apart=told_apart)


def _held_out_errors(held: Array) -> tuple[Array, Array]:
    """Each skill's and fold's summed squared error, without the own estimate and with it.

    The own estimate has one weight for the whole course, since few skills have the answers to estimate their own.
    """
    others = held.sum(axis=1, keepdims=True) - held
    explained = np.linalg.solve(others[..., :OWN, :OWN] + RIDGE * np.eye(OWN), others[..., :OWN, OWN:])
    # What overall ability leaves of the own estimate and of the outcome, as weights on the terms.
    left = np.concatenate([-explained, np.broadcast_to(np.eye(2), (*held.shape[:2], 2, 2))], axis=2)
    fitting, scoring = (left.swapaxes(2, 3) @ moments @ left for moments in (others, held))
    weight = np.maximum(fitting[..., 0, 1].sum(axis=0), 0) / (fitting[..., 0, 0].sum(axis=0) + RIDGE)
    without = scoring[..., 1, 1]
    return without, without - 2 * weight * scoring[..., 0, 1] + weight**2 * scoring[..., 0, 0]


def _pooled(gain: Array, variance: Array, answers: Array) -> tuple[Array, Array]:
    """Each gain drawn toward the course's, as far as the skills differ by no more than chance, and its error."""
    share = answers / answers.sum()
    mean, mean_variance = share @ gain, share**2 @ variance
    between = max(share @ (gain - mean) ** 2 - share @ variance + mean_variance, 0)
    kept = between / np.maximum(between + variance, 1e-18)
    return mean + kept * (gain - mean), np.sqrt(kept * variance + (1 - kept) ** 2 * mean_variance)
