"""What some rows would do to a warehouse, or to an empty one. Nothing is written."""

from functools import partial

from pipeline.buckets import history, shuffle
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.shuffle import BucketInput
from pipeline.cleaning.batch import Batch, Load, clean_batch
from pipeline.engines.base import Partitions, united
from pipeline.warehouse.storage.layout import buckets_for
from pipeline.workflows.steps import claims, partitioning
from pipeline.workflows.steps.claims import StoredRows
from pipeline.workflows.steps.partitioning import Partitioned


def batches(partitioned: Partitioned, load: Load, stored: StoredRows) -> Partitions[Batch]:
    """Clean the rows against the stored ones, giving one batch for each bucket."""
    events = sum(file.rows for file in stored.files.get("events", []))
    buckets = buckets_for(partitioned.profile.partitioned + events, load.config)
    sent = [partitioning.for_shuffle(partitioned, buckets)]
    for table in filter(stored.has, history.TABLES_READ):
        sent.append(stored.rows(table).each_task(partial(shuffle.partitioned_in_chunks, table, "learner_id", buckets)))
    if stored.has("voided"):
        sent.append(stored.rows("voided").map(partial(shuffle.broadcast, "voided")))
    judged = claims.with_verdicts(united(sent), partitioned, load, stored, buckets, history.of_bucket_input)
    return judged.shuffled(buckets).map(partial(_cleaned, load))


def _cleaned(load: Load, bucket_input: BucketInput) -> Batch:
    arrived = Arrivals.of(bucket_input)
    return clean_batch(arrived.rows, load, history.history(history.of_bucket_input(bucket_input), arrived, load)[0])
