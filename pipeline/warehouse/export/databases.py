"""The little that differs between PostgreSQL and DuckDB."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, Protocol
from urllib.parse import unquote

import adbc_driver_postgresql.dbapi as postgresql
import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.paths import is_url, shown
from pipeline.core.progress import log
from pipeline.errors import InputError, LearntraceError, remedy

LIMIT_EXCEEDED = "54000"  # PostgreSQL's SQLSTATE for a key of over 2,704 bytes, after compression
COLUMNS = (
    "SELECT column_name::text, ordinal_position::int FROM {views}.columns "
    "WHERE table_catalog = current_database() AND table_schema = current_schema() AND {is_named} ORDER BY 2"
)


class Database(Protocol):
    def execute(self, sql: str) -> int:
        """Execute a statement, and return the number of rows changed."""

    def query(self, sql: str) -> list[tuple[Any, ...]]: ...

    def stage(self, name: str, rows: pa.RecordBatchReader) -> None:
        """Stream rows into a new temporary table."""

    def lock(self, table: str) -> None:
        """Make any other export wait for this transaction."""

    def use(self, schema: str) -> None:
        """Work in this schema, which is made if it does not exist."""

    def columns(self, table: str) -> dict[str, int]:
        """The position of each column of the table or view with that name. It is empty if there is none."""

    def upsert(self, table: str, key: Sequence[pa.Field], statement: Callable[[str], str]) -> int:
        """Execute `statement(target)`, where the target is what its ON CONFLICT clause should name."""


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
        # As a `name`, a long one is cut as it was when the schema was made.
        if not self.query(f"SELECT 1 FROM pg_namespace WHERE nspname = {self._text(schema)}::name"):
            self.execute(f"CREATE SCHEMA {quoted(schema)}")
        self.execute(f"SET search_path TO {quoted(schema)}")

    def columns(self, table: str) -> dict[str, int]:
        return dict(self.query(COLUMNS.format(views="information_schema", is_named=f"table_name = '{table}'")))

    def upsert(self, table: str, key: Sequence[pa.Field], statement: Callable[[str], str]) -> int:
        """Upsert on the primary key. If an id is too long for one, the table gets a unique index on digests instead."""
        index, digests = f"learntrace_key_{table}", ", ".join(map(_digest, key))
        if not self.query(f"SELECT 1 FROM pg_indexes WHERE schemaname = current_schema() AND indexname = '{index}'"):
            self.execute("SAVEPOINT upsert")
            try:
                return self.execute(statement(_names(key)))
            except postgresql.Error as error:
                if error.sqlstate != LIMIT_EXCEEDED:
                    raise
            self.execute("ROLLBACK TO SAVEPOINT upsert")
            log.warning("%s has an id too long for a primary key, so a unique index takes that key's place", table)
            primary = f"conrelid = '{quoted(table)}'::regclass AND contype = 'p'"
            for (name,) in self.query(f"SELECT conname::text FROM pg_constraint WHERE {primary}"):
                self.execute(f"ALTER TABLE {quoted(table)} DROP CONSTRAINT {quoted(name)}")
            self.execute(f"CREATE UNIQUE INDEX {index} ON {quoted(table)} ({digests})")
        return self.execute(statement(digests))

    @staticmethod
    def _text(value: str) -> str:
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'"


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
        """Nothing to do, since a DuckDB file has only one writing process."""

    def use(self, schema: str) -> None:
        # Alone, the name could also be that of a database: this file's, `temp` or `system`.
        whole = f"{quoted(self.query('SELECT current_database()')[0][0])}.{quoted(schema)}"
        self.execute(f"CREATE SCHEMA IF NOT EXISTS {whole}")
        self.execute(f"USE {whole}")

    def columns(self, table: str) -> dict[str, int]:
        """The name is matched in any case, since to DuckDB `Events` is the same as `events`."""
        return dict(
            self.query(COLUMNS.format(views="system.information_schema", is_named=f"lower(table_name) = '{table}'"))
        )

    def upsert(self, table: str, key: Sequence[pa.Field], statement: Callable[[str], str]) -> int:
        return self.execute(statement(_names(key)))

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
        failed = " ".join(["The export", *getattr(error, "__notes__", []), "failed"])
        advice = f". {fix}" if (fix := remedy(cause)) else ""
        raise LearntraceError(f"{failed}, and the database is as it was: {shown(cause)}{advice}") from None


@contextmanager
def loading(table: str) -> Iterator[None]:
    """Have `connect` name this table if the database fails."""
    try:
        yield
    except (postgresql.Error, duckdb.Error) as error:
        error.add_note(f"of {table}")
        raise


@contextmanager
def _postgresql(url: str) -> Iterator[Database]:
    with postgresql.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        database = PostgreSQL(cursor)
        database.execute("SET client_min_messages TO warning")
        database.execute("BEGIN")  # In a transaction of the driver's own, it would refuse to go back to a savepoint.
        yield database
        database.execute("COMMIT")


@contextmanager
def _duckdb(path: str) -> Iterator[Database]:
    if not path or path.startswith((":", "md:", "motherduck:")) or is_url(path):
        raise InputError("Name a local file to load into, as in duckdb://analytics.duckdb.")
    # DuckDB would otherwise download extensions by itself.
    with closing(duckdb.connect(path, config={"autoinstall_known_extensions": False})) as connection:
        connection.begin()
        yield DuckDB(connection)
        connection.commit()


def _names(key: Sequence[pa.Field]) -> str:
    return ", ".join(quoted(field.name) for field in key)


def _digest(field: pa.Field) -> str:
    """SQL for the digest of a text column's bytes, or the name of any other column.

    An index may not call convert_to, and this other way to the bytes needs each backslash doubled.
    """
    name = quoted(field.name)
    return (
        f"sha256(decode(replace({name}, chr(92), chr(92) || chr(92)), 'escape'))" if field.type == pa.string() else name
    )


def _without_nul(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Replace zero bytes. PostgreSQL's text cannot hold them, and a damaged row in `rejects` may have some."""
    columns = [
        pc.replace_substring(column, "\0", "\ufffd") if column.type == pa.string() else column for column in batch
    ]
    return pa.record_batch(columns, schema=batch.schema)
