import pyarrow.parquet as pq

from pipeline.reading import pseudonyms
from pipeline.reading.erased import ERASED
from pipeline.warehouse.store import Warehouse
from tests.helpers import PUBLIC, assert_same_tables, read_table, write

HEADER = "learner_id,course_id,item_id,correct,timestamp"
TABLES = set(PUBLIC) - {"runs"}
ANY_REJECTS = "--set=clean.max_reject_share=1"


def files_mentioning(warehouse, text):
    def content(path):
        return str(pq.read_table(path).to_pylist()).encode() if path.suffix == ".parquet" else path.read_bytes()

    return [path for path in warehouse.rglob("*") if path.is_file() and text.encode() in content(path)]


def test_rollback_compact_and_vacuum(learntrace, published, warehouse, tmp_path):
    night = [
        "run",
        write(tmp_path / "log.csv", HEADER, "learner01,algebra,q001,1,2025-03-01"),
        "--warehouse",
        warehouse,
    ]
    learntrace(*night)
    learntrace("rollback", "--warehouse", warehouse, "--to", 1)
    assert_same_tables(warehouse, published / "warehouse", TABLES)
    assert "1 kept" in learntrace(*night).out
    before = {name: read_table(warehouse, name) for name in TABLES}

    learntrace("compact", "--warehouse", warehouse)
    learntrace("vacuum", "--warehouse", warehouse, "--keep-runs", 1)

    assert all(read_table(warehouse, name).equals(rows) for name, rows in before.items())
    assert len(list((warehouse / "events").rglob("part-*"))) == 1
    assert "vacuumed" in learntrace("rollback", "--warehouse", warehouse, "--to", 2, status=2).err
    assert "Nothing new" in learntrace(*night).out


def test_an_erased_learner_is_gone_for_good(learntrace, published, warehouse, tmp_path):
    rows = [
        HEADER,
        "learner07,algebra,q001,1,2025-03-01",
        "learner07,algebra,q001,?,2025-03-01",
        "x,learner07,cut short",
    ]
    named = write(tmp_path / "learner07.csv", *rows, "cut short")
    learntrace("run", named, "--warehouse", warehouse, ANY_REJECTS)
    write(next((warehouse / "events").glob("run-*")) / "part-9.parquet#1", "learner07, half written")
    others = read_table(warehouse, "predictions").query("learner_id != 'learner07'").reset_index(drop=True)
    assert files_mentioning(warehouse, "learner07")

    learntrace("erase", "--warehouse", warehouse, "--learner", "learner07")
    assert not files_mentioning(warehouse, "learner07")
    assert "cut short" in set(read_table(warehouse, "rejects").raw)
    held = ["--warehouse", warehouse, "--no-refit"]  # An update would move the questions that lost answers.
    assert "Nothing new" in learntrace("run", named, *held).out
    assert len(Warehouse(str(warehouse)).model(others.model_id[0]).learners) == 39

    again = learntrace("run", write(tmp_path / "learner07 again.csv", *rows, "cut short again"), *held, ANY_REJECTS)
    assert f"3 skipped: {ERASED}" in again.out
    assert not files_mentioning(warehouse, "learner07")
    assert read_table(warehouse, "predictions").equals(others)
    assert read_table(warehouse, "questions").answers.sum() == len(others)
    learntrace("rollback", "--warehouse", warehouse, "--to", 1, status=2)


def test_pseudonyms_hide_ids_and_the_key_and_refuse_another_key(learntrace, tmp_path, monkeypatch):
    rows = [HEADER, "secret-id,c,q,1,2025-03-01", "secret-id,c,q,?,2025-03-02", "c,secret-id"]
    warehouse, key = tmp_path / "w", "correct horse battery staple"
    options = ["--warehouse", warehouse, "--set=privacy.pseudonyms=true", ANY_REJECTS]
    assert pseudonyms.KEY_VARIABLE in learntrace("ingest", write(tmp_path / "log.csv", *rows), *options, status=2).err

    monkeypatch.setenv(pseudonyms.KEY_VARIABLE, key)
    learntrace("ingest", tmp_path / "log.csv", *options)
    assert list(read_table(warehouse, "events").learner_id) == [pseudonyms.pseudonym(key.encode(), "secret-id")]
    assert len(read_table(warehouse, "rejects")) == 2
    assert not files_mentioning(warehouse, "secret-id") + files_mentioning(warehouse, key)

    monkeypatch.setenv(pseudonyms.KEY_VARIABLE, key + "!")
    assert "settings differ" in learntrace("erase", "--learner", "secret-id", *options, status=2).err
    monkeypatch.setenv(pseudonyms.KEY_VARIABLE, key)
    learntrace("erase", "--learner", "secret-id", *options)
    assert read_table(warehouse, "events").empty
