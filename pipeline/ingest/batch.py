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
from pipeline.ingest import clean
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.ingest.files import source_name

CONFLICT = "event_id already belongs to a different event"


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
class Batch:
    events: DataFrame  # new ones only, in the input columns
    rejects: DataFrame
    outcomes: Outcomes


def clean_batch(
    parsed: DataFrame,
    file_numbers: Mapping[str, int],
    stored: DataFrame | None,
    config: Config,
    caches: ExitStack,
) -> Batch:
    """Sort out what `clean.parse` gave, less the `stored` events. Results are valid until `caches` closes."""
    parsed = cached(parsed, caches)
    groups = _survey(parsed)
    best: dict[str, int] = {}
    for group in filter(_is_usable, groups):
        best[group.source] = max(best.get(group.source, 0), group.placed_by)
    needs = {
        group.source: best[group.source] for group in filter(_is_usable, groups) if group.placed_by < best[group.source]
    }
    if needs:
        parsed = clean.reject_unplaced(parsed, needs)
        groups = _survey(parsed)
    usable = list(filter(_is_usable, groups))

    unordered = {source: file_numbers[source_name(source)] for source, placed_by in best.items() if placed_by == 0}
    events = clean.as_events(parsed.where(F.col("skip").isNull() & F.col("problem").isNull()), unordered, config)
    if stored is not None:
        if usable and all(group.placed_by == 2 and not group.given_ids for group in usable):
            # A derived id includes the time, so older files can be passed over unread.
            stored = stored.where(F.col("timestamp") >= F.timestamp_micros(F.lit(min(g.earliest for g in usable))))
        stored = stored.join(small(events.select("event_id"), sum(g.rows for g in usable)), "event_id", "left_semi")
    marked = cached(clean.mark_repeats(events, stored), caches)
    repeats = marked.groupBy("source", "outcome").agg(F.count("*").alias("rows")).collect()

    outcomes = _outcomes(groups, repeats)
    conflicts = marked.where(F.col("outcome") == "conflict").select(
        "source",
        F.to_json(F.struct(*INPUT_COLUMNS)).alias("raw"),
        F.lit(CONFLICT).alias("reason"),
        "learner_id",
    )
    refused = parsed.where(F.col("problem").isNotNull()).select(
        "source", "raw", F.col("problem").alias("reason"), "learner_id"
    )
    rejects = clean.as_rejects(refused.unionByName(conflicts))
    if outcomes.rejected.total() > config.clean.max_reject_share * outcomes.read:
        raise InputError(_too_many_rejects(outcomes, rejects, config))
    return Batch(marked.where(F.col("outcome") == "kept").select(*INPUT_COLUMNS), rejects, outcomes)


def _survey(parsed: DataFrame) -> list[Row]:
    """A few rows for each file."""
    return (
        parsed.groupBy("source", "skip", "problem", clean.placed_by().alias("placed_by"))
        .agg(
            F.count("*").alias("rows"),
            F.count("event_id").alias("given_ids"),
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
            outcomes.rejected[CONFLICT] += group.rows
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
