"""Between fits, new and thinly answered questions are brought up to date, with the rest of the model held.

The quizzes stay as the fit left them. So an update changes nothing for a learner who has met none of its `items`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pipeline.core.events import TRACK
from pipeline.core.progress import log
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, pack
from pipeline.models.fitted import TALLIES, Fitted
from pipeline.models.fitting import accounts, changes, em
from pipeline.models.protocol import SumOverBlocks, padded
from pipeline.models.vocabulary import ITEM, Vocabulary

# An ordinary quiz takes about 10 passes, and a long, hard exam up to 60.
MOST_PASSES = 100
# A whole log may have lost some of the fit's answers, to erasures and backfills, but it has this share of them.
WHOLE_SHARE = 0.9


@dataclass(frozen=True)
class Update:
    start: Fitted  # with the new questions in its vocabulary
    covering: Fitted  # the same, with the log's other items too
    moving: Array  # for each question of `start`, whether this update estimates it
    tallies: Array  # for each question of `start`, the `TALLIES` that it will then rest on
    items: pd.DataFrame  # the course, kind and id of each item whose learners must be traced again

    @classmethod
    def due(cls, fitted: Fitted, counts: pd.DataFrame, *, is_whole: bool = True) -> "Update | None":
        """The update that a log with these item counts calls for, or None if no question's answers changed enough.

        An answer that a whole log lacks has been withdrawn or regraded.
        """
        start = fitted.over(fitted.model.vocabulary.with_questions(counts))
        questions, before = start.model.vocabulary.questions, start.tallies
        totals = counts.groupby(ITEM)[TALLIES].sum()
        now = totals.reindex(pd.MultiIndex.from_frame(questions.frame[ITEM]), fill_value=0).to_numpy(np.int64)
        _, graded, right = (now - before).T
        rises = np.stack([right, graded - right])
        gained, lost = rises.clip(min=0).sum(axis=0), -rises.clip(max=0).sum(axis=0)
        is_new = questions.frame.skills != fitted.model.vocabulary.questions.frame.skills.reindex(questions.frame.index)
        moving = start.model.worth_updating(start.parameters, np.where(is_new, np.inf, gained), lost)
        moving &= is_whole | (graded >= 0) | is_new.to_numpy()
        # A question with no answers left returns to its prior, but only beside one that has learners to sum over.
        if not now[moving, 1].any():
            return None
        start = _without_trial_quizzes(start, np.flatnonzero(moving))
        covering = start.covering(counts)
        items = covering.model.vocabulary.with_new_families_of(np.flatnonzero(moving))
        return cls(start, covering, moving, np.where(moving[:, None], now, before), items[ITEM].drop_duplicates())

    def is_moving(self, answers: pd.DataFrame) -> Array:
        """For each of these events, whether this update estimates its question."""
        return np.isin(self.vocabulary.locate(answers), np.flatnonzero(self.moving))

    @property
    def vocabulary(self) -> Vocabulary:
        return self.covering.model.vocabulary

    def made(self, total: SumOverBlocks) -> Fitted:
        """Run the update, and return the new model.

        `total` sums over the learners who met the `items`, packed with this `vocabulary`.
        """
        model, parameters = self.covering.model, self.covering.parameters
        uses = {**accounts.uses_of(self.vocabulary), ANSWER: padded(self.tallies, self.covering.tallies)[:, 0]}
        limits = accounts.AccountLimits.of(uses, total(partial(accounts.track_totals, uses))["tracks"])
        if len(limits.excess):
            log.info("Events that wait until other learners have done as much: %d", limits.excess.sum())
        total = changes.skipping_outdated(self.start.changes, limits.capped(total))
        moving = np.flatnonzero(self.moving)
        for _ in range(MOST_PASSES):
            statistics = total(partial(model.e_step, parameters=parameters))
            parameters, has_converged = model.update_step(statistics, parameters, moving)
            if has_converged:
                break
        else:
            log.warning("The update of new questions did not converge, so their learners' scores may be off. Refit.")
        # The items that only `covering` has are not kept.
        names = (name for names in model.rows_of.values() for name in names)
        rows = {name: getattr(parameters, name)[: len(getattr(self.start.parameters, name))] for name in names}
        return self.start.updated(parameters._replace(**rows), self.tallies)


def _without_trial_quizzes(fitted: Fitted, moving: Array) -> Fitted:
    """The model with no quiz weight on the questions of the new courses and skills that are `moving`.

    What a teacher tried out there is no guide to their quizzes, which then rest on their mean difficulty alone.
    """
    model, vocabulary = fitted.model, fitted.model.vocabulary
    courses, skills = vocabulary.new_families_of(moving)
    is_new = courses[vocabulary.questions.course] | (vocabulary.questions.tags @ skills > 0)
    is_tried = is_new & (model.question_weight > 0)
    if not is_tried.any():
        return fitted
    plan = model.plan._replace(question_weight=model.question_weight * ~is_tried)
    return replace(fitted, model=type(model)(model.config, vocabulary, plan))


def holds_the_fit(fitted: Fitted, counts: pd.DataFrame) -> bool:
    """Whether a log with these item counts can be the one that was fitted, carried on."""
    then = fitted.model.vocabulary.questions.frame.set_index(ITEM).graded
    now = counts.groupby(ITEM).graded.sum().reindex(then.index, fill_value=0)
    return bool(np.minimum(now, then).sum() >= WHOLE_SHARE * then.sum())


def updated_in_process(fitted: Fitted, events: pd.DataFrame, counts: pd.DataFrame, *, is_whole: bool) -> Fitted:
    """The model after any update that is due. `events` are in order, and `counts` are their items'."""
    if not (update := Update.due(fitted, counts, is_whole=is_whole)):
        return fitted
    concerned = pd.MultiIndex.from_frame(events.merge(update.items)[TRACK])
    theirs = events[pd.MultiIndex.from_frame(events[TRACK]).isin(concerned)]
    return update.made(em.in_process([pack(theirs, update.vocabulary)]))
