"""A release adds a column to a table that is already stored and exported."""

import shutil
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pytest

from pipeline.models.mastery.quizzes import interval
from pipeline.warehouse.export import export
from pipeline.warehouse.storage.staging import stage
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import NUMBER, TABLES
from tests.helpers import read_table


@pytest.mark.parametrize("name", ["events", "track_ends"])
def test_older_files_read_with_nulls_and_the_schema_follows(tmp_path, monkeypatch, name):
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / "format-1.zip", tmp_path)
    warehouse, url = Warehouse(str(tmp_path / "warehouse")), f"{tmp_path}/old.duckdb"
    export(warehouse, url)
    table, files = TABLES[name], warehouse.files(name)
    monkeypatch.setitem(TABLES, name, replace(table, columns={"novel": (NUMBER, ""), **table.columns}))

    for rows in (warehouse.read(name, files), warehouse.dataset(name, files).to_table()):
        assert rows["novel"].null_count == len(rows) > 0
    export(warehouse, url)
    warehouse.commit(name, files)

    assert "novel" in [field.name for field in warehouse.delta(name).schema().fields]
    assert warehouse.files(name) == files
    if not table.internal:
        assert read_table(warehouse.uri, name).novel.isna().all()
        with duckdb.connect(url) as database:
            assert database.sql("SELECT count(novel), count(learner_id) FROM events").fetchall() == [(0, len(rows))]


def test_the_intervals_two_columns_take_less_room_than_half_of_the_scores(tmp_path):
    score, spread = np.random.default_rng(0).uniform(size=(2, 50_000))
    low, high = interval(score, spread)
    warehouse = Warehouse(str(tmp_path))

    def size(**columns):
        return stage(warehouse, "learner_state", "part.parquet", pa.table(columns)).size

    alone = size(expected_score=score)
    assert size(expected_score=score, expected_low=low, expected_high=high) < 1.5 * alone
