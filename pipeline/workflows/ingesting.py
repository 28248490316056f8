"""The ingest step: bring the files that have arrived into `events`, `sessions` and `rejects`."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pipeline.analytics.tracks import STATES
from pipeline.config import Config
from pipeline.frames import small
from pipeline.ingest import clean, privacy, sessions
from pipeline.ingest.batch import Batch, History, clean_batch
from pipeline.ingest.columns import INPUT_COLUMNS
from pipeline.ingest.files import LogFile, find_files
from pipeline.ingest.reading import mapped, read_files
from pipeline.models.blocks import TRACK
from pipeline.models.vocabulary import COUNTS, TAGGED_ITEM
from pipeline.progress import log
from pipeline.spark.blocks import count_items
from pipeline.warehouse import erasure
from pipeline.warehouse.draft import Draft
from pipeline.workflows import engaging


def ingest(draft: Draft, paths: Sequence[str], config: Config) -> None:
    sources = draft.frame("sources")
    read_before = set(zip(sources.source, sources["size"], sources.modified, strict=True))
    found = [file for file in find_files(draft.spark, paths) if not file.name.startswith(draft.warehouse.uri + "/")]
    names = _stored_names(draft, found, config)
    files = [file for file in found if (names[file.name], file.size, file.modified) not in read_before]
    if not files:
        return
    log.info("Reading %d new or changed file%s", len(files), "s" * (len(files) > 1))
    numbers = _remember(draft, files, names, as_read=True)
    if parsed := parse_files(draft, files, config):
        _take_in(draft, clean_batch(parsed, numbers, _history(draft), config, draft.caches), None, config)


def ingest_range(
    draft: Draft, files: Sequence[LogFile], parsed: DataFrame, within: Column, config: Config, *, replace: bool
) -> None:
    """Take in the rows that are `within` a range. To `replace` is to drop the stored events there that they lack."""
    checked_key(draft, config)
    # The files may hold other days too, so the nightly job must still read them if it is given them.
    numbers = _remember(draft, files, _stored_names(draft, files, config), as_read=False)
    parsed = clean.skipping(parsed, ~within & F.col("problem").isNull(), "outside the range")
    removed = draft.read("events").where(within).select("event_id") if replace and draft.count("events") else None
    batch = clean_batch(parsed, numbers, _history(draft, within if replace else None), config, draft.caches)
    if replace:
        draft.replace("rejects", batch.rejects, F.col("source").isin([file.name for file in files]))
    _take_in(draft, batch, removed, config)


def parse_files(draft: Draft, files: Sequence[LogFile], config: Config) -> DataFrame | None:
    checked_key(draft, config)
    reading = read_files(draft.spark, files, config, draft.frame("catalog"))
    draft.put("catalog", reading.catalog)
    if reading.rows is None:
        return None
    parse, erased = reading.parse, draft.frame("erased").digest.tolist()
    return mapped(reading.rows, lambda rows: privacy.skip_erased(parse(rows), erased))


def checked_key(draft: Draft, config: Config) -> bytes | None:
    key = erasure.checked_key(draft.warehouse, draft.key_id, config)
    draft.key_id = privacy.key_id(key)
    return key


def update_item_counts(draft: Draft, removed: DataFrame | None, added: DataFrame | None = None) -> None:
    before = draft.frame("item_counts")
    parts = [before] + ([] if added is None else [count_items(added)])
    if removed is not None:
        gone = count_items(removed)
        parts.append(gone.assign(**{name: -gone[name] for name in COUNTS}))
    summed = pd.concat(parts).groupby(TAGGED_ITEM, as_index=False).sum()
    draft.put("item_counts", summed[summed.uses > 0])


def _history(draft: Draft, replaced: Column | None = None) -> History:
    events, ends, voided = (
        draft.read(table) if draft.count(table) else None for table in ("events", "track_ends", "voided")
    )
    if events is None or replaced is None:
        return History(events, draft.count("events"), ends, voided)
    return History(events.where(~replaced), voided=voided)


def _stored_names(draft: Draft, files: Sequence[LogFile], config: Config) -> dict[str, str]:
    erased = erasure.Erased(set(draft.frame("erased").digest), privacy.pseudonym_key(config))
    return erasure.stored_names([file.name for file in files], set(draft.frame("sources").source), erased)


def _remember(draft: Draft, files: Sequence[LogFile], names: dict[str, str], *, as_read: bool) -> dict[str, int]:
    """Returns every file's number."""
    sources = draft.frame("sources")
    rows = {row[0]: row for row in sources.itertuples(index=False, name=None)}
    for file in files:
        name = names[file.name]
        known = rows.setdefault(name, (name, len(rows), -1, -1))
        rows[name] = (*known[:2], file.size, file.modified) if as_read else known
    draft.put("sources", pd.DataFrame(rows.values(), columns=sources.columns))
    return {file.name: rows[names[file.name]][1] for file in files}


def _take_in(draft: Draft, batch: Batch, removed: DataFrame | None, config: Config) -> None:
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
        draft.append(
            "rejects", batch.rejects.join(draft.read("rejects"), "reject_id", "left_anti") if before else batch.rejects
        )
        draft.expected_rows["rejects"] = (max(before, rejected), before + rejected)
    if batch.voided is not None:
        # Kept, since the statement that is voided may arrive later, or again.
        draft.append("voided", batch.voided.join(draft.read("voided"), "event_id", "left_anti"))
        removed = batch.voided if removed is None else removed.union(batch.voided)
    if outcomes.kept or removed is not None:
        log.info("Sessionizing %s events", f"{outcomes.kept:,}")
        _merge(draft, batch.events, outcomes.kept, removed, config)


def _merge(draft: Draft, new: DataFrame, count: int, removed: DataFrame | None, config: Config) -> None:
    """Append to the tracks that `new` continues, and rebuild those whose history changes."""
    total = draft.count("events") + count
    ends = begun = history = None
    rebuilt: Column | DataFrame = F.lit(False)
    if draft.count("events"):
        ends = draft.keep(draft.read("track_ends").join(small(new.select(*TRACK), count), TRACK, "left_semi"))
        late, changed = sessions.late_tracks(new, ends), new.select(*TRACK, "timestamp")
        if removed is not None:
            gone = draft.keep(draft.read("events").join(removed, "event_id", "left_semi").select(changed.columns))
            total, late, changed = total - gone.count(), late.union(gone.select(*TRACK)).distinct(), changed.union(gone)
        engaging.note_changes(draft, changed)
        late = draft.keep(late)
        if late_count := late.count():
            rebuilt = late = small(late, late_count)
            ends = ends.join(late, TRACK, "left_anti")
            history = draft.keep(draft.read("events").join(late, TRACK, "left_semi"))
            new = new.unionByName(
                (history if removed is None else history.join(removed, "event_id", "left_anti")).select(*INPUT_COLUMNS)
            )
            states = draft.read("filter_states").join(late, TRACK, "left_semi")
            voided = states.withColumns({"position": F.lit(0)} | dict.fromkeys(STATES, F.lit(None)))
            draft.replace("filter_states", voided, late)
        begun = draft.read("sessions").join(small(ends, count), "session_id", "left_semi")

    placed = sessions.sessionize(new, ends, config.sessions)
    if history is None:
        # The files are quicker to read again than a cache would be.
        placed = draft.read("events", draft.append("events", placed))
    else:
        draft.replace("events", placed := draft.keep(placed), rebuilt)
    reopened = [rebuilt] if ends is None else [rebuilt, small(ends.select("session_id"), count)]
    draft.replace("sessions", sessions.summarize(placed, begun), *reopened)
    draft.replace("track_ends", sessions.track_ends(placed), *reopened)
    update_item_counts(draft, history, placed)
    draft.expected_rows |= {"events": (total, total), "sessions": (draft.count("track_ends"), total)}
