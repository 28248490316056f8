"""The steps of a night on buckets of real files, with the shuffle done in process."""

import itertools
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline import api
from pipeline.analytics.fluency import Timing
from pipeline.buckets import arrivals, engagement, ingest, maintain, row_filters, states, tracing
from pipeline.buckets.bucket import Bucket, BucketLayout, perform
from pipeline.buckets.shuffle import BucketInput, buckets_of
from pipeline.cleaning.batch import Load
from pipeline.cleaning.delivered import Files
from pipeline.config import Config
from pipeline.core.events import TRACK
from pipeline.models.protocol import add
from pipeline.reading.erased import Erased
from pipeline.reading.typing.parsing import parse
from pipeline.warehouse.storage.datafiles import new_folder
from pipeline.warehouse.storage.layout import BUCKETED, is_unchecked
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

CONFIG = Config().changed({"fit.block_events": 700})
FOLLOWED = ["events", "sessions", "track_ends", "episodes", "engagement", "weekly_engagement"]
FOLLOWED += ["predictions", "learner_state"]


class Lake:
    def __init__(self, folder, buckets, fitted):
        self.warehouse, self.buckets, self.fitted = Warehouse(str(folder), create=True), buckets, fitted
        self.files, self.run = {table: [] for table in BUCKETED}, 0

    def layout(self):
        return BucketLayout(self.warehouse.uri, self.run, new_folder(self.run), self.buckets, dict(self.files))

    def bucket(self, number):
        return Bucket(self.layout(), number)

    def tracer(self, traced_run):
        timing = Timing.unfitted(CONFIG, self.fitted.model.vocabulary)
        return partial(tracing.trace, self.fitted, timing, traced_run, CONFIG)

    def each_bucket(self, steps):
        layout = self.layout()
        counts = reduce(add, (perform(layout, steps(number), number) for number in range(self.buckets)))
        for table, removed, added, _ in counts["changes"]:
            self.files[table] = sorted(set(self.files[table]) - set(removed) | set(added))
        return counts

    def night(self, log, voids=(), traced=True):
        self.run += 1
        text = pd.concat([log.astype(str).where(log.notna()), pd.DataFrame({"voids": voids, "skip": "voiding"})])
        shuffle_batches, profile = arrivals.partition(parse(pa.Table.from_pandas(text.astype("string")), CONFIG), 1)

        def steps(number):
            mine = [
                shuffle_batch for shuffle_batch in shuffle_batches if number in buckets_of(shuffle_batch, self.buckets)
            ]
            arrived = arrivals.Arrivals.of(BucketInput(number, self.buckets, mine))
            return [
                partial(ingest.ingest_bucket, arrived, Load(Files(profile.ordering, {}, {}, self.run), CONFIG)),
                partial(engagement.update, CONFIG),
                *[self.tracer(self.run - 1)] * traced,
            ]

        return self.each_bucket(steps)

    def table(self, name, unchecked=False):
        files = [file for file in self.files[name] if not unchecked or is_unchecked(file, self.run)]
        return self.warehouse.read(name, files).to_pandas().sort_values(list(TABLES[name].key), ignore_index=True)


@pytest.fixture(scope="module")
def log(course_log):
    log = course_log.sort_values("timestamp", kind="stable", ignore_index=True)
    log["timestamp"] += (log.timestamp.dt.dayofyear - 6) * pd.Timedelta(hours=41)
    log.loc[log.learner_id.isin(["learner07", "learner08"]) & (log.index % 2 == 0), "course_id"] = "another"
    return log


@pytest.fixture(scope="module")
def lake(log, tmp_path_factory):
    fitted = api.fit(log, settings={"fit.max_iterations": 2})._fitted
    return lambda buckets: Lake(tmp_path_factory.mktemp("lake"), buckets, fitted)


def assert_same(left, right, names=FOLLOWED):
    for name in names:
        pd.testing.assert_frame_equal(left.table(name), right.table(name), rtol=0, atol=1e-9, obj=name)


@pytest.mark.parametrize("seed", range(2))
def test_nights_in_any_order_on_several_buckets_equal_one_run_on_one(lake, log, seed, monkeypatch):
    monkeypatch.setattr("pipeline.buckets.bucket.ROWS_WORTH_SPLITTING", 50)
    monkeypatch.setattr("pipeline.buckets.tracing.TRACKS_AT_ONCE", 7)
    rng, nights, once = np.random.default_rng(seed), lake(4), lake(1)
    night = np.where(rng.random(len(log)) < 0.01, rng.integers(5, size=len(log)), log.index * 5 // len(log))
    for number in rng.permutation(5) if seed else range(5):
        nights.night(pd.concat([log[night == number], log.sample(5, random_state=rng)]))
    once.night(log)
    assert len(once.table("events")) == len(log)
    assert_same(nights, once)
    unsmoothed = ["session_id", "concept", "position", "expected_score"]
    pd.testing.assert_frame_equal(*(one.table("trajectories")[unsmoothed] for one in (nights, once)), rtol=0, atol=1e-9)


def test_a_voided_event_leaves_no_trace_whenever_the_void_comes(lake, log):
    log = log.assign(event_id=log.index.astype(str))
    voids = [*log.event_id[log.learner_id == "learner03"], "5", str(len(log) - 1)]
    nights, once = lake(2), lake(1)
    nights.night(log[:-20])
    counts = nights.night(log[:0], voids)
    nights.night(log[-30:])
    once.night(log[~log.event_id.isin(voids)])
    voided = log[:-20].event_id.isin(voids).sum()
    assert counts["differences"]["removed"] == voided == -counts["item_counts"].rows.uses.sum()
    assert_same(nights, once)


def test_the_suites_are_shown_every_row_that_changed_and_no_other(lake, log):
    nights, is_late = lake(2), log.index == len(log) // 2
    nights.night(log[:-40][~is_late[:-40]])
    before = {name: nights.table(name) for name in FOLLOWED}
    nights.night(pd.concat([log[-40:], log[is_late]]))
    for name in FOLLOWED[:-1]:
        old = set(before[name].astype(str).itertuples(index=False))
        changed = set(nights.table(name).astype(str).itertuples(index=False)) - old
        assert changed and changed == set(nights.table(name, unchecked=True).astype(str).itertuples(index=False)), name
    worked = {*log.learner_id[-40:], *log.learner_id[is_late]}
    assert set(nights.table("learner_state", unchecked=True).learner_id) == worked


@pytest.mark.slow
def test_files_stay_few_without_upkeep(lake, log):
    nights, counts = lake(1), []
    for part in np.array_split(log.index[:900], 18):
        nights.night(log.loc[part])
        counts.append(max(map(len, nights.files.values())))
    assert max(counts) <= 3


def test_a_night_adds_its_own_states_and_superseded_ones_stay_few(lake, log):
    nights, once, last = lake(1), lake(1), log.groupby(TRACK).tail(1).index
    nights.night(log.drop(last))
    (first,), sizes = nights.files["filter_states"], []
    nights.night(log.loc[last[:2]])
    assert sorted(file.rows for file in nights.files["filter_states"]) == [2, first.rows]
    for part in np.array_split(last[2:], 8):
        nights.night(log.loc[part])
        sizes.append(len(nights.table("filter_states")))
    assert max(sizes) <= 1.5 * len(last) and sizes != sorted(sizes)
    once.night(log)
    assert_same(nights, once)
    found, expected = (states.read(one.bucket(0), row_filters.ALL)["state"].to_pylist() for one in (nights, once))
    np.testing.assert_allclose(*(np.sort(np.concatenate(one).astype(float)) for one in (found, expected)), atol=1e-9)


def test_a_late_event_is_replayed_even_if_the_trace_comes_in_a_later_run(lake, log):
    nights, once = lake(1), lake(1)
    nights.night(log[1:-1])
    nights.night(log[:1], traced=False)
    nights.night(log[-1:], traced=False)
    nights.run += 1
    nights.each_bucket(lambda _: [nights.tracer(1)])
    once.night(log)
    assert_same(nights, once)


def test_an_erased_id_is_left_in_no_dictionary_of_any_file(lake, log):
    nights = lake(1)
    nights.night(log[:-30])
    nights.night(log[-30:])
    erased, other = log.learner_id[-30:].unique()[:2]
    nights.each_bucket(lambda _: [partial(maintain.erase, [erased], Erased([], None), {})])
    ids = set()
    for table, files in nights.files.items():
        for path in (f"{nights.warehouse.uri}/{TABLES[table].folder}/{file.path}" for file in files):
            assert pq.read_schema(path).types == TABLES[table].schema.types
            column = pq.ParquetFile(path, read_dictionary=["learner_id"]).read()["learner_id"]
            ids.update(*(chunk.dictionary.to_pylist() for chunk in column.chunks))
    assert other in ids and erased not in ids


def test_rows_are_laid_out_again_in_more_buckets_and_carry_on(lake, log):
    nights, once = lake(1), lake(1)
    nights.night(log[:-100])
    layout = BucketLayout(nights.warehouse.uri, 1, "", 4, {})
    files = [(table, file) for table in BUCKETED for file in nights.files[table]]
    shuffle_batches = list(itertools.chain.from_iterable(maintain.partition_file(layout, *piece) for piece in files))
    nights.files, nights.buckets = {table: [] for table in BUCKETED}, 4

    def settle(number):
        mine = [
            shuffle_batch
            for shuffle_batch in shuffle_batches
            if buckets_of(shuffle_batch, 4) == range(number, number + 1)
        ]
        return [partial(maintain.write_rows, BucketInput(number, 4, mine))]

    nights.each_bucket(settle)
    nights.night(log[-120:])
    once.night(log)
    assert_same(nights, once)


def test_a_row_with_a_null_outlives_a_removal_that_cannot_judge_it(tmp_path):
    bucket = Bucket(BucketLayout(str(tmp_path), 1, new_folder(1), 1, {"rejects": []}), 0)
    bucket.add("rejects", pa.table({"reject_id": ["1", "2"], "learner_id": ["a", None]}))
    bucket.remove("rejects", pa.compute.field("learner_id") == "a")
    assert bucket.read("rejects")["reject_id"].to_pylist() == ["2"]


def test_an_ingest_alone_leaves_word_even_in_a_bucket_that_has_no_episodes_yet(lake, log):
    nights = lake(4)
    nights.night(log[log.learner_id == "learner01"])
    new = pa.Table.from_pandas(log[["learner_id", "timestamp"]], preserve_index=False)
    counts = nights.each_bucket(lambda _: [lambda bucket: engagement.note_changes(bucket, new) or {}])
    assert [change.table for change in counts["changes"]] == ["engagement_due"] * 4
