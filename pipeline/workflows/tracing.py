"""The trace step: from a draft's events and model to the model's tables."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.frames import small
from pipeline.ingest.catalog import with_wording
from pipeline.models.blocks import TRACK
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import item_rows
from pipeline.progress import log
from pipeline.spark.blocks import block_count
from pipeline.spark.tracing import traced
from pipeline.warehouse.draft import Draft
from pipeline.warehouse.tables import TABLES

TRACED_TABLES = {
    name: TABLES[name].schema for name in ["predictions", "learner_state", "trajectories", "filter_states"]
}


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
    if full:
        events, size, tracks, replayed = draft.read("events"), draft.count("events"), None, None
        draft.files |= {table: [] for table in TRACED_TABLES}
    else:
        events, size, tracks, replayed = _untraced(draft, draft.read("events", recent))

    log.info("Tracing %s events", f"{size:,}")
    with traced(events, fitted, block_count(events, size, config.fit.block_events), TRACED_TABLES) as tables:
        for name, rows in tables.items():
            # A row for each event or session is only added to; a learner's latest state is replaced.
            scope = replayed if name in ("predictions", "trajectories") else tracks
            if scope is None:
                draft.append(name, rows)
            else:
                draft.replace(name, rows, scope)
    describe_items(draft, fitted)
    answers, learners = int(counts.uses[counts.kind == "answer"].sum()), draft.count("track_ends")
    draft.expected_rows |= {
        "predictions": (answers, answers),
        "learner_state": (learners, None),
        "trajectories": (min(answers, 1) if full else 0, None),
    }
    draft.traced_run = draft.number


def _untraced(draft: Draft, recent: DataFrame) -> tuple[DataFrame, int, DataFrame, DataFrame | None]:
    """The events still to trace and their number; their tracks; and those tracks whose history has changed."""
    ends = draft.read("track_ends").select(*TRACK, F.col("position").alias("last"))
    states = draft.read("filter_states").select(*TRACK, F.col("position").alias("traced"), "state")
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
    resumed = pending.select(*TRACK, (F.col("traced") + 1).alias("position"), "state")
    events = events.where(F.col("position") > F.col("traced")).join(resumed, [*TRACK, "position"], "left")
    replayed = small(pending.where("is_replayed").select(*TRACK), replays) if replays else None
    return events, size or 0, small(pending.select(*TRACK), tracks), replayed


def describe_items(draft: Draft, fitted: Fitted) -> None:
    counts = draft.frame("item_counts")
    for (table, rows), kind in zip(item_rows(fitted, counts).items(), ["answer", "resource"], strict=True):
        draft.put(table, with_wording(rows, draft.frame("catalog")))
        items = len(counts[counts.kind == kind].drop_duplicates(["course_id", "item_id"]))
        draft.expected_rows[table] = (items, items)
