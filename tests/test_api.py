import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.frames import as_events


def test_needs_no_spark():
    check = "import sys, pipeline.api; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"correct": [1, 7]}, "Row 1 of the log has correct '7'"),
        ({"learner_id": ["a", None]}, "learner_id"),
        ({"timestamp": ["2025-01-01", "soon"]}, "timestamp 'soon'"),
        ({"correct": None}, "no graded answer"),
    ],
)
def test_a_bad_log_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        api.fit(pd.DataFrame({"learner_id": "a", "item_id": ["q", "r"], "correct": 1} | change))


def log_of(**columns):
    rng = np.random.default_rng(0)
    rows = {"learner_id": np.repeat([f"u{number}" for number in range(8)], 6), "item_id": list("abcdef") * 8}
    rows |= {"skills": ["s0", "s1"] * 24, "correct": rng.integers(2, size=48)}
    return pd.DataFrame(rows | {"timestamp": pd.date_range("2025-01-06", periods=48, freq="min", tz="UTC")} | columns)


def fit(log, **settings):
    return api.fit(
        log, settings={"fit.max_iterations": 2} | {key.replace("__", "."): one for key, one in settings.items()}
    )


SHAPES = {
    "names as people write them": lambda log: log.rename(columns={"skills": "Skills", "learner_id": "User ID"}),
    "Arrow types": lambda log: log.convert_dtypes(dtype_backend="pyarrow"),
    "nullable types": lambda log: log.convert_dtypes(),
    "categories": lambda log: log.astype({"item_id": "category", "skills": "category"}),
    "two index levels": lambda log: log.set_index(["learner_id", "item_id"], drop=False),
    "milliseconds": lambda log: log.assign(timestamp=log.timestamp.astype("int64") // 10**6),
    "spelled times": lambda log: log.assign(timestamp=log.timestamp.dt.strftime("%d %b %Y %H:%M")),
    "lists of tags": lambda log: log.assign(skills=[[tag] for tag in log.skills]),
    "mixed verdicts": lambda log: log.assign(correct=[1 if right else "no" for right in log.correct]),
    "padded ids": lambda log: log.assign(item_id=" " + log.item_id),
    "an unused column of anything": lambda log: log.assign(extra=[object(), {"a": 1}] * 24),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ordinary_shapes_of_a_frame_give_the_same_events(shape):
    expected, found = (as_events(log, Config()).drop(columns="event_id") for log in (log_of(), SHAPES[shape](log_of())))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"input__columns__duration": "secnds"}, "no column 'secnds'"),
        ({"input__catalog": "questions.csv"}, "are for files"),
        ({"clean__earliest": "2026-01-01"}, "Row 0 of the log has timestamp .* before clean.earliest"),
    ],
)
def test_a_setting_that_cannot_be_met_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fit(log_of(), **settings)


def test_ids_are_index_labels_and_exact_repeats_stay_with_a_warning():
    log = pd.concat([log_of(timestamp=np.arange(48) * 0.5)] * 2).set_axis([f"row {number}" for number in range(96)])
    with pytest.warns(UserWarning, match="48 rows of the log repeat"):
        assert sorted(as_events(log, Config()).event_id) == sorted(log.index)


def test_an_answer_written_once_for_each_tag_counts_once():
    with pytest.warns(UserWarning, match="48 rows of the log differ from another only in `skills`"):
        events = as_events(pd.concat([log_of(skills="algebra"), log_of()]), Config())
    pd.testing.assert_frame_equal(events, as_events(log_of(), Config()))


def test_a_saved_model_reads_logs_as_it_did(tmp_path):
    log = log_of(correct=[1, 3, 4] * 16).rename(columns={"learner_id": "pupil"})
    model = fit(log, input__max_score=4, input__correct_threshold=0.9, input__columns__learner_id="pupil")
    model.save(tmp_path / "model.npz")

    traced = api.load(tmp_path / "model.npz").trace(log).predictions
    pd.testing.assert_frame_equal(traced, model.trace(log).predictions)
    assert traced.correct.sum() == 16
    assert (
        api.load(tmp_path / "model.npz", settings={"input.correct_threshold": 0.5}).trace(log).predictions.correct.sum()
        == 32
    )
    # A warehouse's own events have been through the settings already.
    stored = as_events(log, model._config).drop(columns="time")
    pd.testing.assert_frame_equal(api.load(tmp_path / "model.npz").trace(stored).predictions, traced)


def test_a_nullable_column_of_observations_is_missing_where_it_is_null():
    system = api.LinearSystem(*[np.eye(2)] * 4, np.zeros(2), np.eye(2))
    nullable = pd.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Int64")
    np.testing.assert_array_equal(system.smooth(nullable).mean, system.smooth([[1, 2], [np.nan, 3]]).mean)
