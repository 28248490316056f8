"""Every way in which Spark reads a file gives what reading it in process gives."""

import gzip
import json
import random

import pandas as pd
import pytest

from pipeline.engines.spark import engine as spark_engine
from pipeline.reading.files import streams
from pipeline.reading.files.log_file import LogFile
from tests.helpers import ingest, write
from tests.reading import test_properties as shapes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("routes") / "a b+c [1] 5%", random.Random(0)
    padding = "x" * 900
    rows = [f"long;q{n};1;03/04/2025;1,250;{padding}" for n in range(400)]
    write(folder / "surveyed.csv", "user;item;correct;date;seconds;note", *rows, "long;z;0;23/04/2025;9,5;")
    rows = [f"quoted,q{n},1,{padding}" for n in range(400)]
    write(folder / "quoted.csv", "user,item,correct,note", *rows, 'quoted,"two\nlines",1,')
    (folder / "packed.csv.gz").write_bytes(gzip.compress(b"user,item,correct\npacked,q,1\npacked,\xe9,0\n,q,1"))
    for shape in (shapes.moodle, shapes.assistments):
        (folder / shape.__name__).write_bytes(shapes.saved(shape(shapes.random_attempts(rng), rng)[0], rng))
    answers = shapes.answers_of(shapes.random_attempts(rng))
    write(folder / "caliper.jsonl", *(json.dumps(shapes.caliper(one)) for one in answers))
    (folder / "course=c").mkdir()
    pd.DataFrame(map(shapes.flat, answers)).to_parquet(folder / "course=c" / "log.parquet")
    return folder


@pytest.mark.parametrize("where", ["here", "in a store", "in a store, and large"])
def test_spark_reads_what_python_reads(spark, folder, monkeypatch, where):
    expected = ingest(None, folder)
    monkeypatch.setattr(spark_engine, "DRIVER_SURVEY_BYTES", 0)
    monkeypatch.setattr(spark_engine, "DRIVER_SCAN_BYTES", 0)
    if where != "here":
        monkeypatch.setattr(LogFile, "path", None)
        monkeypatch.setattr("pipeline.reading.files.listing._listed_here", lambda *_: None)
    if where.endswith("large"):
        monkeypatch.setattr(spark_engine, "MOST_FETCHED_BYTES", 0)
    found = ingest(spark_engine.SparkEngine(spark), folder)
    pd.testing.assert_frame_equal(found.events, expected.events)
    assert (list(found.rejects.reject_id), found.outcomes) == (list(expected.rejects.reject_id), expected.outcomes)


def test_a_huge_line_is_rejected_without_being_held(engine, tmp_path):
    with gzip.open(tmp_path / "log.csv.gz", "wb", compresslevel=1) as file:
        file.write(b"user,item,correct\na,q,1\n" + b"x" * 3 * streams.BLOCK_BYTES + b"\nb,q,0\n")
    events, rejects, _ = ingest(engine, tmp_path)
    assert (list(events.learner_id), list(rejects.reason)) == (
        ["a", "b"],
        ["the line is longer than limits.line_bytes"],
    )
