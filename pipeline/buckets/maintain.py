"""Erasing learners from a bucket, merging its files, and laying out rows that are in no bucket's files."""

from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.buckets import row_filters, shuffle
from pipeline.buckets.bucket import Bucket, BucketLayout
from pipeline.buckets.item_counts import ItemCounts
from pipeline.buckets.row_filters import RowFilter
from pipeline.buckets.shuffle import BucketInput, ShuffleBatch
from pipeline.cleaning import rejects
from pipeline.core.arrays import each_distinct, whole, with_columns
from pipeline.models.protocol import Statistics
from pipeline.reading.erased import Erased
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.storage.layout import BUCKETED, FileKind
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

ROWS_A_BATCH = 250_000


def erase(learner_ids: Sequence[str], erased: Erased, new_names: Mapping[str, str], bucket: Bucket) -> Statistics:
    """Remove these learners from the bucket. `new_names` replace the names of log files that are named after them."""
    theirs = pc.field("learner_id").isin(pa.array(learner_ids, pa.string()))
    gone = -ItemCounts.of(bucket.read("events", theirs))
    for table in (table for table in BUCKETED if "learner_id" in TABLES[table].columns):
        bucket.remove(table, theirs)
    refused = erased.without(bucket.read("rejects"))
    renamed = each_distinct(whole(refused["source"]), lambda name: new_names.get(name, name), pa.string())
    bucket.replace("rejects", row_filters.ALL, with_columns(refused, source=renamed))
    return {"item_counts": gone, "claims": len(bucket.read("set_aside", pc.field("is_taken"), ["event_id"]))}


def compact(bucket: Bucket) -> Statistics:
    for table in BUCKETED:
        bucket.merge_small_files(table, eagerly=True)
    return {}


def file_rows(
    warehouse: Warehouse,
    table: str,
    file: DataFile,
    columns: list[str] | None = None,
    row_filter: RowFilter = row_filters.ALL,
) -> Iterator[pa.Table]:
    batches = warehouse.dataset(table, [file]).to_batches(
        columns, row_filter, batch_size=ROWS_A_BATCH, batch_readahead=0, use_threads=False
    )
    return map(pa.table, filter(len, batches))


def partition_file(layout: BucketLayout, table: str, file: DataFile) -> Iterator[ShuffleBatch]:
    """Pack the rows of a file that belongs to no bucket into shuffle batches."""
    for rows in file_rows(layout.warehouse(), table, file):
        key = "learner_id" if "learner_id" in rows.column_names else TABLES[table].key[0]
        yield from shuffle.partitioned(
            table, rows, rejects.partition_key(rows) if table == "rejects" else rows[key], layout.buckets
        )


def write_rows(bucket_input: BucketInput, bucket: Bucket) -> Statistics:
    """Store the rows that `partition_file` sent to this bucket."""
    for table in BUCKETED:
        for rows in bucket_input.parts(table):
            bucket.add(table, rows, FileKind.CARRIED)
    return {}
