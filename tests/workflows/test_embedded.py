import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.frames import as_events
from tests.helpers import ingest, read_table, write

QUICK = {"fit.max_iterations": 2}


@pytest.mark.slow
def test_a_dataframe_is_run_on_its_own_session_which_is_left_as_it_was(spark, course_log, tmp_path):
    theirs = spark.newSession()
    theirs.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    theirs.conf.set("spark.sql.caseSensitive", "true")
    course_log.to_parquet(tmp_path / "log.parquet", coerce_timestamps="us")
    frame = theirs.read.parquet(str(tmp_path / "log.parquet"))
    frame.createTempView("tmp_view")
    before = theirs.sql("SET").collect()

    result = api.run(frame, tmp_path / "w", settings=QUICK)

    assert (result["outcome"], result["counts"]["kept"]) == ("published", len(course_log))
    assert sorted(read_table(tmp_path / "w", "events").timestamp) == sorted(course_log.timestamp)
    assert theirs.sql("SET").collect() == before
    assert [table.name for table in theirs.catalog.listTables() if table.isTemporary] == ["tmp_view"]
    assert theirs.table("tmp_view").columns == frame.columns

    with pytest.raises(InputError, match=r"log\.csv: scores go above 1"):
        api.run(write(tmp_path / "log.csv", "learner_id,item_id,score", "a,q,7"), tmp_path / "w", spark=theirs)
    assert theirs.sql("SET").collect() == before


@pytest.mark.parametrize("placed_by", ["When", "seq", None])
def test_a_messy_log_gives_the_api_the_events_that_it_gives_the_jobs(tmp_path, placed_by):
    rng, count = np.random.default_rng(1), 400
    times = pd.Timestamp("2025-03-28") + pd.to_timedelta(rng.integers(200, size=count) * 20, unit="min")
    log = pd.DataFrame(
        {
            "User ID": rng.choice(["007", "7", " 7 ", "é"], count),
            "Question": rng.choice(["q1", "q2", "Q1"], count),
            "Course": rng.choice(["algebra", ""], count),
            "Points": rng.choice(["4", "2,5", "0", "", "yes", "50%"], count),
            "Tags": rng.choice(["b | a", "a|b|a", "", "c"], count),
            "duration_ms": rng.permutation(count) * 10,
            "When": times.strftime("%d/%m/%Y %H:%M"),
            "seq": rng.integers(100, size=count),
        }
    ).drop(columns=list({"When", "seq"} - {placed_by}))
    log.to_csv(tmp_path / "log.csv", index=False)
    settings = {"input.max_score": 4, "input.time_zone": "Europe/Paris", "sessions.untimed_events": 7}
    settings |= {"input.columns.timestamp": "When"} if placed_by == "When" else {}

    jobs = ingest(None, tmp_path / "log.csv", **settings).events
    ours = as_events(log, Config().changed(settings))

    assert len(jobs) == count
    jobs["session_id"] = pd.factorize(jobs.session_id)[0] + 1
    same = [name for name in jobs if name != "event_id"]
    pd.testing.assert_frame_equal(ours[same], jobs[same].astype(ours[same].dtypes))
