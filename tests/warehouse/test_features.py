"""Another program sets a property, or adds a feature or a rule, on one of our tables."""

import json

import pytest

from pipeline.errors import InputError, LearntraceError
from pipeline.warehouse import deltalog
from pipeline.warehouse.maintenance.check import check
from pipeline.warehouse.store import Warehouse
from tests.helpers import read_table, write
from tests.warehouse.nights import delta, night


def alter(folder, table, properties=None, writers=(), readers=(), column=None):
    """As Spark would, since deltalake can set few of these."""
    log = folder / table / "_delta_log"
    actions = [json.loads(line) for path in sorted(log.glob("*.json")) for line in path.read_text().splitlines()]
    meta = [action["metaData"] for action in actions if "metaData" in action][-1]
    meta["configuration"] |= properties or {}
    schema = json.loads(meta["schemaString"])
    for field in schema["fields"]:
        field |= (column or {}).get(field["name"], {})
    protocol = {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": ["appendOnly", *writers, *readers]}
    protocol |= {"minReaderVersion": 3, "readerFeatures": readers} if readers else {}
    commit = [{"metaData": meta | {"schemaString": json.dumps(schema)}}, {"protocol": protocol}]
    write(log / f"{delta(folder, table).version() + 1:020}.json", *map(json.dumps, commit))


@pytest.mark.parametrize(
    ("table", "change", "named"),
    [
        ("sessions", {"properties": {"delta.appendOnly": "true"}}, "delta.appendOnly"),
        ("runs", {"properties": {"delta.appendOnly": "true"}}, "delta.appendOnly"),
        ("sessions", {"writers": ["domainMetadata", "clustering"]}, "clustering"),
        ("sessions", {"readers": ["notYetInvented"]}, "notYetInvented"),
        ("sessions", {"properties": {"delta.constraints.long": "answers > 5"}}, "delta.constraints.long"),
        ("sessions", {"column": {"answers": {"nullable": False}}}, "NOT NULL on the column answers"),
        ("sessions", {"column": {"answers": {"metadata": {"delta.generationExpression": "1"}}}}, "generation"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_commit(lake, table, change, named):
    alter(lake, table, **change)
    entries = set(lake.glob("**/_delta_log/*"))
    with pytest.raises(InputError, match=f"/{table} cannot be .*{named}"):
        night(lake)
    assert set(lake.glob("**/_delta_log/*")) == entries
    assert not list(lake.glob("*/run-000005-*"))


def test_what_can_be_honoured_is_tolerated(lake):
    alter(lake, "events", {"delta.appendOnly": "true"}, column={"event_id": {"nullable": False}})
    feed = {"delta.enableChangeDataFeed": "true", "delta.enableDeletionVectors": "true"}
    alter(lake, "sessions", feed, writers=["changeDataFeed"], readers=["deletionVectors"])
    alter(lake, "rejects", writers=["rowTracking", "domainMetadata"])  # This night has no row for it.
    night(lake)
    assert "night5" in set(read_table(lake, "events").learner_id)
    found = check(Warehouse(str(lake)))
    assert not found.problems and "rejects has the Delta feature rowTracking" in " ".join(found.notes)


def test_our_commits_drop_no_log_entry_whatever_the_properties_say(lake):
    expiry = {"delta.logRetentionDuration": "interval 0 seconds", "delta.checkpointInterval": "1"}
    alter(lake, "events", expiry | {"delta.enableExpiredLogCleanup": "true"})
    night(lake)
    night(lake)
    assert not check(Warehouse(str(lake))).problems


def test_a_refusal_that_was_not_foreseen_names_the_table(lake, monkeypatch):
    monkeypatch.setattr("pipeline.warehouse.storage.features.obstacles", lambda *_, **__: [])
    alter(lake, "sessions", {"delta.appendOnly": "true"})
    with pytest.raises(LearntraceError, match=r"Delta refused a commit to .*/sessions: .*append-only"):
        night(lake)
    assert "night5" not in set(read_table(lake, "events").learner_id)


def test_a_table_that_is_never_left_alone_is_named(lake, monkeypatch):
    def swap(*arguments, real=deltalog.swap, **options):
        delta(lake, "events").alter.set_table_description("busy")
        real(*arguments, **options)

    monkeypatch.setattr(deltalog, "swap", swap)
    with pytest.raises(LearntraceError, match=r"keeps committing to .*/events"):
        night(lake)
