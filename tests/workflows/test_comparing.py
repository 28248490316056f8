"""`check --logs` and `backfill --dry-run`."""

import json

from tests.helpers import stored_files, write

HEADER = "event_id,learner_id,item_id,correct,timestamp"
KEPT, EDITED, DROPPED = "e1,a,q,1,2025-03-01", "e2,a,r,0,2025-03-02", "e3,b,q,1,2025-03-02"


def mended(tmp_path):
    write(tmp_path / "logs" / "a.csv", HEADER, KEPT, EDITED.replace(",0,", ",1,"))
    return write(tmp_path / "logs" / "b.csv", HEADER, "e4,c,q,1,2025-03-03").parent


def test_check_says_which_events_differ_by_day_and_file(quickly, engine_name, tmp_path):
    quickly("ingest", write(tmp_path / "logs" / "a.csv", HEADER, KEPT, EDITED, DROPPED))
    logs, before = mended(tmp_path), stored_files(tmp_path / "w")
    found = json.loads(quickly("check", "--logs", logs, "--json", f"--set=engine={engine_name}", status=4).out)
    assert found["by_day_and_file"] == [
        {"day": "2025-03-02", "file": f"{logs}/a.csv", "missing": 0, "different": 1, "extra": 1},
        {"day": "2025-03-03", "file": f"{logs}/b.csv", "missing": 1, "different": 0, "extra": 0},
    ]
    shown = [(one["is"], one["event_id"], one["values"].get("correct")) for one in found["examples"]]
    assert shown == [("missing", "e4", None), ("different", "e2", [0, 1]), ("extra", "e3", None)]
    assert stored_files(tmp_path / "w") == before


def test_a_dry_run_foretells_the_backfill_after_which_check_passes(quickly, tmp_path):
    days = ["--from=2025-03-01", "--to=2025-03-31"]
    log = write(tmp_path / "logs" / "a.csv", HEADER, KEPT, EDITED, DROPPED)
    assert "3 added" in quickly("backfill", log, *days, "--dry-run").out
    assert not (tmp_path / "w").exists()
    quickly("ingest", log)
    logs, before = mended(tmp_path), stored_files(tmp_path / "w")
    assert "1 added, 1 changed, 1 removed" in quickly("backfill", logs, *days, "--dry-run").out
    assert stored_files(tmp_path / "w") == before
    assert "1 added, 1 changed, 1 removed" in quickly("backfill", logs, *days).out
    assert "0 missing, 0 different, 0 extra" in quickly("check", "--logs", logs).out


def test_totals_stay_exact_when_there_are_too_many_days_to_list(quickly, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.buckets.discrepancies.MOST_PLACES", 3)
    quickly("ingest", write(tmp_path / "a.csv", HEADER, KEPT))
    log = write(tmp_path / "b.csv", HEADER, *(f"n{day},kid{day},q,1,2025-04-{day:02}" for day in range(1, 21)))
    shown = quickly("check", "--logs", log, "--set=fit.block_events=1", status=4)
    assert "20 missing, 0 different, 1 extra" in shown.err
    assert [line.split()[-3:] for line in shown.out.splitlines() if line.startswith("later")] == [["18", "0", "0"]]
