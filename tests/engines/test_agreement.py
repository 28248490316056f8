"""The two engines give the same tables, and a warehouse can go from one to the other on any night."""

import json

import pandas as pd
import pytest

from pipeline.cli import main
from tests.helpers import PUBLIC, assert_same_tables, read_table, write

HEADER = "event_id,learner_id,course_id,item_id,correct,timestamp"
# The warehouse begins with two buckets and doubles them, and a fit is shared out among tasks.
SETTINGS = ["--set=fit.max_iterations=6", "--set=fit.block_events=250", "--set=backfill.step_events=100"]
STEPS = [
    ["run", "1"],
    ["run", "2"],
    ["run", "3", "--refit"],
    ["backfill", "mended", "--from=2025-01-08", "--to=2025-01-09"],
]


@pytest.fixture(scope="module")
def logs(course_log, tmp_path_factory):
    """Three nights with late events, repeats, rejects and contested ids, and two days with other results."""
    folder = tmp_path_factory.mktemp("agreement")
    log = course_log.sort_values("timestamp", ignore_index=True)
    night = pd.Series(pd.cut(log.index / len(log), [-1, 0.4, 0.8, 1], labels=False) + 1).mask(log.index % 97 == 0, 3)
    for number in (1, 2, 3):
        rows = log[(night == number) | ((night < number) & (log.index % 50 == 0))]
        rows[::2].to_csv(write(folder / str(number) / "log.csv"), index=False)
        rows[1::2].to_parquet(folder / str(number) / "log.parquet", index=False)
    given = ["e1,é,algebra,q001,1,2025-01-07", "e1,another,algebra,q001,1,2025-01-12", "e2,é,algebra,q001,?,2025-01-07"]
    write(folder / "1" / "ids.csv", HEADER, *given)
    write(folder / "2" / "ids.csv", HEADER, "e1,third,algebra,q001,1,2025-01-06")
    log.assign(correct=log.correct.mask(log.index % 7 == 0, 1 - log.correct)).drop(index=log.index[::11]).to_csv(
        write(folder / "mended" / "log.csv"), index=False
    )
    return folder


def life(logs, name, engines):
    for (command, source, *flags), engine in zip(STEPS, engines, strict=True):
        arguments = [command, logs / source, *flags, "--warehouse", logs / name, *SETTINGS, f"--set=engine={engine}"]
        assert main(list(map(str, arguments))) == 0
    return logs / name


@pytest.fixture(scope="module")
def reference(logs):
    warehouse = life(logs, "reference", ["local"] * 4)
    runs = read_table(warehouse, "runs")
    assert runs.model_id.nunique() == 3  # two fits, and the update between them
    assert len(read_table(warehouse, "rejects")) == 3
    assert json.loads(runs.details.iloc[-1])["backfill"]["steps"] > 1 and runs.duplicates.any()
    return warehouse


@pytest.mark.parametrize(
    "engines",
    [
        "spark local spark local",
        pytest.param("local spark local spark", marks=pytest.mark.slow),
        pytest.param("spark spark spark spark", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_every_table_is_the_same(spark, logs, reference, engines):
    found = life(logs, engines, engines.split())
    assert_same_tables(found, reference, set(PUBLIC) - {"runs"})
    assert_same_tables(found, reference, ["runs"], ignore=["started_at", "finished_at", "details"])
    assert main(["check", "--warehouse", str(found)]) == 0
