"""The rows that have been delivered and not withdrawn. Nothing here decides which of them stand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.cleaning.ordering import Ordering
from pipeline.core import arrays
from pipeline.core.arrays import Indexes, Mask, holds, same, with_columns
from pipeline.core.events import CONTENT, IDENTITY
from pipeline.legacy import event_ids
from pipeline.reading.files.delta_tables import Extent
from pipeline.reading.pseudonyms import WITHHELD_NAME

# Rows with one id are one version of its event if they agree in these too.
VERSION = [*CONTENT, "score", "graded_at", "role", "verb"]
ARRIVAL = ["arrival", "block", "row"]


@dataclass(frozen=True)
class Files:
    """What is known of the files that are read together. Most fields name a file by its number in `sources`."""

    ordering: Ordering
    numbers: Mapping[str, int]  # each file's place in the order of first arrival
    names: Mapping[int, str]  # as `sources` has them, for earlier files too
    first_arrival: int = 1
    extents: Mapping[int, Extent] = field(default_factory=dict)  # how much of each Delta table is read
    again: frozenset[int] = frozenset()  # the files that have been read before, under any name
    whole: Sequence[str] = ()  # the files that are read again in full, so that their rejects are judged anew
    in_part: bool = False  # only some of their rows are read, so a row's absence shows nothing
    # By file and `withdrawal`: the first arrival that cannot have come from that earlier reading.
    misread_before: Mapping[tuple[int, int], int] = field(default_factory=dict)
    # For each earlier file that has come again and has times, its name tonight.
    successors: Mapping[int, str] = field(default_factory=dict)
    rewritten: frozenset[str] = frozenset()  # the files that begin as no earlier file did

    def name_of(self, number: int | None) -> str:
        return self.names.get(number, "") if number is not None else ""

    def shown(self, name: str) -> str:
        """A file's name as it may be stored, which is a digest if it names an erased learner."""
        stored = self.name_of(self.numbers.get(name))
        return stored if stored.startswith(WITHHELD_NAME) else name

    def tables(self, *extents: Extent) -> list[int]:
        """The numbers of the Delta tables that are read to these extents, or else of all of them."""
        return [number for number, extent in self.extents.items() if extent in (extents or Extent)]


class Delivered(NamedTuple):
    rows: pa.Table  # `tonight` now counts, on one row of each version, how many of tonight's rows it stands for
    retagged: int = 0  # of tonight's rows, those that differ from a row that is kept only in their tags
    unmatched: int = 0  # the rows that a table has removed, and that were not stored
    still_held: int = 0  # rows that a table has removed, and that another source has delivered too
    overruled: int = 0  # rows of a file that came again, which would have undone another file's correction
    reverted: int = 0  # rows of such a file that may have undone a correction
    outranked: int = 0  # events that such a file corrects in vain, since a file that first came later has them
    unordered: int = 0  # events of which one table has several versions


def after(rows: pa.Table, files: Files) -> Delivered:
    """The rows that remain delivered once tonight's additions and withdrawals are applied.

    `rows` has stored rows and tonight's, with `tonight` as 0 or 1, `withdrawal`, `is_id_given` and a numbered `id`.

    A table holds a row as often as it was added and not removed. Files never withdraw one, so among them one copy
    of each version is enough, and a log that is exported whole each night stores nothing twice.
    """
    number = rows["id"].to_numpy()
    is_alone = (np.bincount(number)[number] == 1) & holds(rows["withdrawal"].is_null())
    is_alone &= ~holds(pc.is_in(rows["source"], _numbers(files.tables(Extent.WHOLE, Extent.SUCCESSOR))))
    if is_alone.all():
        return Delivered(rows)
    repeated = rows.filter(~is_alone)
    repeated = repeated.take(arrays.sort_order(*repeated.select(ARRIVAL).columns))
    frame = _numbered(repeated)
    unmatched, still_held = _withdraw(frame, files)
    still_held += _match_tables(frame, files)
    overruled = _demote_old_corrections(frame, files)
    _keep_one_copy(frame)
    reverted, outranked = _reverted(frame, files), _outranked(frame, files)

    kept = frame[frame.is_kept]
    leads = kept.drop_duplicates("version")
    counts = frame[frame.is_added].groupby("version").size()
    tonight = np.where(kept.index.isin(leads.index), counts.reindex(kept.version, fill_value=0), 0)
    described = repeated.select(["order", "skills"]).take(kept.described_by.to_numpy())
    revised = {name: pa.array(kept[name]) for name in ("arrival", "corrects", "is_of_table")}
    result = with_columns(repeated.take(kept.index.to_numpy()), tonight=pa.array(tonight), **revised)
    result = with_columns(result, order=described["order"], skills=described["skills"])

    copies = frame[frame.is_added & ~frame.is_cancelled & frame.version.isin(leads.version)]
    lead = leads.set_index("version").described_by[copies.version].to_numpy()
    tags = repeated["skills"].take(copies.index.to_numpy())
    retagged = int((holds(tags.is_valid()) & ~same(tags, repeated["skills"].take(lead))).sum())
    result = pa.concat_tables([rows.filter(is_alone), result])
    return Delivered(result, retagged, unmatched, still_held, overruled, reverted, outranked, _unordered(frame))


def _numbered(rows: pa.Table) -> pd.DataFrame:
    """The rows in their order of arrival, with numbers for what makes two of them alike."""
    who = arrays.codes(rows, ["learner_id"], rows["id"].to_numpy())
    version = event_ids.as_one_version(rows, arrays.codes(rows, VERSION, who))
    is_stored, is_withdrawn = rows["tonight"].to_numpy() == 0, holds(rows["withdrawal"].is_valid())
    columns = {
        "who": who,  # the id and the learner
        "event": arrays.codes(rows, IDENTITY, who),  # which a row for another item or course cannot correct
        "version": version,
        "exact": arrays.codes(rows, ["source", "skills", "order"], version),  # an exact copy in one source
        # The keys that begin with `own` are equal only within one source.
        "own_version": arrays.codes(rows, ["source"], version),
        "own_attempt": arrays.codes(rows, ["source", *IDENTITY, "timestamp", "duration"], who),
        "own_grade": arrays.codes(rows, ["source", "graded_at"], who),
        "own": arrays.codes(rows, ["source"], who),
        "source": pc.fill_null(rows["source"], -1).to_numpy(),
        "arrival": rows["arrival"].to_numpy(),
        "order": pc.fill_null(rows["order"], np.iinfo(np.int64).min).to_numpy(),
        "tags": arrays.ranks(pc.fill_null(rows["skills"], "")),
        "corrects": holds(rows["corrects"]),
        "is_of_table": holds(rows["is_of_table"]),
        "is_id_given": holds(rows["is_id_given"]),
        "is_stored": is_stored,
        "is_withdrawn": is_withdrawn,
        "withdrawal": pc.fill_null(rows["withdrawal"], 0).to_numpy(),
        "is_misread": holds(pc.greater(rows["withdrawal"], 0)),  # as a file was read under other settings
        "is_added": ~is_stored & ~is_withdrawn,
        "is_kept": ~is_withdrawn,
        "is_cancelled": False,
        "described_by": np.arange(len(rows)),
    }
    return pd.DataFrame(columns)


def _withdraw(rows: pd.DataFrame, files: Files) -> tuple[int, int]:
    """Unset `is_kept` on the stored rows that tonight's withdrawals take back.

    Returns how many of a table's removed rows were not stored, and how many another source still has.
    """
    # A table rewrites a whole file to change one row, so most rows that it removes come again.
    is_change = rows.source.isin(files.tables(Extent.CHANGES))
    removed, added = _paired(rows.exact, rows.is_withdrawn & is_change, rows.is_added & is_change)
    rows["is_cancelled"], rows["is_kept"] = added, rows.is_kept & ~added
    is_due = rows.is_withdrawn & ~removed & (is_change | ~rows.exact.isin(rows.exact[rows.is_added]))
    is_due &= ~_is_taken_back_already(rows, files)

    of_files = rows.version.isin(rows.version[is_due & ~rows.is_of_table])
    # An id that the file no longer gives goes with the versions that it once had, which no reading now shows.
    of_files |= rows.own.isin(rows.own[is_due & rows.is_misread]) & ~rows.own.isin(rows.own[rows.is_added])
    # A chosen answer keeps its id under another key, so its stored mark need not be the one that it is withdrawn with.
    obsolete = rows[is_due & rows.is_misread & ~rows.is_of_table & ~rows.is_id_given]
    is_obsolete = rows.who.isin(obsolete.who) & ~rows.who.isin(rows.who[rows.is_added])
    of_files |= is_obsolete & (~rows.corrects | rows.own.isin(obsolete.own))
    rows["is_kept"] &= ~(rows.is_stored & ~rows.is_of_table & of_files)
    is_due &= rows.is_of_table
    # Since a row was stored, a catalog may have changed its tags or its mark.
    gone = np.zeros(len(rows), bool)
    for key in (rows.exact, rows.own_version, rows.own_attempt, rows.who):
        is_theirs = rows.source < 0 if key.name == "who" else rows.is_of_table
        found, taken = _paired(key, is_due, rows.is_stored & rows.is_kept & is_theirs)
        is_due = is_due & ~found
        rows["is_kept"] = rows.is_kept & ~taken
        gone = gone | taken
    return int((is_due & is_change).sum()), _still_held(rows, gone)


def _is_taken_back_already(rows: pd.DataFrame, files: Files) -> pd.Series:
    """The misread rows whose events were all stored since that reading was given up. Those only look like them."""
    first_stored = rows.who.map(rows.arrival[rows.is_stored].groupby(rows.who).min())
    readings = pd.MultiIndex.from_frame(rows[["source", "withdrawal"]])
    return first_stored >= readings.map(lambda reading: files.misread_before.get(reading, np.inf))


def _match_tables(rows: pd.DataFrame, files: Files) -> int:
    """Pair the rows of a table that is read whole with their stored copies. Of each pair, the stored row stays.

    Returns how many rows the table no longer has, and another source still does.
    """
    is_whole = rows.is_of_table & rows.source.isin(files.tables(Extent.WHOLE, Extent.PART, Extent.SUCCESSOR))
    is_stored = is_whole & rows.is_stored & rows.is_kept
    found, added = _paired(rows.exact, is_stored, is_whole & rows.is_added)
    # A reading that does not replace the stored rows may still meet them under another catalog's tags.
    is_left = ~rows.source.isin(files.tables(Extent.WHOLE)) & ~found & ~added
    retagged, again = _paired(rows.own_version, is_left & is_stored, is_left & is_whole & rows.is_added)
    found, added = found | retagged, added | again
    gone = is_stored & ~found & rows.source.isin(files.tables(Extent.WHOLE))
    rows["is_kept"] &= ~added & ~gone
    rows["is_of_table"] &= ~(is_stored & ~found & rows.source.isin(files.tables(Extent.SUCCESSOR)))

    # A table that was made anew may deliver its forerunner's rows only later.
    is_orphan = rows.is_stored & rows.is_kept & ~rows.is_of_table
    rows["is_kept"] &= ~_paired(rows.own_version, is_orphan, rows.is_kept & rows.is_added & rows.is_of_table)[0]

    # An event from before format 4 turns out to be this table's.
    earlier, claiming = _paired(rows.version, rows.is_kept & (rows.source < 0), rows.is_kept & rows.is_added & is_whole)
    rows["is_kept"] &= ~earlier
    rows.loc[claiming, "arrival"] = 0
    return _still_held(rows, gone & ~rows.own.isin(rows.own[rows.is_added]))


def _still_held(rows: pd.DataFrame, gone: Mask) -> int:
    """How many of the rows that a table has lost keep their events, since another source has them too."""
    staying = rows[rows.is_stored & rows.is_kept]
    return int((gone & rows.version.isin(staying.version) & ~rows.own.isin(staying.own)).sum())


def _keep_one_copy(rows: pd.DataFrame) -> None:
    """Keep only the first copy of each version that files have delivered.

    If its id has other versions, the last copy that corrects is kept too.
    """
    living = rows[rows.is_kept]
    copies = living[~living.is_of_table]
    first = copies.drop_duplicates("version")
    has_rivals = copies.who.map(living.groupby("who").version.nunique()) > 1
    last = copies[has_rivals & copies.corrects].drop_duplicates("version", keep="last")
    rows.loc[copies.index.difference(first.index.union(last.index)), "is_kept"] = False
    # Where one file has a row for each tag, the result should not depend on which comes first.
    best = copies.sort_values(["arrival", "order", "tags"], ascending=[True, True, False]).drop_duplicates("version")
    rows.loc[first.index, "described_by"] = best.set_index("version").described_by[first.version].to_numpy()


def _demote_old_corrections(rows: pd.DataFrame, files: Files) -> int:
    """Unset `corrects` on the old rows of a file that comes again, so that they do not undo a later correction.

    Returns how many of them differ from it. Nothing shows whether one was meant to correct the event back.
    """
    stored = rows[rows.is_stored & rows.is_kept]
    latest = stored[stored.corrects].drop_duplicates("event", keep="last").set_index("event")
    again = rows[rows.is_added & ~rows.is_of_table & rows.source.isin(files.again) & rows.event.isin(latest.index)]
    is_known = again.version.isin(stored.version)
    is_anothers = again.event.map(latest.source) != again.source
    ends_alike = again.groupby(["source", "event"]).version.transform("last") == again.event.map(latest.version)
    is_unchanged = ends_alike & is_known.groupby([again.source, again.event]).transform("all")
    old = again[is_known & again.corrects & (is_anothers | is_unchanged)]
    rows.loc[old.index, "corrects"] = False
    return int(((old.version != old.event.map(latest.version)) & (old.source != old.event.map(latest.source))).sum())


def _reverted(rows: pd.DataFrame, files: Files) -> int:
    """How many rows of a file that came again may have undone a correction.

    Under other settings a file's old rows seem new, and nothing shows if an event before format 4 was corrected.
    """
    stored = rows[rows.is_stored & rows.is_kept]
    again = rows[rows.is_added & rows.is_kept & rows.corrects & rows.source.isin(files.again)]
    earlier, latest = stored[stored.source < 0], stored[stored.corrects].drop_duplicates("who", keep="last")
    of_earlier = again.who.isin(earlier.who) & ~again.version.isin(earlier.version)
    is_anothers = again.who.isin(latest.who) & ~again.own.isin(latest.own) & ~again.version.isin(latest.version)
    return int((of_earlier | (is_anothers & again.own.isin(rows.own[rows.is_withdrawn & ~rows.is_of_table]))).sum())


def _outranked(rows: pd.DataFrame, files: Files) -> int:
    """How many events a file that came again corrects in vain, since a file that first came later has them too.

    A file has one place in the order of arrival, however late its last lines were written.
    """
    correcting = rows[rows.is_added & rows.corrects & ~rows.is_of_table]
    last = correcting.drop_duplicates("who", keep="last")
    again = correcting[correcting.source.isin(files.again)]
    return int(again.who[~again.own.isin(last.own) & ~again.version.isin(last.version)].nunique())


def _unordered(rows: pd.DataFrame) -> int:
    """How many events have several versions in one table.

    Nothing says which is the latest, since a table's rows have no order that outlasts a rewrite of its files.
    """
    held = rows[rows.is_kept & rows.is_of_table & rows.corrects]
    touched = held[held.own_grade.isin(rows.own_grade[rows.is_added])]
    return int((touched.groupby("own_grade").version.nunique() > 1).sum())


def _paired(keys: pd.Series, left: pd.Series, right: pd.Series) -> tuple[Mask, Mask]:
    """The rows on each side that have a partner of their own with the same key. The latest are paired first."""

    def partnered(ours: pd.Series, theirs: pd.Series) -> Mask:
        found, own = np.zeros(len(keys), bool), keys[ours]
        partners: Indexes = np.bincount(keys[theirs], minlength=keys.max() + 1)
        found[ours] = own.groupby(own).cumcount(ascending=False) < partners[own]
        return found

    return partnered(left, right), partnered(right, left)


def _numbers(numbers: list[int]) -> pa.Array:
    return pa.array(numbers, pa.int64())
