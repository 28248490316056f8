"""An evaluation's comparison of a roster's groups. Groups join the rows only while a task adds them up."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import pandas as pd
import pyarrow as pa

from pipeline.analytics.fairness import compare
from pipeline.analytics.groups import SumOverParts, Sums
from pipeline.analytics.matching import first_tries
from pipeline.core import arrays
from pipeline.core.events import EVENTS, TRACK
from pipeline.engines.base import Partitions
from pipeline.report.roster import Grouping
from pipeline.workflows.evaluate.splits import Events

Comparison = Callable[[Partitions[pa.Table]], dict[str, Any]]
NO_PREDICTIONS = pa.schema({"learner_id": pa.string(), "correct": pa.int32(), "p_correct": pa.float64()}).empty_table()


def comparison(events: Events, test: Events | None, grouping: Grouping, caches: ExitStack) -> Comparison:
    """A function that compares the groups on the scored answers.

    The roster is checked now, so that a wrong one does not cost a fit.
    """
    tries = events.map(_first_tries).kept(caches)
    if test is not None:
        # A learner who is in both logs must not count as two.
        known = _learners(tries)
        tries = tries.union(test.map(_first_tries).map(lambda rows: rows[~rows.learner_id.isin(known)])).kept(caches)
    learners = _learners(tries)
    groups = grouping.among(learners, "the logs")

    def compared(scored: Partitions[pa.Table]) -> dict[str, Any]:
        predictions = _total(scored.map(_predictions), _predictions(NO_PREDICTIONS))
        return {"compare_by": grouping.column} | compare(_over_tries(tries), predictions, groups, len(learners))

    return compared


def _first_tries(events: pa.Table) -> pd.DataFrame:
    return first_tries(arrays.decoded(events.select([*TRACK, "item_id", "kind", "correct", "position"])).to_pandas())


def _predictions(scored: pa.Table) -> pd.DataFrame:
    return scored.select(NO_PREDICTIONS.column_names).to_pandas()


def _learners(tries: Partitions[pd.DataFrame]) -> pd.Index:
    sums = _over_tries(tries)(lambda rows: {"all": Sums.of(rows[["learner_id", "correct"]], ["learner_id"])})
    return sums["all"].rows.index


def _over_tries(tries: Partitions[pd.DataFrame]) -> SumOverParts:
    return _total(tries, _first_tries(EVENTS.empty_table()))


def _total(parts: Partitions[pd.DataFrame], nothing: pd.DataFrame) -> SumOverParts:
    return lambda function: parts.sum(function, function(nothing))
