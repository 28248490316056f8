"""From a draft's events and model to the tables about learners: engagement, knowledge and next steps."""

import math
from contextlib import ExitStack
from functools import partial

import pyarrow.compute as pc

from pipeline.analytics.fluency import Timing
from pipeline.analytics.questions import UNFIT_TO_ASK
from pipeline.analytics.recommendations import Recommender
from pipeline.buckets import engagement, recommend, states, tracing
from pipeline.config import Config
from pipeline.core import progress
from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Statistics
from pipeline.warehouse.tables import TABLES, Filled, filled_by
from pipeline.workflows.steps import items
from pipeline.workflows.steps.draft import Draft
from pipeline.workflows.steps.fitting import blocks_of
from pipeline.workflows.steps.passes import laid_out, over_buckets


@progress.step("engagement")
def engage(draft: Draft, config: Config, *, full: bool = False) -> Draft:
    """Count engagement for the events that an `ingest` alone has brought, or for all of them if `full`."""
    draft = draft.emptied(*filled_by(Filled.ENGAGEMENT)) if full else draft
    if not draft.count("events") or (draft.count("episodes") and not draft.count("engagement_due")):
        return draft
    return over_buckets(draft, [partial(engagement.update, config)], config)[0]


@progress.step("trace")
def trace(draft: Draft, config: Config, *, full: bool = False, after_erasing: bool = False) -> Draft:
    """Bring the learners' tables up to date: from stored states, or from the start if `full` or the model is new.

    An erasure may leave no one to trace, and yet move the latest answer, which everyone's recommendations count from.
    """
    if draft.model is None:
        raise InputError(f"{draft.warehouse.name} has no model yet. Run `learntrace fit` first.")
    full = full or not draft.run["traced_run"] or _lacks_added_columns(draft)
    if not (full or after_erasing) and is_traced(draft):
        return draft
    counts = draft.frame("item_counts")
    fitted = draft.model.covering(counts)
    if not draft.count("question_times"):  # The model was fitted by a release without them.
        draft = _measure_items(draft, fitted, config)
    draft, traced = _trace_buckets(draft, fitted, config, full=full)
    if traced["durations"] and not draft.frame("question_times").answers.any():  # It was fitted without durations.
        draft, again = _trace_buckets(_measure_items(draft, fitted, config), fitted, config, full=True)
        traced |= {"events": again["events"]}
    log.info("Traced %s events", f"{traced['events']:,}")
    if not full:
        draft = draft.with_calibration(*traced["calibration"])

    draft = items.describe(draft, fitted)
    draft = _recommend(draft, fitted, max(traced["last_answers"], default=math.nan), config)
    answers = int(counts.uses[counts.kind == "answer"].sum())
    return draft.recording(traced_run=draft.number).expecting(
        predictions=(answers, answers),
        learner_state=(draft.count("track_ends"), None),
        trajectories=(min(answers, 1) if full else 0, None),
    )


def is_traced(draft: Draft) -> bool:
    """Whether no event has changed since the last trace.

    Adding events writes to `track_ends`, and removing them to `filter_states`, so those tables' files tell.
    """
    return all(file.run <= draft.run["traced_run"] for file in draft.files["track_ends"] + draft.files["filter_states"])


def _lacks_added_columns(draft: Draft) -> bool:
    """Whether an earlier release traced the rows, without a later column. It traced all or none, so one file tells."""
    return any(
        draft.warehouse.dataset(name, draft.files[name][:1]).count_rows(pc.field(column).is_null())
        for name, table in TABLES.items()
        for column in table.retrace_if_null
    )


def _measure_items(draft: Draft, fitted: Fitted, config: Config) -> Draft:
    draft, layout = laid_out(draft, config)
    with ExitStack() as caches:
        return items.measure(draft, fitted, blocks_of(draft, layout, fitted.model.vocabulary, config, caches), config)


def _trace_buckets(draft: Draft, fitted: Fitted, config: Config, *, full: bool) -> tuple[Draft, Statistics]:
    log.info("Tracing %s", "every learner" if full else "the learners with new events")
    timing = Timing.from_table(config, fitted.model.vocabulary, draft.frame("question_times"))
    step = partial(tracing.trace, fitted, timing, 0 if full else draft.run["traced_run"], config)
    if full:
        draft = draft.emptied(*filled_by(Filled.TRACE_HISTORY), *filled_by(Filled.TRACE_LATEST), states.TABLE)
    return over_buckets(draft, [step], config)


@progress.step("recommend")
def _recommend(draft: Draft, fitted: Fitted, now: float, config: Config) -> Draft:
    """Make `recommendations` anew as of the warehouse's latest answer, for everyone, since time passes for all."""
    draft = draft.emptied("recommendations")
    if not config.recommendations.skills:
        return draft
    flags = draft.frame("content_flags")
    faulty = flags.loc[flags.flag.isin(UNFIT_TO_ASK), ["course_id", "item_id"]]
    separation, counts = draft.frame("skill_separation"), draft.frame("item_counts")
    recommender = Recommender(fitted, config.recommendations, now, faulty, separation, counts)
    return over_buckets(draft, [partial(recommend.recommend, recommender)], config)[0]
