"""What would be lost or wrong is named in a warning, and following the warning mends it."""

import json

from tests.helpers import ingest, write
from tests.ingest.test_formats import statement
from tests.ingest.test_settings import warnings


def test_a_maximum_for_a_table_divides_no_platforms_results(tmp_path):
    write(tmp_path / "a.csv", "user,item,score,time", "a,q,8,2025-01-01")
    results = [{"success": True}, {"score": {"raw": 3, "max": 4}}, {"score": {"scaled": 0.6}}]
    write(tmp_path / "b.jsonl", *(json.dumps(statement(minute=n, result=one)) for n, one in enumerate(results)))
    write(tmp_path / "c.csv", "order_id,user_id,problem_id,correct,original,skill_id,attempt_count", "1,u,p,1,1,2,1")
    assert sorted(ingest(None, tmp_path, input__max_score=10).events.score) == [0.6, 0.75, 0.8, 1, 1]


def test_a_raw_score_with_no_maximum_is_named_and_takes_the_settings(tmp_path):
    file = write(tmp_path / "a.jsonl", json.dumps(statement(result={"score": {"raw": 3}})))
    assert "raw scores of 'q' state no maximum, and are skipped" in warnings(file)
    assert list(ingest(None, file, input__max_score=4).events.score) == [0.75]
