from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from pipeline.config import Config
from pipeline.engines.spark import partitions
from pipeline.engines.spark.partitions import Tasks
from pipeline.models import MODELS
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.vocabulary import count_items


@pytest.fixture(scope="module")
def events(course_log):
    return as_events(course_log, Config())


def on_spark(spark, events, vocabulary, tasks, caches):
    shares = [rows for _, rows in events.groupby(events.learner_id.factorize()[0] % tasks)]
    return Tasks.of_values(spark, shares, tasks).map(lambda rows: pack(rows, vocabulary)).kept(caches).sum


@pytest.mark.parametrize(("name", "prior"), [(name, "population") for name in MODELS] + [("sparfa", "learner")])
def test_fits_on_1_and_7_partitions_and_in_process_agree(spark, events, name, prior):
    config = Config(model=name).changed({"fit.max_iterations": 4, "sparfa.prior": prior, "sparfa.min_uses": 10})
    model, _ = em.prepare(config, count_items(events), None)
    expected = em.fit(model, em.in_process([pack(events, model.vocabulary)]))
    for tasks in (1, 7) if name == "skills" else (7,):
        with ExitStack() as caches:
            fitted = em.fit(model, on_spark(spark, events, model.vocabulary, tasks, caches))
        np.testing.assert_allclose(fitted.history, expected.history, rtol=0, atol=1e-8)
        for found, wanted in zip(fitted.parameters, expected.parameters, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-8)


def test_many_partitions_are_summed_in_a_tree(spark, events, monkeypatch):
    monkeypatch.setattr(partitions, "FAN_IN", 2)
    model, _ = em.prepare(Config(), count_items(events), None)
    e_step = partial(model.e_step, parameters=model.initial(np.random.default_rng(0)))
    with ExitStack() as caches:
        assert on_spark(spark, events, model.vocabulary, 7, caches)(e_step)["log_likelihood"] == pytest.approx(
            e_step(pack(events, model.vocabulary))["log_likelihood"]
        )
