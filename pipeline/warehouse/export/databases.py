"""The little that differs between PostgreSQL and DuckDB."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol
from urllib.parse import unquote

import adbc_driver_postgresql.dbapi as postgresql
import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError, LearntraceError
from pipeline.paths import is_url, shown


class Database(Protocol):
    def execute(self, sql: str) -> int:
        """Returns the number of rows changed."""

    def query(self, sql: str) -> list[tuple[Any, ...]]: ...

    def stage(self, name: str, rows: pa.RecordBatchReader) -> None:
        """Stream rows into a new temporary table."""

    def lock(self, table: str) -> None:
        """Make any other export wait for this transaction."""

    def use(self, schema: str) -> None:
        """Work in this schema, which is made if it does not exist."""


class PostgreSQL:
    def __init__(self, cursor: Any) -> None:
        self._cursor = cursor

    def execute(self, sql: str) -> int:
        self._cursor.adbc_statement.set_sql_query(sql)
        return int(self._cursor.adbc_statement.execute_update())

    def query(self, sql: str) -> list[tuple[Any, ...]]:
        with self._cursor.connection.cursor() as cursor:
            cursor.execute(sql)
            return list(cursor.fetchall())

    def stage(self, name: str, rows: pa.RecordBatchReader) -> None:
        with self._cursor.connection.cursor() as cursor:
            cursor.adbc_ingest(name, rows.schema.empty_table(), temporary=True)
            # A batch at a time, or the driver would report a failure to read the warehouse as its own.
            for batch in rows:
                cursor.adbc_ingest(name, _without_nul(batch), mode="append", temporary=True)
        self.execute(f"ANALYZE {name}")

    def lock(self, table: str) -> None:
        self.execute(f"LOCK TABLE {table} IN EXCLUSIVE MODE")

    def use(self, schema: str) -> None:
        # Even with IF NOT EXISTS, CREATE SCHEMA needs a right that the schema's owner may lack.
        if (schema,) not in self.query("SELECT nspname::text FROM pg_namespace"):
            self.execute(f"CREATE SCHEMA {quoted(schema)}")
        self.execute(f"SET search_path TO {quoted(schema)}")


class DuckDB:
    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self._connection = connection

    def execute(self, sql: str) -> int:
        return sum(row[0] for row in self.query(sql))

    def query(self, sql: str) -> list[tuple[Any, ...]]:
        return self._connection.execute(sql).fetchall()

    def stage(self, name: str, rows: pa.RecordBatchReader) -> None:
        self.execute(f"CREATE TEMPORARY TABLE {name} AS FROM {self._register(rows.schema.empty_table())}")
        # A batch at a time, so that files are read on this thread and not on DuckDB's own.
        for batch in rows:
            self.execute(f"INSERT INTO {name} FROM {self._register(pa.table(batch))}")

    def lock(self, table: str) -> None:
        """A DuckDB file has one writing process already."""

    def use(self, schema: str) -> None:
        self.execute(f"CREATE SCHEMA IF NOT EXISTS {quoted(schema)}")
        self.execute(f"USE {quoted(schema)}")

    def _register(self, rows: pa.Table) -> str:
        self._connection.register("learntrace_batch", rows)
        return "learntrace_batch"


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


@contextmanager
def connect(url: str, schema: str | None) -> Iterator[Database]:
    """One transaction, committed if the block ends well."""
    if url.startswith(("postgresql://", "postgres://")):
        opened = _postgresql(url)
    elif url.startswith("duckdb:") or url.endswith(".duckdb"):
        opened = _duckdb(re.sub("^duckdb:(//)?", "", url))
    else:
        raise InputError("--to takes postgresql://user@host/database, or duckdb://path/to/file.duckdb.")
    try:
        with opened as database:
            if schema:
                database.use(schema)
            yield database
    except (postgresql.Error, duckdb.Error) as error:
        cause = " ".join(str(error).split())
        # A driver may quote the whole URL, or just the part of a password that it could not parse.
        for secret in filter(None, re.findall(r"://[^:/]*:(.*)@|password=([^&]*)", url)):
            for part in filter(None, ["".join(secret), unquote("".join(secret)), *re.split("[@/?#]", "".join(secret))]):
                cause = cause.replace(part, "***")
        raise LearntraceError(f"The export failed, and the database is as it was: {shown(cause)}") from None


@contextmanager
def _postgresql(url: str) -> Iterator[Database]:
    with postgresql.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        database = PostgreSQL(cursor)
        database.execute("SET client_min_messages TO warning")
        connection.adbc_connection.set_autocommit(False)
        yield database
        connection.adbc_connection.commit()


@contextmanager
def _duckdb(path: str) -> Iterator[Database]:
    if not path or path.startswith((":", "md:", "motherduck:")) or is_url(path):
        raise InputError("Name a local file to load into, as in duckdb://analytics.duckdb.")
    # DuckDB would otherwise download extensions by itself.
    with closing(duckdb.connect(path, config={"autoinstall_known_extensions": False})) as connection:
        connection.begin()
        yield DuckDB(connection)
        connection.commit()


def _without_nul(batch: pa.RecordBatch) -> pa.RecordBatch:
    """PostgreSQL's text cannot hold the zero byte, which a damaged row in `rejects` may have."""
    columns = [
        pc.replace_substring(column, "\0", "\ufffd") if column.type == pa.string() else column for column in batch
    ]
    return pa.record_batch(columns, schema=batch.schema)
