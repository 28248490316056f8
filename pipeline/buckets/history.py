"""The stored rows that tonight's could bear on. An ordinary night needs none from before its own first event."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import row_filters
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.bucket import Bucket
from pipeline.buckets.row_filters import RowFilter
from pipeline.buckets.shuffle import BucketInput
from pipeline.cleaning import ids, marking
from pipeline.cleaning.batch import History, Load
from pipeline.core import arrays
from pipeline.core.arrays import only, with_columns
from pipeline.core.events import EVENT_FIELDS, EVENT_WITH_ORIGIN, TRACK
from pipeline.reading.columns import PLAYER
from pipeline.reading.files.delta_tables import Extent
from pipeline.warehouse.tables import TABLES

TABLES_READ = ["events", "origins", "set_aside", "track_ends"]
LEARNER = ["learner_id"]

Read = Callable[[str, RowFilter, Sequence[str] | None], pa.Table]  # as `Bucket.read`


def of_bucket(bucket: Bucket) -> Read:
    """A reader of the bucket's own files, except that retracted ids are read from every bucket's."""

    def read(table: str, row_filter: RowFilter, columns: Sequence[str] | None) -> pa.Table:
        if table == "voided":
            return bucket.read_everyone(table, row_filter, columns)
        return bucket.read(table, row_filter, columns)

    return read


def of_bucket_input(bucket_input: BucketInput) -> Read:
    """A reader of stored rows that came by the shuffle, since a command that writes nothing cannot lay out buckets."""

    def read(table: str, row_filter: RowFilter, columns: Sequence[str] | None) -> pa.Table:
        rows = bucket_input.rows(table, TABLES[table].schema).filter(row_filter)
        return rows.select(columns) if columns else rows

    return read


def history(read: Read, arrived: Arrivals, load: Load) -> tuple[History, RowFilter]:
    """Read the stored rows that the arrivals could bear on. Also returns the row filter that selected them."""
    needed = [*LEARNER, "event_id", "timestamp", "role", "verb", "legacy"]
    usable = arrived.rows.select(needed).filter(marking.is_usable(arrived.rows))
    voided = read("voided", row_filters.ALL, None)
    theirs, has_ids = row_filters.like(usable, LEARNER), pc.field("event_id").is_valid()
    acting = pc.field("role").is_valid() | pc.field("verb").is_valid()

    # These learners' whole histories are read, since a row of theirs may match or change a row of any date.
    read_in_full = [
        usable.filter(has_ids | acting).select(LEARNER),
        read("set_aside", theirs & (acting | pc.field("has_own_id")), LEARNER),
        arrived.verdicts.select(LEARNER),
        *_losing_rows(read, arrived.voids.filter(~row_filters.like(voided, ["event_id"])), load),
    ]
    # A derived id includes the time, so for the other learners older files can be passed over unread.
    legacy_times = pc.struct_field(usable["legacy"].drop_null(), "timestamp")
    times = pa.chunked_array([*usable["timestamp"].chunks, *legacy_times.chunks], legacy_times.type)
    row_filter = row_filters.like(pa.concat_tables(read_in_full), LEARNER) | (
        theirs & row_filters.since("timestamp", times)
    )
    aside = read("set_aside", row_filter, None)
    found = History(
        events=with_origins(read, read("events", row_filter, [*EVENT_FIELDS.names, "position"])),
        aside=with_columns(aside, event_id=ids.event_ids(aside)),
        ends=read("track_ends", theirs, None),
        voided=pa.concat_tables([voided, arrived.voids])["event_id"],
        verdicts=arrived.verdicts,
    )
    return found, row_filter


def without_derived_ids(aside: pa.Table) -> pa.Table:
    """Blank the ids that `history` can derive again, since they would take most of the room in `set_aside`."""
    is_needed = pc.field("has_own_id") | pc.field("is_mended") | pc.field("source").is_null()
    return with_columns(aside, event_id=only(aside["event_id"], arrays.covers(is_needed, aside)))


def with_origins(read: Read, events: pa.Table) -> pa.Table:
    """Join each event to its row of `origins`, which gives it the columns of `EVENT_WITH_ORIGIN`.

    An event from before format 4 has no source, and counts as having arrived before all others.
    """
    if not len(events):
        return EVENT_WITH_ORIGIN.empty_table()
    later = pc.field("position") >= pc.min(events["position"])
    origins = read("origins", row_filters.like(events, LEARNER) & later, None)
    place = arrays.codes(pa.concat_tables(rows.select([*TRACK, "position"]) for rows in (origins, events)), TRACK)
    # One number for each track and position.
    place = place << 32 | np.append(origins["position"], events["position"]).astype(np.int64)
    found = pd.Index(place[: len(origins)]).get_indexer(place[len(origins) :])
    theirs = origins.drop_columns([*TRACK, "position"]).take(pa.array(found, mask=found < 0))
    flags = {field.name: False for field in theirs.schema if field.type == pa.bool_()}
    columns = dict(zip(theirs.column_names, theirs.columns, strict=True))
    columns |= {name: columns[name].fill_null(value) for name, value in (flags | {"arrival": 0}).items()}
    return with_columns(events, **columns).select(EVENT_WITH_ORIGIN.names)


def _losing_rows(read: Read, voids: pa.Table, load: Load) -> list[pa.Table]:
    """The learners whose stored rows may go or be judged anew, whether or not they have any new ones."""
    by_content = [row_filters.like(voids, ["event_id"])] if len(voids) else []
    by_content += [load.replaced.rows] if load.replaced else []
    by_content += [pc.field("item_id").isin(load.wholes)] if load.wholes else []
    tables = load.files.tables(Extent.WHOLE, Extent.SUCCESSOR)
    by_origin = [pc.field("source").isin(tables)] if tables else []
    by_origin += [pc.field("role") == PLAYER] if load.sessions_changed else []
    wanted = {"events": by_content, "origins": by_origin, "set_aside": by_content + by_origin}
    return [read(table, row_filter, LEARNER) for table, some in wanted.items() for row_filter in some]
