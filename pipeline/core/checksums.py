"""Telling whether two sets of rows are the same, without holding either."""

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds


def checksum(rows: pa.Table | ds.Dataset) -> int:
    """A sum of the rows' hashes, which is the same however they are ordered or cut into batches."""
    with duckdb.connect(config={"autoinstall_known_extensions": False, "enable_external_access": False}) as database:
        database.register("rows", rows)
        return int(database.execute("SELECT coalesce(sum(hash(one)), 0) FROM rows one").fetchall()[0][0])
