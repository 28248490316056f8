"""Warnings that logs may have been misread. `inspect` and a run give the same ones."""

from collections.abc import Collection

import pandas as pd

from pipeline.cleaning.ordering import Ordering
from pipeline.cleaning.outcomes import Outcomes
from pipeline.config import Config
from pipeline.ingest.readers.documents import TOTAL
from pipeline.ingest.reading import Reading, some_of
from pipeline.paths import shown

# Platforms write a few impossible durations. More than this share suggests a wrong unit or spelling.
MOST_CLEARED_SHARE = 0.1


def of_cleaning(
    reading: Reading, outcomes: Outcomes, ordering: Ordering, item_ids: Collection[str], config: Config
) -> list[str]:
    """What only shows once the rows are cleaned. `item_ids` are those of all events."""
    found = []
    barren = [
        source.name
        for source in reading.sources
        if source.name not in ordering.by_source and source.file.kind == "file"
    ]
    if not outcomes.answers and (outcomes.read or barren) and not any(source.is_removed for source in reading.sources):
        found.append(f"The logs gave no answers. {_why_no_answers(outcomes)}")
    elif barren:
        found.append(f"{some_of(barren)}: no row became an event. Each was skipped or rejected, if it has any.")
    cleared, durations = outcomes.durations_cleared, outcomes.durations + outcomes.durations_cleared
    if cleared > MOST_CLEARED_SHARE * durations:
        found.append(
            f"{cleared:,} of {durations:,} durations were cleared as unreadable, negative or above "
            "clean.max_duration_seconds. They should be in seconds."
        )
    if outcomes.changed:
        found.append(
            f"{outcomes.changed:,} rows came again under their event_id with changed content, and were left as "
            "duplicates. Set clean.changed_rows=apply for such rows to correct their events."
        )
    if config.input.catalog and item_ids and not _is_of_use(reading.catalog, item_ids):
        catalog = shown(config.input.catalog)
        found.append(f"The catalog {catalog} tags nothing: it has nothing on any item of the logs. Compare their ids.")
    return found


def _is_of_use(catalog: pd.DataFrame, item_ids: Collection[str]) -> bool:
    entries = catalog[catalog.skills.notna()] if catalog.skills.notna().any() else catalog[~catalog.is_whole]
    return bool(entries.item_id.isin(item_ids).any())


def _why_no_answers(outcomes: Outcomes) -> str:
    if totals := outcomes.skipped[TOTAL]:
        return f"This feed grades no single questions: {totals:,} rows about a whole assessment or course were skipped."
    if reasons := (outcomes.skipped + outcomes.rejected).most_common(1):
        return f"The commonest reason for a row to be left out ({reasons[0][1]:,} rows): {reasons[0][0]}."
    return "No row is an answer with a result." if outcomes.read else "They have no rows."
