"""Between fits, new and thinly answered questions are brought up to date, with the rest of the model held.

The quizzes stay as the fit left them. So an update changes nothing for a learner who has met none of its `items`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pipeline.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models import accounts, em
from pipeline.models.blocks import pack
from pipeline.models.fitted import TALLIES, Fitted
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.vocabulary import ITEM, Vocabulary

MOST_PASSES = 12


@dataclass(frozen=True)
class Update:
    start: Fitted  # with the new questions in its vocabulary
    covering: Fitted  # the same, with the log's other items too
    moving: Array  # for each question of `start`
    tallies: Array  # likewise, the `TALLIES` that it will then rest on
    items: pd.DataFrame  # the course, kind and id of each item whose learners are concerned

    @classmethod
    def due(cls, fitted: Fitted, counts: pd.DataFrame) -> "Update | None":
        """For a log with these item counts, unless no question has enough news."""
        model = fitted.model
        start = fitted.over(model.vocabulary.with_questions(counts))
        questions, before = start.model.vocabulary.questions, start.tallies
        totals = counts.groupby(ITEM)[TALLIES].sum()
        now = totals.reindex(pd.MultiIndex.from_frame(questions.frame[ITEM]), fill_value=0).to_numpy(np.int64)
        _, graded, right = (now - before).T
        # A regrade is news too. With fewer answers than before, what the model knows is the better.
        news = (np.abs(right) + np.abs(graded - right)) * (graded >= 0)
        is_new = np.arange(len(questions)) >= len(model.vocabulary.questions)
        moving = start.model.worth_updating(start.parameters, np.where(is_new, np.inf, news))
        if not moving.any():
            return None
        covering = start.covering(counts)
        items = covering.model.vocabulary.with_new_skills_of(np.flatnonzero(moving))
        return cls(start, covering, moving, np.where(moving[:, None], now, before), items[ITEM].drop_duplicates())

    @property
    def vocabulary(self) -> Vocabulary:
        return self.covering.model.vocabulary

    def made(self, total: SumOverBlocks) -> Fitted:
        """`total` sums over the learners who met the `items`, packed with this `vocabulary`."""
        model, parameters = self.covering.model, self.covering.parameters
        total = accounts.capped(total, total(accounts.survey)["tracks"])
        moving = np.flatnonzero(self.moving)
        for _ in range(MOST_PASSES):
            statistics = total(partial(model.e_step, parameters=parameters))
            parameters, has_settled = model.update_step(statistics, parameters, moving)
            if has_settled:
                break
        own = self.start.parameters
        rows = {name: getattr(parameters, name)[: len(getattr(own, name))] for name in _per_item(self.start)}
        return self.start.updated(parameters._replace(**rows), self.tallies)


def updated_in_process(fitted: Fitted, events: pd.DataFrame, counts: pd.DataFrame) -> Fitted:
    """`events` are in order, and `counts` are their items'."""
    if not (update := Update.due(fitted, counts)):
        return fitted
    concerned = pd.MultiIndex.from_frame(events.merge(update.items)[TRACK])
    theirs = events[pd.MultiIndex.from_frame(events[TRACK]).isin(concerned)]
    return update.made(em.in_process([pack(theirs, update.vocabulary)]))


def _per_item(fitted: Fitted) -> list[str]:
    return [name for names in fitted.model.rows_of.values() for name in names]
