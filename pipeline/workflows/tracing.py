"""The trace step: from a draft's events and model to the model's tables."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.analytics.fluency import Timing
from pipeline.analytics.tracks import STATES, track_rows
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.frames import small
from pipeline.models.blocks import TRACK
from pipeline.progress import log
from pipeline.spark.blocks import block_count, by_block
from pipeline.spark.fitting import blocks_of
from pipeline.warehouse.draft import Draft
from pipeline.workflows import items, recommending

# A row for each event or session is only added to; a learner's latest state is replaced.
HISTORIES, LATEST = ["predictions", "trajectories", "fluency"], ["learner_state", "filter_states"]


def trace(draft: Draft, config: Config, *, full: bool = False) -> None:
    """Bring the learners' tables up to date: from stored states, or from the start if `full` or the model is new."""
    if draft.model is None:
        raise InputError(f"{draft.warehouse.name} has no model yet. Run `learntrace fit` first.")
    full = full or not draft.traced_run
    recent = [file for file in draft.files["events"] if file.run > draft.traced_run]
    # Removing events writes no new ones, but it does void their tracks' states.
    is_voided = any(file.run > draft.traced_run for file in draft.files["filter_states"])
    if not (full or recent or is_voided):
        return
    counts = draft.frame("item_counts")
    fitted = draft.model.covering(counts)
    if _lacks_measures(draft, draft.read("events", recent)):
        with blocks_of(draft.read("events"), fitted.model.vocabulary, draft.count("events"), config) as total:
            items.measure(draft, fitted, total, config)
        full = True
    if full:
        events, size, tracks, replayed = draft.read("events"), draft.count("events"), None, None
        draft.files |= {table: [] for table in HISTORIES + LATEST}
    else:
        events, size, tracks, replayed = _untraced(draft, draft.read("events", recent))

    log.info("Tracing %s events", f"{size:,}")
    times = draft.frame("question_times")
    function = partial(track_rows, fitted, Timing.from_table(config, fitted.model.vocabulary, times))
    columns = [name for name in ("event_id", "session_id", *STATES) if name in events.columns]
    buckets = by_block(events, block_count(events, size, config.fit.block_events), *columns)
    histories = [name for name in HISTORIES if name != "fluency" or times.answers.any()]
    draft.tabulate(buckets, function, dict.fromkeys(histories, replayed) | dict.fromkeys(LATEST, tracks))
    items.describe(draft, fitted)
    recommending.recommend(draft, fitted, config)
    answers, learners = int(counts.uses[counts.kind == "answer"].sum()), draft.count("track_ends")
    draft.expected_rows |= {
        "predictions": (answers, answers),
        "learner_state": (learners, None),
        "trajectories": (min(answers, 1) if full else 0, None),
    }
    draft.traced_run = draft.number


def _lacks_measures(draft: Draft, recent: DataFrame) -> bool:
    """Whether the model was fitted by a release without them, or before the log had durations."""
    times = draft.frame("question_times")
    return times.empty or not (times.answers.any() or recent.where("kind = 'answer' AND duration > 0").isEmpty())


def _untraced(draft: Draft, recent: DataFrame) -> tuple[DataFrame, int, DataFrame, DataFrame | None]:
    """The events still to trace and their number; their tracks; and those tracks whose history has changed."""
    ends = draft.read("track_ends").select(*TRACK, F.col("position").alias("last"))
    states = draft.read("filter_states").select(*TRACK, F.col("position").alias("traced"), *STATES)
    pending = ends.join(states, TRACK, "full").withColumns(
        {"is_replayed": F.col("traced").eqNullSafe(0), "traced": F.coalesce("traced", F.lit(0))}
    )
    pending = draft.keep(pending.where(F.col("is_replayed") | (F.col("traced") < F.col("last"))))
    tracks, replays, size = pending.agg(
        F.count("*"), F.count_if("is_replayed"), F.sum(F.col("last") - F.col("traced"))
    ).collect()[0]

    events = (draft.read("events") if replays else recent).join(
        small(pending.select(*TRACK, "traced"), tracks), TRACK, "inner"
    )
    resumed = pending.select(*TRACK, (F.col("traced") + 1).alias("position"), *STATES)
    events = events.where(F.col("position") > F.col("traced")).join(resumed, [*TRACK, "position"], "left")
    replayed = small(pending.where("is_replayed").select(*TRACK), replays) if replays else None
    return events, size or 0, small(pending.select(*TRACK), tracks), replayed
