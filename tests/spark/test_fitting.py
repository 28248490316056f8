from functools import partial

import numpy as np
import pandas as pd
import pytest

from pipeline.config import Config
from pipeline.models import MODELS, em
from pipeline.models.blocks import EVENT_COLUMNS, in_order, pack
from pipeline.models.logs import as_events
from pipeline.models.vocabulary import TAGGED_ITEM, count_items
from pipeline.spark import blocks, groups, tasks


@pytest.fixture(scope="module")
def events(course_log):
    return as_events(course_log, Config())


@pytest.fixture(scope="module")
def frame(spark, events):
    return spark.createDataFrame(events[[*EVENT_COLUMNS, "timestamp"]].astype({"correct": float})).replace(np.nan, None)


def test_items_are_counted_on_spark_as_they_are_in_process(frame, events):
    found = groups.count_items(frame).sort_values(TAGGED_ITEM, ignore_index=True)
    pd.testing.assert_frame_equal(found, count_items(events), rtol=0, atol=1e-6)


def on_spark(frame, vocabulary, partitions):
    tracks = groups.by_track(frame, partitions)
    return blocks.of_groups(tracks, lambda rows: pack(in_order(rows), vocabulary), partitions, 1, Config())


@pytest.mark.parametrize(("name", "prior"), [(name, "population") for name in MODELS] + [("sparfa", "learner")])
def test_fits_on_1_and_7_partitions_and_in_process_agree(events, frame, name, prior):
    config = Config(model=name).changed({"fit.max_iterations": 4, "sparfa.prior": prior, "sparfa.min_uses": 10})
    model, _ = em.prepare(config, count_items(events), None)
    expected = em.fit(model, em.in_process([pack(events, model.vocabulary)]))
    for partitions in (1, 7) if name == "skills" else (7,):
        with on_spark(frame, model.vocabulary, partitions) as total:
            fitted = em.fit(model, total)
        np.testing.assert_allclose(fitted.history, expected.history, rtol=0, atol=1e-8)
        for found, wanted in zip(fitted.parameters, expected.parameters, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-8)


def test_many_partitions_are_summed_in_a_tree(events, frame, monkeypatch):
    monkeypatch.setattr(tasks, "FAN_IN", 2)
    model, _ = em.prepare(Config(), count_items(events), None)
    e_step = partial(model.e_step, parameters=model.initial(np.random.default_rng(0)))
    with on_spark(frame, model.vocabulary, 7) as total:
        assert total(e_step)["log_likelihood"] == pytest.approx(
            e_step(pack(events, model.vocabulary))["log_likelihood"]
        )
