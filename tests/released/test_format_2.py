"""format-2.zip holds logs, the warehouse that two runs made of them in format 2, and its export to DuckDB."""

import pandas as pd

from tests.helpers import read_table, write
from tests.warehouse.nights import unpack
from tests.warehouse.test_export import assert_holds

KEPT = ["events", "sessions", "rejects", "engagement", "predictions"]


def test_a_warehouse_and_its_database_carry_on_whole(learntrace, tmp_path):
    warehouse, url = unpack(tmp_path), f"duckdb://{tmp_path}/exported.duckdb"
    before = {name: read_table(warehouse, name) for name in KEPT}
    night = write(tmp_path / "night.csv", "learner_id,item_id,correct,timestamp,duration", "new,q,1,2025-01-14,9")
    learntrace("check", "--warehouse", warehouse)

    learntrace("run", night, "--warehouse", warehouse, "--no-refit")

    for name, rows in before.items():
        after = read_table(warehouse, name).query("learner_id != 'new'").reset_index(drop=True)
        pd.testing.assert_frame_equal(after[rows.columns], rows, rtol=0, atol=1e-9, obj=name)
    learntrace("check", "--warehouse", warehouse)
    learntrace("export", "--warehouse", warehouse, "--to", url)
    assert_holds(url, warehouse)
    learntrace("rollback", "--warehouse", warehouse, "--to", 1)
    assert len(read_table(warehouse, "events")) == 417
