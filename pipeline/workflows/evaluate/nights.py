"""The `nights` protocol: a log's last days are replayed, and each is predicted by the model of the night before."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import date
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import frames, row_filters
from pipeline.buckets.concerned import has_met
from pipeline.buckets.discrepancies import local_days
from pipeline.config import Config
from pipeline.core.arrays import only, with_columns
from pipeline.core.events import TRACK
from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.evaluation import ties
from pipeline.evaluation.elo import Elo
from pipeline.models.blocks import ANSWER, pack
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import em
from pipeline.models.fitting.topics import with_topics
from pipeline.models.fitting.updates import Update
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.vocabulary import Vocabulary
from pipeline.workflows.evaluate.splits import Events, item_counts
from pipeline.workflows.steps.passes import over_blocks

DAY = pc.field("day")


def replayed(
    events: Events, catalog: pd.DataFrame, config: Config, caches: ExitStack
) -> Iterator[tuple[Events, Callable[[pd.DataFrame], pd.DataFrame]]]:
    """For each day: its learners' events so far, with its results as `truth`, and what predicts them."""
    zone, every_days = config.input.time_zone, config.refit.every_days
    events = events.map(lambda rows: with_columns(rows, day=local_days(rows["timestamp"], zone))).kept(caches)
    counts, days = item_counts(events), _last_days(events, config.evaluate.nights)
    # As unseen items, Elo's questions have the tags that each event came with, and none from later.
    elo = Elo.unrated(Vocabulary().for_tracing(counts))
    fitted, fitted_on = None, days[0]
    for day in days:
        log.info("The night before %s", day)
        known = events.map(partial(pa.Table.filter, mask=day > DAY))
        seen = item_counts(known)
        with ExitStack() as night:
            total = partial(_over, known, int(seen.uses.sum()), config, night)
            elo = elo.after_a_night(total(elo.vocabulary))
            if not fitted or (every_days is not None and (day - fitted_on).days >= every_days):
                tagged = with_topics(seen, catalog, config, fitted.model.vocabulary if fitted else None)
                model, previous = em.prepare(config, tagged, fitted)
                fitted, fitted_on = em.fit(model, total(model.vocabulary), previous), day
            elif every_days is not None and (update := Update.due(fitted, seen)):
                met = has_met(update.items)
                concerned = known.map(partial(_of_tracks_with, met))
                fitted = update.made(_over(concerned, int(seen.uses.sum()), config, night, update.vocabulary))
        yield events.map(partial(_up_to, day)), partial(_predicted, fitted.covering(counts), elo, config)


def _last_days(events: Events, most: int) -> list[date]:
    """The last `most` days that have a graded answer, within the log's second half."""

    def count(rows: pa.Table) -> dict[str, Counter[date | None]]:
        days = pc.value_counts(rows["day"].filter(rows["correct"].is_valid())).to_pylist()
        return {
            "answers": Counter({one["values"]: one["counts"] for one in days}),
            "untimed": Counter({None: rows["day"].null_count}),
        }

    found = events.sum(count, {"answers": Counter(), "untimed": Counter()})
    if untimed := found["untimed"].total():
        raise InputError(f"The nights protocol needs times, and {untimed:,} events have none. Use another --protocol.")
    answers = pd.Series(found["answers"], dtype="int64").sort_index()
    days = list(answers.index[answers.cumsum() > answers.sum() / 2])
    if not (days := [day for day in days[-most:] if day != answers.index[0]]):
        raise InputError("The nights protocol needs graded answers on two days or more. Use another --protocol.")
    return days


def _over(events: Events, size: int, config: Config, caches: ExitStack, vocabulary: Vocabulary) -> SumOverBlocks:
    return over_blocks(
        events.flat_map(partial(frames.packed, vocabulary, config.fit.block_events)), size, config, caches
    )


def _of_tracks_with(row_filter: row_filters.RowFilter, rows: pa.Table) -> pa.Table:
    return rows.filter(row_filters.like(rows.filter(row_filter).select(TRACK)))


def _up_to(day: date, rows: pa.Table) -> pa.Table:
    rows = _of_tracks_with(day == DAY, rows.filter(day >= DAY))
    return with_columns(rows, truth=only(rows["correct"], pc.equal(rows["day"], day)))


def _predicted(fitted: Fitted, elo: Elo, config: Config, events: pd.DataFrame) -> pd.DataFrame:
    hide_ties, block = config.evaluate.hide_ties, pack(events, elo.vocabulary)
    rival = pd.Series(elo.chances(block, hide_ties=hide_ties), events.row)[block.kind == ANSWER]
    answers = ties.predicted(fitted, events, hide_ties=hide_ties)
    return answers.assign(baseline=answers.row.map(rival))
