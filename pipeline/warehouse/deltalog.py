"""Reading and writing one table's Delta log."""

import json
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from deltalake import CommitProperties, DeltaTable, PostCommitHookProperties, Schema
from deltalake.transaction import AddAction, RemoveAction, create_table_with_add_actions

from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.tables import Table

# Runs name table versions, so Delta may not drop old log entries by age.
KEEP_LOG = {"delta.enableExpiredLogCleanup": "false"}
# A reader starts from the last checkpoint, so opening a table takes no longer as nights go by.
VERSIONS_A_CHECKPOINT = 10
SIGNATURE = "learntrace"
FENCE = "learntrace_fence"


@dataclass(frozen=True)
class Entry:
    """What one commit did."""

    operation: str
    is_signed: bool  # by learntrace, which has done so since warehouse format 3
    is_fence: bool
    added: frozenset[str]
    removed: frozenset[str]
    changes_rows: bool
    hides_rows: bool  # with deletion vectors, which leave the files as they are

    @classmethod
    def parse(cls, content: bytes) -> "Entry":
        actions = [json.loads(line) for line in content.splitlines() if line.strip()]
        if not actions:
            raise ValueError("it is empty")
        adds, removes, notes = (
            [action[kind] for action in actions if action.get(kind)] for kind in ("add", "remove", "commitInfo")
        )
        return cls(
            operation=notes[0].get("operation", "a commit") if notes else "a commit",
            is_signed=any(SIGNATURE in note for note in notes),
            is_fence=any(FENCE in note for note in notes),
            added=frozenset(unquote(add["path"]) for add in adds),
            removed=frozenset(unquote(remove["path"]) for remove in removes),
            changes_rows=any(action.get("dataChange", True) for action in adds + removes),
            hides_rows=any(add.get("deletionVector") for add in adds),
        )


def entry_path(table: Table, version: int) -> str:
    return f"{table.folder}/_delta_log/{version:020}.json"


def listed_files(delta: DeltaTable) -> list[tuple[str, int, int | None]]:
    """Each file's path, size and rows. Another writer may have left the rows out."""
    if not delta.file_uris():
        return []
    actions = pa.table(delta.get_add_actions())
    columns = (actions[name].to_pylist() for name in ("path", "size_bytes", "num_records"))
    return [(unquote(path), size, rows) for path, size, rows in zip(*columns, strict=True)]


def create(url: str, table: Table, files: Collection[DataFile]) -> None:
    schema, actions = Schema.from_arrow(table.schema), _adds(files, changes_rows=True)
    create_table_with_add_actions(url, schema, actions, configuration=KEEP_LOG, **_signed())


def has_layout(delta: DeltaTable, table: Table) -> bool:
    return bool(delta.schema() == Schema.from_arrow(table.schema))


def lacking_columns(delta: DeltaTable, table: Table) -> list[str]:
    known = {field.name for field in delta.schema().fields}
    return [name for name in table.columns if name not in known]


def add_columns(delta: DeltaTable, table: Table) -> None:
    lacking = pa.schema(map(table.schema.field, lacking_columns(delta, table)))
    delta.alter.add_columns(Schema.from_arrow(lacking).fields, **_signed())


def overwrite(delta: DeltaTable, table: Table, files: Collection[DataFile]) -> None:
    """Replace the files and the schema at once."""
    schema, actions = Schema.from_arrow(table.schema), _adds(files, changes_rows=True)
    delta.create_write_transaction([*actions], "overwrite", schema, **_signed())


def swap(delta: DeltaTable, added: Collection[DataFile], removed: Collection[DataFile], *, changes_rows: bool) -> None:
    removes = [RemoveAction(file.path, changes_rows, _now(), file.size, {}) for file in sorted(removed)]
    actions: list[AddAction | RemoveAction] = [*_adds(added, changes_rows=changes_rows), *removes]
    delta.create_write_transaction(actions, "append", delta.schema(), **_signed())


def fence(delta: DeltaTable | None, url: str, table: Table) -> None:
    """Take the next version with a commit that changes nothing, so that a commit prepared for that version fails."""
    if delta:
        delta.create_write_transaction([], "append", delta.schema(), **_signed(FENCE))
    else:
        create_table_with_add_actions(
            url, Schema.from_arrow(table.schema), [], configuration=KEEP_LOG, **_signed(FENCE)
        )


def _signed(*notes: str) -> dict[str, Any]:
    metadata: dict[str, Any] = dict.fromkeys([SIGNATURE, *notes], True)
    return {
        # Without retries, a commit lands on the version after the one that was read, or fails.
        "commit_properties": CommitProperties(custom_metadata=metadata, max_commit_retries=0),
        # Whatever properties another program has set, our commits must not drop the entries that runs name.
        "post_commithook_properties": PostCommitHookProperties(create_checkpoint=False, cleanup_expired_logs=False),
    }


def _adds(files: Collection[DataFile], *, changes_rows: bool) -> list[AddAction]:
    return [AddAction(file.path, file.size, {}, _now(), changes_rows, file.stats or "") for file in sorted(files)]


def _now() -> int:
    return int(time.time() * 1000)
