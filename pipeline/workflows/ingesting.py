"""The ingest step: bring the files that have arrived into `events`, `sessions` and `rejects`."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.frames import cached, small
from pipeline.ingest import sessions
from pipeline.ingest.batch import Batch, clean_batch
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.ingest.files import LogFile, find_files
from pipeline.ingest.readers import read_rows
from pipeline.models.blocks import TRACK
from pipeline.models.vocabulary import COUNTS, TAGGED_ITEM
from pipeline.progress import log
from pipeline.spark.blocks import count_items
from pipeline.warehouse.draft import Draft


def ingest(draft: Draft, paths: Sequence[str], config: Config) -> None:
    sources = draft.frame("sources")
    read_before = set(zip(sources.source, sources["size"], sources.modified, strict=True))
    files = [
        file
        for file in find_files(draft.spark, paths)
        if (file.name, file.size, file.modified) not in read_before
        and not file.name.startswith(draft.warehouse.uri + "/")
    ]
    if not files:
        return
    log.info("Reading %d new or changed file%s", len(files), "s" * (len(files) > 1))
    numbers = _remember(draft, sources, files)
    rows = read_rows(draft.spark, files, config.input)
    if rows is None:
        return
    stored = draft.read("events") if draft.count("events") else None
    batch = clean_batch(rows, numbers, stored, config, draft.caches)
    _record(draft, batch)
    if batch.outcomes.kept:
        _merge(draft, batch.events, batch.outcomes.kept, config)


def _remember(draft: Draft, sources: pd.DataFrame, files: Sequence[LogFile]) -> dict[str, int]:
    """Note the files as read, and return every file's number."""
    rows = {row[0]: row for row in sources.itertuples(index=False, name=None)}
    for file in files:
        rows[file.name] = (
            file.name,
            rows[file.name][1] if file.name in rows else len(rows),
            file.size,
            file.modified,
        )
    draft.put("sources", pd.DataFrame(rows.values(), columns=sources.columns))
    return {name: row[1] for name, row in rows.items()}


def _record(draft: Draft, batch: Batch) -> None:
    outcomes, before = batch.outcomes, draft.count("rejects")
    rejected = outcomes.rejected.total()
    draft.record |= {
        "rows_read": outcomes.read,
        "kept": outcomes.kept,
        "duplicates": outcomes.duplicates,
        "skipped": outcomes.skipped.total(),
        "rejected": rejected,
    }
    draft.details |= {
        "skipped": outcomes.skipped,
        "rejected": outcomes.rejected,
        "durations_cleared": outcomes.durations_cleared,
    }
    if rejected:
        # A file that has grown is read again, and its old rejects are already there.
        draft.append("rejects", batch.rejects.join(draft.read("rejects"), "reject_id", "left_anti"))
        draft.expected_rows["rejects"] = (max(before, rejected), before + rejected)


def _merge(draft: Draft, new: DataFrame, count: int, config: Config) -> None:
    """Append to the tracks that `new` continues, and rebuild those whose history it changes."""
    log.info("Sessionizing %s events", f"{count:,}")
    total, item_counts = draft.count("events") + count, [draft.frame("item_counts")]
    ends = begun = late = None
    if draft.count("events"):
        ends = cached(draft.read("track_ends").join(small(new.select(*TRACK), count), TRACK, "left_semi"), draft.caches)
        late = cached(sessions.late_tracks(new, ends), draft.caches)
        late_count = late.count()
        ends, late = ends.join(late, TRACK, "left_anti"), small(late, late_count) if late_count else None
        begun = cached(draft.read("sessions").join(small(ends, count), "session_id", "left_semi"), draft.caches)

    def of_late(table: DataFrame) -> DataFrame:
        return table.limit(0) if late is None else table.join(late, TRACK, "left_semi")

    if late is not None:
        history = cached(of_late(draft.read("events")), draft.caches)
        new = new.unionByName(history.select(*INPUT_COLUMNS))
        gone = count_items(history)
        item_counts.append(gone.assign(**{name: -gone[name] for name in COUNTS}))
        void = of_late(draft.read("filter_states")).withColumns({"position": F.lit(0), "state": F.lit(None)})
        draft.replace("filter_states", void, of_late)

    placed = cached(sessions.sessionize(new, ends, config.sessions), draft.caches)
    if late is None:
        draft.append("events", placed)
    else:
        draft.replace("events", placed, of_late)

    def reopened(table: DataFrame) -> DataFrame:
        assert ends is not None
        return table.join(small(ends, count), "session_id", "left_semi").unionByName(of_late(table))

    draft.replace("sessions", sessions.summarize(placed, begun), reopened)
    draft.replace("track_ends", sessions.track_ends(placed), reopened)
    summed = pd.concat([*item_counts, count_items(placed)]).groupby(TAGGED_ITEM, as_index=False).sum()
    draft.put("item_counts", summed[summed.uses > 0])
    draft.expected_rows |= {"events": (total, total), "sessions": (draft.count("track_ends"), total)}
