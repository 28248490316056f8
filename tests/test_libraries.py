"""The private calls into libraries. When an upgrade changes one, its test here says which."""

import io
import zipfile
from unittest import mock

import numba
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from deltalake.fs import DeltaStorageHandler
from pyspark.sql import SparkSession

from pipeline.kalman.jit import fixed_size
from pipeline.kalman.memory import local_matrix, local_vector
from pipeline.reading.files.decoding import sheet_xml
from pipeline.warehouse.storage.folder import raw_output_stream
from pipeline.warehouse.validation.suites import Staged, great_expectations


@pytest.fixture
def context():
    context = great_expectations().get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    return context


def test_deltalakes_raw_stream_takes_bytes_and_shows_the_file_only_when_closed(tmp_path):
    stream = raw_output_stream(DeltaStorageHandler(tmp_path.as_uri()), "folder/file")
    stream.write(b"whole")
    assert not (tmp_path / "folder" / "file").exists()
    stream.close()
    assert (tmp_path / "folder" / "file").read_bytes() == b"whole"


def test_openpyxl_tells_where_each_sheets_own_xml_is():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.create_sheet()["A1"] = "=1+1", "=2+2"
    book.save(saved)
    sheets = openpyxl.load_workbook(saved, read_only=True, data_only=True).worksheets
    first, second = (sheet_xml(zipfile.ZipFile(saved), sheet) for sheet in sheets)
    assert b"<f>1+1</f>" in first and b"<f>2+2</f>" in second


def test_numba_makes_separate_arrays_of_the_right_shape_on_the_stack():
    @numba.njit  # Not cached, so that the installed numba compiles it.
    def filled(size, out):
        one, other, square = local_vector(size), local_vector(size), local_matrix(size)
        for i in range(len(one)):
            one[i], other[i] = i, 10 * i
            for j in range(len(other)):
                square[i, j] = 100 * (3 * i + j)
        for i in range(len(one)):
            for j in range(len(other)):
                out[i, j] = square[i, j] + other[i] + one[j]
        return one.shape, one.strides, square.shape, square.strides

    out = np.zeros((3, 3))
    assert filled(fixed_size(3), out) == ((3,), (8,), (3, 3), (24, 8))
    assert out.tolist() == [[0, 101, 202], [310, 411, 512], [620, 721, 822]]


@pytest.mark.parametrize(
    ("kind", "arguments", "found"),
    [
        ("unexpected_rows_count", {"unexpected_rows_query": "SELECT * FROM {batch} WHERE a = 1"}, 3),
        ("unexpected_rows_count", {"unexpected_rows_query": "SELECT * FROM {batch} WHERE a = 9"}, 0),
        ("expect_key_to_be_unique", {"key": ["a"]}, 3),
        ("expect_key_to_be_unique", {"key": ["a", "b"]}, 0),
    ],
)
def test_great_expectations_takes_its_verdict_from_our_validate(context, kind, arguments, found):
    from pipeline.engines.local.suites import batch  # It imports Great Expectations, which is slow.

    warehouse = mock.Mock()
    warehouse.dataset().to_table.return_value = pa.table({"a": [1, 1, 1, 2], "b": [1, 2, 3, 3]})
    expectation = great_expectations().expectations.registry.get_expectation_impl(kind)(**arguments)
    outcome = batch(context, Staged(warehouse, "rows", [], 0, None), ["a", "b"]).validate(expectation)
    assert (outcome.success, outcome.result["observed_value"]) == (not found, found)


def test_great_expectations_works_on_the_session_that_it_is_given(context, monkeypatch):
    from pipeline.engines.spark import suites

    # Adding a source looks for a session all the same, and here finds another.
    looking = mock.Mock(return_value=mock.Mock(SparkSession))
    monkeypatch.setattr(suites.SparkDFExecutionEngine, "get_or_create_spark_session", looking)
    session = mock.Mock(SparkSession)
    assert suites.source_on(session, context, "rows").get_execution_engine().spark is session
