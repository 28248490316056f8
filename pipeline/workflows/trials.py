"""What some rows would do to a warehouse, or to an empty one. Nothing is written."""

from functools import partial

from pipeline.buckets import history, parcels
from pipeline.buckets.arrivals import Arrivals
from pipeline.buckets.parcels import Delivery
from pipeline.cleaning.batch import Batch, Load, clean_batch
from pipeline.engines.base import Partitions, united
from pipeline.warehouse.layout import buckets_for
from pipeline.workflows import arrivals, claims
from pipeline.workflows.arrivals import Dealt
from pipeline.workflows.claims import Stored


def batches(dealt: Dealt, load: Load, stored: Stored) -> Partitions[Batch]:
    """One for each bucket."""
    events = sum(file.rows for file in stored.files.get("events", []))
    buckets = buckets_for(dealt.survey.dealt + events, load.config)
    sent = [arrivals.for_shuffle(dealt, buckets)]
    for table in filter(stored.has, history.TABLES_READ):
        sent.append(stored.rows(table).each_task(partial(parcels.dealt_in_chunks, table, "learner_id", buckets)))
    if stored.has("voided"):
        sent.append(stored.rows("voided").map(partial(parcels.undealt, "voided")))
    judged = claims.with_verdicts(united(sent), dealt, load, stored, buckets, history.of_delivery)
    return judged.shuffled(buckets).map(partial(_cleaned, load))


def _cleaned(load: Load, delivery: Delivery) -> Batch:
    arrived = Arrivals.of(delivery)
    return clean_batch(arrived.rows, load, history.history(history.of_delivery(delivery), arrived, load)[0])
