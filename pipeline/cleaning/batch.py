"""Some whole learners' typed rows, sorted into new events and rejects, with every row accounted for."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import arrays, bursts, corrections, duplicates, echoes, former, ids, rejects, rules
from pipeline.cleaning.arrays import Column, Mask
from pipeline.cleaning.ordering import Ordering, with_file_order
from pipeline.cleaning.outcomes import CONFLICT, RUNAWAY, Outcomes, tally
from pipeline.cleaning.sessions import NO_ENDS
from pipeline.config import Config
from pipeline.events import EVENTS, UNPLACED
from pipeline.ingest.arrays import holds, with_columns
from pipeline.ingest.columns import REMOVED
from pipeline.ingest.parsing import NO_LONGER_THERE

CLAIM = ["event_id", "learner_id"]


@dataclass(frozen=True)
class Files:
    """What holds for all the rows that are read together."""

    ordering: Ordering
    numbers: Mapping[str, int]  # each file's place in the order of first arrival


@dataclass(frozen=True)
class History:
    """What else bears on these learners' rows."""

    events: pa.Table = field(default_factory=EVENTS.empty_table)  # at least those that could be repeated
    ends: pa.Table = field(default_factory=lambda: NO_ENDS)
    voided: Column = field(default_factory=lambda: pa.array([], pa.string()))
    # Ids that they give, but that belong to another learner.
    taken: pa.Table = field(default_factory=lambda: EVENTS.empty_table().select(CLAIM))


@dataclass(frozen=True)
class Batch:
    events: pa.Table  # new ones only, not yet placed
    rejects: pa.Table
    outcomes: Outcomes
    removed: pa.Table  # the `event_id`s of stored events that were corrected, or that their table no longer has


def clean_batch(parsed: pa.Table, files: Files, history: History, config: Config) -> Batch:
    parsed = rules.without_voided(files.ordering.reject_unplaced(parsed), history.voided)
    parsed = bursts.one_use_a_burst(parsed, history.events, config)
    is_usable = rules.is_usable(parsed)
    events = as_events(parsed if is_usable.all() else parsed.filter(is_usable), files.numbers, config)
    events, is_former = former.with_stored_ids(events, history.events, files.numbers)
    events = with_columns(events, is_former=pa.array(is_former))

    gone, is_removed = corrections.removed_ids(events), corrections.has_role(events, REMOVED)
    stored = _without(history.events, holds(pc.is_in(history.events["event_id"], gone)))
    events = _without(events, is_removed)
    is_echo = echoes.echoes(events, _without(stored, holds(pc.is_in(stored["event_id"], history.voided))))
    events, stray_regrades = corrections.with_regraded_answers(_without(events, is_echo), stored)

    repeats = duplicates.repeats(events, stored, partial(corrections.seniority, files.numbers, config))
    # A mended reader may give a stored event another course or item.
    is_mended = repeats.is_conflict & holds(events["is_former"])
    is_duplicate, is_conflict = repeats.is_duplicate | is_mended, repeats.is_conflict & ~is_mended
    if len(history.taken):
        is_conflict |= holds(pc.is_in(arrays.keys(events, CLAIM), arrays.keys(history.taken, CLAIM)))
        is_duplicate &= ~is_conflict
    changes = corrections.changes(events, repeats._replace(is_duplicate=is_duplicate), stored, config)
    is_new = ~(is_duplicate | is_conflict)
    is_runaway = _is_runaway(events, is_new, history.ends, config.limits.learner_events)
    is_kept = (is_new & ~is_runaway) | changes.is_applied

    refused = [
        rejects.refused(parsed),
        rejects.turned_away(events.filter(is_conflict), CONFLICT),
        rejects.turned_away(events.filter(is_runaway), RUNAWAY),
    ]
    rejected = rejects.with_ids(pa.concat_tables(refused))
    passed_over = {NO_LONGER_THERE: int(is_removed.sum()), corrections.NOTHING_TO_REGRADE: stray_regrades}
    outcomes = Outcomes(
        read=len(parsed),
        kept=int(is_kept.sum()),
        duplicates=int(is_duplicate.sum() - changes.is_applied.sum() + is_echo.sum()),
        skipped=tally(parsed["skip"]) + Counter(passed_over),
        rejected=tally(rejected["reason"]),
        durations_cleared=int((holds(parsed["duration_cleared"]) & is_usable).sum()),
        durations=len(events) - events["duration"].null_count,
        answers=len(events) - events["correct"].null_count,
        changed=int(changes.is_left.sum()),
        corrected=int(changes.is_applied.sum()),
    )
    removed = pa.concat_tables(
        pa.table({"event_id": some}) for some in (gone, events["event_id"].filter(changes.is_applied))
    )
    return Batch(_without(events.select(UNPLACED.names), ~is_kept), rejected, outcomes, removed)


def as_events(usable: pa.Table, file_numbers: Mapping[str, int], config: Config) -> pa.Table:
    """Each row with its `order`, `event_id` and `correct`."""
    usable = with_file_order(usable, file_numbers)
    correct = pc.greater_equal(usable["score"], config.input.correct_threshold).cast(pa.int32())
    return with_columns(usable, event_id=ids.event_ids(usable), correct=correct)


def _without(rows: pa.Table, unwanted: Mask) -> pa.Table:
    return rows.filter(~unwanted) if unwanted.any() else rows


def _is_runaway(events: pa.Table, is_new: Mask, ends: pa.Table, limit: int) -> Mask:
    """The new events of each track that they would take past the limit."""
    if is_new.sum() + (pc.max(ends["position"]).as_py() or 0) <= limit:
        return np.zeros(len(events), bool)
    tracks = arrays.whole(arrays.keys(events)).dictionary_encode()
    track = tracks.indices.to_numpy()
    stored = pc.fill_null(ends["position"].take(pc.index_in(tracks.dictionary, arrays.keys(ends))), 0).to_numpy()
    return np.asarray(is_new & (stored + np.bincount(track, is_new) > limit)[track])
