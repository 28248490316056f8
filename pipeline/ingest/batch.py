"""One batch of log files, read and cleaned, with every row accounted for."""

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.frames import cached, small
from pipeline.ingest import clean, merging
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.ingest.parsing import UNKNOWN_MAXIMUM
from pipeline.models.blocks import TRACK

RUNAWAY = "the learner would pass limits.learner_events"


@dataclass
class Outcomes:
    """read = kept + duplicates + skipped + rejected."""

    read: int = 0
    kept: int = 0
    duplicates: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    durations_cleared: int = 0


@dataclass(frozen=True)
class History:
    """What a warehouse already has. Any part may be missing."""

    events: DataFrame | None = None
    size: int = 0
    track_ends: DataFrame | None = None
    voided: DataFrame | None = None


@dataclass(frozen=True)
class Batch:
    events: DataFrame  # new ones only, in the input columns
    rejects: DataFrame
    voided: DataFrame | None  # the ids of events that it retracts
    outcomes: Outcomes


def clean_batch(
    parsed: DataFrame, file_numbers: Mapping[str, int], history: History, config: Config, caches: ExitStack
) -> Batch:
    """Sort out what `parsing.parse` gave, less what is in the history. Results are valid until `caches` closes."""
    parsed = cached(parsed, caches)
    groups = _survey(parsed)
    if unsettled := [group.source for group in groups if group.problem == UNKNOWN_MAXIMUM]:
        raise InputError(f"{unsettled[0]}: {UNKNOWN_MAXIMUM}.")
    best: dict[str, int] = {}
    for group in filter(_is_usable, groups):
        best[group.source] = max(best.get(group.source, 0), group.placed_by)
    needs = {
        group.source: best[group.source] for group in filter(_is_usable, groups) if group.placed_by < best[group.source]
    }

    voided = (
        parsed.select(F.col("voids").alias("event_id")).dropna().distinct()
        if any(group.voids for group in groups)
        else None
    )
    ruled = clean.reject_unplaced(parsed, needs)
    for retracted in filter(None, [voided, history.voided]):
        ruled = merging.without_voided(ruled, retracted)
    if any(group.player_events for group in groups):
        ruled = merging.one_use_a_burst(ruled, history.events, config)
    if ruled is not parsed:
        parsed = cached(ruled, caches)
        groups = _survey(parsed)

    unordered = {source: file_numbers[source] for source, placed_by in best.items() if placed_by == 0}
    events = clean.as_events(parsed.where(clean.USABLE), unordered, config)
    marked = _marked(events, list(filter(_is_usable, groups)), history, config, caches)
    outcomes = _outcomes(groups, marked.groupBy("outcome").agg(F.count("*").alias("rows")).collect())

    refused = parsed.where(F.col("problem").isNotNull()).select(
        "source", "raw", F.col("problem").alias("reason"), "learner_id"
    )
    if {clean.CONFLICT, RUNAWAY} & set(outcomes.rejected):
        turned_away = marked.where(F.col("outcome").isin(clean.CONFLICT, RUNAWAY))
        refused = refused.union(
            turned_away.select("source", F.to_json(F.struct(*INPUT_COLUMNS)), "outcome", "learner_id")
        )
    rejects = clean.as_rejects(refused)
    # One runaway account can outnumber everyone else, and must not sink their night.
    runaway = outcomes.rejected[RUNAWAY]
    if outcomes.rejected.total() - runaway > config.clean.max_reject_share * (outcomes.read - runaway):
        raise InputError(_too_many_rejects(outcomes, rejects, config))
    return Batch(marked.where(F.col("outcome") == "kept").select(*INPUT_COLUMNS), rejects, voided, outcomes)


def _marked(events: DataFrame, usable: list[Row], history: History, config: Config, caches: ExitStack) -> DataFrame:
    """With an `outcome`: kept, duplicate, or a reason to reject."""
    stored, size = history.events, sum(group.rows for group in usable)
    if stored is not None:
        if usable and all(group.placed_by == 2 and not group.given_ids for group in usable):
            # A derived id includes the time, so older files can be passed over unread.
            stored = stored.where(F.col("timestamp") >= F.timestamp_micros(F.lit(min(g.earliest for g in usable))))
        stored = stored.join(small(events.select("event_id"), size), "event_id", "left_semi")
    marked = cached(clean.mark_repeats(events, stored), caches)
    if size + history.size <= config.limits.learner_events:
        return marked

    is_kept = F.col("outcome") == "kept"
    lengths = marked.where(is_kept).groupBy(TRACK).agg(F.count("*").alias("position"))
    if history.track_ends is not None:
        lengths = (
            lengths.union(history.track_ends.select(*TRACK, "position"))
            .groupBy(TRACK)
            .agg(F.sum("position").alias("position"))
        )
    runaways = cached(lengths.where(F.col("position") > config.limits.learner_events), caches)
    if runaways.isEmpty():
        return marked
    outcome = F.when(is_kept & F.col("position").isNotNull(), RUNAWAY).otherwise(F.col("outcome"))
    return marked.join(F.broadcast(runaways), TRACK, "left").withColumn("outcome", outcome)


def _survey(parsed: DataFrame) -> list[Row]:
    """A few rows for each file."""
    return (
        parsed.groupBy("source", "skip", "problem", clean.placed_by().alias("placed_by"))
        .agg(
            F.count("*").alias("rows"),
            F.count("event_id").alias("given_ids"),
            F.count("voids").alias("voids"),
            F.count_if("is_player").alias("player_events"),
            F.count_if("duration_cleared").alias("durations_cleared"),
            F.min(F.unix_micros("timestamp")).alias("earliest"),
        )
        .collect()
    )


def _is_usable(group: Row) -> bool:
    return group.skip is None and group.problem is None


def _outcomes(groups: list[Row], repeats: list[Row]) -> Outcomes:
    outcomes = Outcomes()
    for group in groups:
        outcomes.read += group.rows
        if group.skip:
            outcomes.skipped[group.skip] += group.rows
        elif group.problem:
            outcomes.rejected[group.problem] += group.rows
        else:
            outcomes.durations_cleared += group.durations_cleared
    for group in repeats:
        if group.outcome == "kept":
            outcomes.kept += group.rows
        elif group.outcome == "duplicate":
            outcomes.duplicates += group.rows
        else:
            outcomes.rejected[group.outcome] += group.rows
    return outcomes


def _too_many_rejects(outcomes: Outcomes, rejects: DataFrame, config: Config) -> str:
    reason, count = outcomes.rejected.most_common(1)[0]
    example = rejects.where(F.col("reason") == reason).select("source", F.left("raw", F.lit(200))).head()
    assert example is not None
    return (
        f"{outcomes.rejected.total():,} of {outcomes.read:,} rows were rejected, which is above "
        f"clean.max_reject_share ({config.clean.max_reject_share:g}), so nothing was published. "
        f"The commonest reason ({count:,} rows): {reason}, as in {example[0]}: {example[1]!r}. "
        "Mend the logs or the input settings, or raise that limit."
    )
