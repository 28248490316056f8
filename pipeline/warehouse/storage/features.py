"""What another program may have switched on for a table, and whether our commits can honour it.

We commit whole files that are already written, and deltalake checks no rule against their rows.
"""

from collections.abc import Iterator

from deltalake import DeltaTable

from pipeline.warehouse.tables import Table

# These ask nothing more of such a commit, unless one of the properties or column rules below is set.
HONOURED = {
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "checkpointProtection",
    "columnMapping",
    "deletionVectors",
    "domainMetadata",
    "generatedColumns",
    "inCommitTimestamp",
    "invariants",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
IDENTITY_VERSION = 6  # of the writer protocol, which implies identity columns without listing them
COLUMN_RULES = {"delta.invariants": "an invariant", "delta.generationExpression": "a generation expression"}
DROP_FEATURE = "Drop that feature from the table, or build a new warehouse from your logs."


def obstacles(delta: DeltaTable, table: Table, *, removes_rows: bool) -> Iterator[tuple[str, str]]:
    """Each thing that stands in the way of a commit, with its fix."""
    protocol, properties = delta.protocol(), delta.metadata().configuration
    implied = ["identityColumns"] if protocol.min_writer_version == IDENTITY_VERSION else []
    for feature in sorted({*implied, *(protocol.writer_features or [])} - HONOURED):
        yield f"the Delta feature {feature}", DROP_FEATURE
    if removes_rows and properties.get("delta.appendOnly", "").lower() == "true":
        yield "delta.appendOnly, which forbids replacing rows", "Unset that property."
    for name in sorted(name for name in properties if name.startswith("delta.constraints.")):
        yield f"the constraint {name}", "Drop it, and put the rule in a suite, as docs/validation.md describes."
    for field in delta.schema().fields:
        if not field.nullable and field.name not in table.key:  # A key is never null.
            yield f"NOT NULL on the column {field.name}", "Drop that constraint."
        for rule in COLUMN_RULES.keys() & field.metadata.keys():
            yield f"{COLUMN_RULES[rule]} on the column {field.name}", "Remove it."
