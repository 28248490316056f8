"""Cleaning a batch of learners: their new rows are joined to what is stored, and every row is accounted for.

The new rows are called tonight's. A row is "aside" if it lost to another or acts on one; see the table `set_aside`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning import delivered, ids, marking, ordering, rejects
from pipeline.cleaning.delivered import Delivered, Files
from pipeline.cleaning.differences import Differences
from pipeline.cleaning.outcomes import CONFLICT, NO_LONGER_THERE, OUTSIDE, RUNAWAY, Outcomes, tally
from pipeline.cleaning.replacing import CLAIM, Replacement
from pipeline.cleaning.sessions import NO_ENDS
from pipeline.cleaning.standing import Fate, Standing, standing
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import Column, Indexes, Mask, holds, with_columns
from pipeline.core.events import DELIVERED, EVENT_WITH_ORIGIN
from pipeline.legacy import event_ids
from pipeline.reading.columns import PLACEHOLDER, PLAYER
from pipeline.reading.files.delta_tables import Extent
from pipeline.reading.typing import values

SKIPS = {
    Fate.NOTHING_TO_REGRADE: "regrades an answer that was never read",
    Fate.SAME_USE: "part of the same use of a resource",
}
VERDICTS = pa.schema(map(DELIVERED.field, [*CLAIM, "is_taken"]))
MICROS_A_MINUTE = 60_000_000


@dataclass(frozen=True)
class Load:
    """The files and settings of a run, which are the same for every bucket."""

    files: Files
    config: Config
    replaced: Replacement | None = None
    wholes: Sequence[str] = ()  # the items that have only now turned out to be whole quizzes, and not questions
    sessions_changed: bool = False  # the settings for sessions have changed


@dataclass(frozen=True)
class History:
    """What is stored of these learners. It has at least the rows that the new ones could bear on."""

    events: pa.Table = field(default_factory=EVENT_WITH_ORIGIN.empty_table)
    aside: pa.Table = field(default_factory=DELIVERED.empty_table)
    ends: pa.Table = field(default_factory=lambda: NO_ENDS)
    voided: Column = field(default_factory=lambda: pa.array([], pa.string()))
    verdicts: pa.Table = field(default_factory=VERDICTS.empty_table)  # who has each id that others claim too


@dataclass(frozen=True)
class Batch:
    """The result of cleaning a batch: what to write and remove, and what became of each row."""

    differences: Differences
    aside: pa.Table  # takes the place of `History.aside`
    rejects: pa.Table
    retracted: pa.Table  # stored rejects that no longer hold, unless they are among `rejects` again
    removed: pa.Table  # the retracted rejects whose rows a Delta table has removed
    outcomes: Outcomes
    ids: Column  # the event ids of tonight's usable rows


class WithHistory(NamedTuple):
    """Tonight's rows and the stored ones that they bear on."""

    delivered: Delivered
    parsed: pa.Table  # with every reason to skip or reject a row
    runaway: pa.Table
    events: pa.Table  # the stored events that may change
    is_replaced: Mask  # which of them a backfill covers
    aside: pa.Table  # the stored rows set aside that may change
    untouched: pa.Table  # the stored rows set aside that cannot change
    ids: Column  # the event ids of tonight's usable rows


def clean_batch(parsed: pa.Table, load: Load, history: History) -> Batch:
    found = with_history(parsed, load, history)
    rows = found.delivered.rows
    made = standing(rows, load.config)
    differences = Differences.of(found.events, made.events.select(EVENT_WITH_ORIGIN.names))
    is_conflict = made.fates == Fate.CONFLICT
    aside = with_columns(rows, is_rejected=pa.array(is_conflict)).filter(made.is_aside).select(DELIVERED.names)

    is_withdrawn = holds(found.parsed["withdrawal"].is_valid())
    refused = pa.concat_tables(
        [rejects.refused(_only(found.parsed, ~is_withdrawn)), rejects.turned_away(found.runaway, RUNAWAY, load.files)]
    )
    conflicts, earlier = (
        rejects.turned_away(some.filter(some["is_rejected"]), CONFLICT, load.files) for some in (aside, found.aside)
    )
    retracted = [rejects.refused(found.parsed.filter(is_withdrawn)), earlier]
    removed = rejects.refused(found.parsed.filter(pc.field("withdrawal") == 0))
    is_rewritten = pc.is_in(arrays.keys(refused, ["source", "raw"]), arrays.keys(removed, ["source", "raw"]))
    outcomes = _outcomes(found, made, differences, tally(refused["reason"]), load.files.first_arrival)
    return Batch(
        differences,
        pa.concat_tables([found.untouched, aside]),
        rejects.with_ids(pa.concat_tables([refused, conflicts]), load.files),
        rejects.with_ids(pa.concat_tables(retracted), load.files),
        rejects.with_ids(removed, load.files),
        replace(outcomes, rejected_before=int(holds(is_rewritten).sum())),
        found.ids,
    )


def with_history(parsed: pa.Table, load: Load, history: History) -> WithHistory:
    """Join tonight's rows to the stored rows that they bear on, less any that are voided or replaced."""
    files, replaced = load.files, load.replaced
    parsed = marking.without_voided(files.ordering.reject_unplaced(parsed), history.voided)
    if tables := [name for name, number in files.numbers.items() if number in files.extents]:
        parsed = ordering.reject_nameless(parsed, tables)
    as_rows = history.events.filter(~pc.field("is_made")).select(DELIVERED.names)
    stored = pa.concat_tables([as_rows, history.aside])
    is_covered = np.zeros(len(stored), bool)
    if replaced:
        is_added = marking.is_usable(parsed) & holds(parsed["withdrawal"].is_null())
        added = _only(parsed, is_added)
        legacy_ids = event_ids.ids_of(added, files.numbers)
        is_covered = replaced.covers(stored, added, legacy_ids, files.first_arrival)
        parsed = marking.skipping(parsed, replaced.is_needless(parsed, stored.filter(is_covered)), OUTSIDE)
    is_gone = is_covered | _is_retracted(stored, history.voided, load.wholes)

    staying = _only(stored, ~is_gone)
    new = _as_delivered(_only(parsed, marking.is_usable(parsed)), stored, staying, load)
    is_runaway = _is_runaway(new, staying, stored.filter(is_gone), history.ends, load.config.limits.learner_events)
    runaway, new = new.filter(is_runaway), _only(new, ~is_runaway)

    marks = {"tonight": pa.repeat(0, len(stored)), "withdrawal": pa.nulls(len(stored), pa.int32())}
    rows = pa.concat_tables([with_columns(stored, **marks, is_id_given=pa.nulls(len(stored), pa.bool_())), new])
    rows, is_judged = _judged(with_columns(rows, id=pa.array(arrays.codes(rows, ["event_id"]))), history.verdicts)
    is_gone = np.append(is_gone, np.zeros(len(new), bool))
    is_touched = _is_touched(rows, is_gone | is_judged, load) if len(stored) else ~is_gone

    touched = rows.filter(is_touched) if len(stored) else rows[:0]
    pair = ["learner_id", "item_id"]
    events = history.events.filter(holds(pc.is_in(arrays.keys(history.events, pair), arrays.keys(touched, pair))))
    is_aside_touched = is_touched[len(as_rows) : len(stored)]
    return WithHistory(
        delivered.after(_only(rows, is_touched & ~is_gone), files),
        parsed,
        runaway,
        events,
        arrays.covers(replaced.rows, events) if replaced else np.zeros(len(events), bool),
        history.aside.filter(is_aside_touched),
        history.aside.filter(~is_aside_touched),
        new["event_id"],
    )


def as_events(usable: pa.Table, file_numbers: Mapping[str, int]) -> pa.Table:
    """The usable rows, each with its `order` and `event_id` filled in."""
    usable = ordering.with_file_order(usable, file_numbers)
    usable = with_columns(usable, event_id=ids.event_ids(usable))
    if usable["repeat"].null_count == len(usable):
        return usable
    order = pc.coalesce(usable["order"], values.whole_number(arrays.whole(usable["repeat"])))
    return with_columns(usable, event_id=ids.with_repeats(usable["event_id"], usable["repeat"]), order=order)


def _as_delivered(usable: pa.Table, stored: pa.Table, staying: pa.Table, load: Load) -> pa.Table:
    """Tonight's usable rows in the columns of delivered rows, with the ids of any legacy events that they repeat."""
    files, has_own_id = load.files, holds(usable["event_id"].is_valid())
    # A backfill has withdrawn whatever was stored of the rows that were misread, and gives them the ids of today.
    mendable = staying[:0] if load.replaced else staying
    rows, is_mended = event_ids.with_stored_ids(as_events(usable, files.numbers), mendable, files.numbers)
    rows, is_renamed = event_ids.with_released_ids(rows, stored)
    is_mended |= is_renamed
    source = ordering.of_source(rows, files.numbers)
    block, row = ordering.place_keys(rows)
    no = pa.repeat(False, len(rows))
    rows = with_columns(
        rows,
        source=pa.array(source),
        arrival=pc.add(rows["arrival"], files.first_arrival),
        block=block,
        row=row,
        has_own_id=pa.array(has_own_id | holds(usable["repeat"].is_valid())),
        is_of_table=pa.array(np.isin(source, files.tables())),
        is_mended=pa.array(is_mended),
        is_taken=no,
        is_rejected=no,
        tonight=pa.repeat(1, len(rows)),
    )
    rows = ordering.continuing(rows, has_own_id & ordering.is_unordered(usable), staying)
    rows = rows.select([*DELIVERED.names, "tonight", "withdrawal", "is_id_given"])
    return _only(rows, ~holds(pc.equal(rows["role"], PLACEHOLDER)))


def _is_retracted(stored: pa.Table, voided: Column, wholes: Sequence[str]) -> Mask:
    """Which stored rows are voided, or are results of an item that has turned out to be a whole quiz.

    Neither is ever undone, so such rows need not be kept.
    """
    is_sent = pc.field("verb").is_valid() | (pc.field("source").is_null() & (pc.field("kind") == "answer"))
    is_total = is_sent & pc.field("item_id").isin(pa.array(wholes, pa.string()))
    return arrays.covers(is_total, stored) | holds(pc.is_in(stored["event_id"], voided))


def _judged(rows: pa.Table, verdicts: pa.Table) -> tuple[pa.Table, Mask]:
    """The rows with `is_taken` as the verdicts have it, or else as stored. Also returns which rows have a verdict."""
    known = pa.concat_tables([verdicts, rows.select(VERDICTS.names).filter(rows["is_taken"])])
    if not len(known):
        return rows, np.zeros(len(rows), bool)
    found = pc.index_in(arrays.keys(rows, CLAIM), arrays.keys(known, CLAIM))
    is_taken = holds(known["is_taken"].take(found))
    return with_columns(rows, is_taken=pa.array(is_taken)), holds(pc.less(found, len(verdicts)))


def _is_touched(rows: pa.Table, is_changed: Mask, load: Load) -> Mask:
    """Which rows have to be cleaned again: the new and changed ones, and all that are linked to them.

    Rows bear on each other only through an id, or through a learner's item.
    """
    is_touched = is_changed | (rows["tonight"].to_numpy() > 0)
    is_touched |= np.isin(pc.fill_null(rows["source"], -1), load.files.tables(Extent.WHOLE, Extent.SUCCESSOR))
    is_touched |= load.sessions_changed & holds(pc.equal(rows["role"], PLAYER))
    links = rows["id"].to_numpy(), arrays.codes(rows, ["learner_id", "item_id"])
    count = -1  # Follow the links until no more rows are reached.
    while count < (count := int(is_touched.sum())):
        for link in links:
            is_touched = np.bincount(link, is_touched)[link] > 0
    return np.asarray(is_touched)


def _is_runaway(new: pa.Table, staying: pa.Table, gone: pa.Table, ends: pa.Table, limit: int) -> Mask:
    """Which new rows belong to a track that they would take past the limit. Repeats do not count."""
    most_of_one_learner = np.bincount(arrays.codes(new, ["learner_id"])).max(initial=0)
    if most_of_one_learner + (pc.max(ends["position"]).as_py() or 0) <= limit:
        return np.zeros(len(new), bool)
    is_new = holds(new["withdrawal"].is_null()) & ~holds(pc.is_in(new["event_id"], staying["event_id"]))
    is_counted = np.zeros(len(new), bool)
    is_counted[np.unique(arrays.codes(new, ["event_id"]), return_index=True)[1]] = True
    is_counted &= is_new & holds(new["role"].is_null())
    tracks = arrays.whole(arrays.keys(new)).dictionary_encode()
    track = tracks.indices.to_numpy()
    stored = pc.fill_null(ends["position"].take(pc.index_in(tracks.dictionary, arrays.keys(ends))), 0).to_numpy()
    left = pc.index_in(arrays.keys(gone), tracks.dictionary).drop_null().to_numpy()
    stored = np.maximum(stored - np.bincount(left, minlength=len(stored)), 0)
    return np.asarray(is_new & (stored + np.bincount(track, is_counted) > limit)[track])


def _outcomes(
    found: WithHistory, made: Standing, differences: Differences, rejected: Counter[str], first_arrival: int
) -> Outcomes:
    """Count what became of tonight's rows.

    A row is kept if it makes an event new or different. Any other rows of that event are duplicates.
    """
    parsed, rows = found.parsed, found.delivered.rows
    tonight, number = rows["tonight"].to_numpy(), rows["id"].to_numpy()
    by_fate: Indexes = np.bincount(made.fates, tonight, len(Fate)).astype(np.int64)
    is_brought = np.bincount(number, tonight * (made.fates <= Fate.REGRADES))[number] > 0
    was_there = np.append(~found.is_replaced, False)[differences.twins]
    is_kept = (is_brought[made.rows] | is_brought[made.grades]) & (differences.is_different | ~was_there)

    is_added = holds(parsed["withdrawal"].is_null())
    is_usable = is_added & marking.is_usable(parsed)
    removed = int(holds(pc.equal(parsed["withdrawal"], 0)).sum())
    skipped = tally(parsed["skip"].filter(is_added)) + Counter({NO_LONGER_THERE: removed})
    of_no_use = Counter({reason: int(by_fate[fate]) for fate, reason in SKIPS.items()})
    kept, conflicts = int(is_kept.sum()), int(((made.fates == Fate.CONFLICT) & (tonight > 0)).sum())
    return Outcomes(
        read=int(is_added.sum()) + removed,
        kept=kept,
        duplicates=int(is_usable.sum()) - len(found.runaway) - kept - conflicts - of_no_use.total(),
        skipped=skipped + of_no_use,
        rejected=rejected + Counter({CONFLICT: conflicts}),
        durations_cleared=int((holds(parsed["duration_cleared"]) & is_usable).sum()),
        durations=int((holds(parsed["duration"].is_valid()) & is_usable).sum()),
        answers=int((holds(parsed["correct"].is_valid()) & is_usable).sum()),
        unobserved=int(
            (holds(parsed["correct"].is_null()) & holds(pc.equal(parsed["kind"], "answer")) & is_usable).sum()
        ),
        changed=int(by_fate[Fate.CHANGED]),
        corrected=int((is_kept & was_there).sum()),
        retagged=found.delivered.retagged,
        unmatched=found.delivered.unmatched,
        displaced=ordering.displaced(rows),
        reverted=found.delivered.reverted,
        outranked=found.delivered.outranked,
        unordered=found.delivered.unordered,
        edited=_edited(rows, made.fates == Fate.STANDS, first_arrival),
        overruled=found.delivered.overruled,
        still_held=found.delivered.still_held,
    )


def _edited(rows: pa.Table, stands: Mask, first_arrival: int) -> int:
    """How many new events have the learner, item, kind and time of a stored one, and so may be edits of it.

    Neither the id nor the course tells two events apart here, since an export may gain either.
    """
    is_new, is_left = rows["arrival"].to_numpy() >= first_arrival, rows["tonight"].to_numpy() == 0
    if not is_left.any():
        return 0
    is_plain = stands & holds(rows["timestamp"].is_valid()) & holds(rows["role"].is_null())
    moment = arrays.codes(rows, ["learner_id", "item_id", "kind", "timestamp"])
    is_edited = np.isin(moment, moment[is_plain & is_left & ~is_new]) & is_new & is_plain
    # A retry can share its day or its minute with the first try. An export with new ids gives them to most rows.
    is_whole_minute = arrays.micros(rows["timestamp"]) % MICROS_A_MINUTE == 0
    may_be_retry = is_new & is_plain & holds(rows["has_own_id"]) & is_whole_minute
    are_retries = 2 * (is_edited & may_be_retry).sum() <= may_be_retry.sum()
    return int((is_edited & ~(may_be_retry & are_retries)).sum())


def _only(rows: pa.Table, wanted: Mask) -> pa.Table:
    return rows if wanted.all() else rows.filter(wanted)
