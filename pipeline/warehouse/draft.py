"""The next run's tables while they are being made. Their files are written but not yet committed.

A table is a list of Parquet files. Changing rows rewrites just the files that hold them.
"""

import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import cached_property, partial, reduce
from typing import Any

import pandas as pd
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipeline.frames import cached
from pipeline.models.fitted import Fitted
from pipeline.paths import literal
from pipeline.spark.groups import map_buckets
from pipeline.warehouse import staging
from pipeline.warehouse.store import DataFile, Warehouse, traced_run
from pipeline.warehouse.survey import Survey, published
from pipeline.warehouse.tables import TABLES

ROWS_A_FILE = 2_000_000
# Writing a table this small again takes one Spark query, where finding what to leave alone takes four.
FEW_ROWS = 5_000
# Some of a table's rows: a condition, keys to match on their columns, or rows to match on a condition.
Scope = Column | DataFrame | tuple[DataFrame, Column]


class Draft:
    def __init__(self, spark: SparkSession, warehouse: Warehouse, before: Survey | None = None) -> None:
        self.spark, self.warehouse = spark, warehouse
        self.started_at = datetime.now(UTC)
        before = before or published(warehouse)
        self.last_run, self.number, self.published = before.last, len(before.runs) + 1, before.files
        self.files = {table: list(files) for table, files in self.published.items()}
        self.model_id: str | None = self.last_run["model_id"] if self.last_run else None
        self.traced_run = traced_run(self.last_run) if self.last_run else 0
        self.key_id: str | None = self.last_run["key_id"] if self.last_run else None
        self.record: dict[str, int] = {}  # for the run's row
        self.details: dict[str, Any] = {}
        # The least and the most rows that a table should end with, counted some other way than by writing it.
        self.expected_rows: dict[str, tuple[int, int | None]] = {}
        self.caches = ExitStack()

    @cached_property
    def model(self) -> Fitted | None:
        return self.warehouse.model(self.model_id) if self.model_id else None

    def adopt(self, model: Fitted) -> None:
        self.model, self.model_id, self.traced_run = model, model.id, 0

    def keep(self, frame: DataFrame) -> DataFrame:
        """Cache a frame for as long as the draft lasts."""
        return cached(frame, self.caches)

    def count(self, table: str) -> int:
        return sum(file.rows for file in self.files[table])

    def read(self, table: str, files: Sequence[DataFile] | None = None) -> DataFrame:
        """The table as it now stands, or some of its files."""
        paths = [literal(self._uri(table, file.path)) for file in (self.files[table] if files is None else files)]
        return self.spark.read.schema(from_arrow_schema(TABLES[table].schema)).parquet(*paths, recursiveFileLookup=True)

    def frame(self, table: str) -> pd.DataFrame:
        """A table that does not grow with events or learners, in the driver."""
        return self.warehouse.read(table, self.files[table]).to_pandas()

    def put(self, table: str, rows: pd.DataFrame) -> None:
        """Replace such a table, unless it already holds these rows."""
        arrow = staging.as_arrow(table, rows)
        if not arrow.equals(self.warehouse.read(table, self.files[table])):
            self.files[table] = [staging.stage(self.warehouse, table, self._new_folder(), arrow)] if len(rows) else []

    def tabulate(self, buckets: DataFrame, function: staging.Tabulator, scopes: Mapping[str, Scope | None]) -> None:
        """Add the tables that `function` makes of each bucket, each in the place of its scope.

        A UDF has one result schema, and this gives several tables. So each task writes its own files.
        """
        stage = partial(staging.stage_tables, self.warehouse.uri, self._new_folder(), list(scopes), function)
        staged = map_buckets(buckets, stage, staging.STAGED, self.caches).collect()
        for table, scope in scopes.items():
            files = [DataFile(*row[1:]) for row in staged if row[0] == table]
            if scope is not None and "event_id" in TABLES[table].key:
                # Most of a replayed history comes out as it was, and its files can stay.
                self.replace(table, self.read(table, files), scope)
                self.warehouse.delete([f"{TABLES[table].folder}/{file.path}" for file in files])
                continue
            if scope is not None:
                self.replace(table, None, scope)
            if "session_id" in TABLES[table].key and files and self.files[table]:
                # A session that carries on is described anew.
                self.replace(table, None, self.read(table, files).select(*TABLES[table].key))
            self.files[table] += files

    def append(self, table: str, rows: DataFrame) -> list[DataFile]:
        folder, storage, before = self._new_folder(), self.warehouse.storage, len(self.files[table])
        self._conform(table, rows).write.option("maxRecordsPerFile", ROWS_A_FILE).parquet(self._uri(table, folder))
        for entry in self.warehouse.files_under(f"{TABLES[table].folder}/{folder}"):
            if entry.extension == "parquet":
                with storage.open_input_file(entry.path) as file:
                    count = pq.read_metadata(file).num_rows
                if count:
                    self.files[table].append(DataFile(f"{folder}/{entry.base_name}", entry.size, count))
        return self.files[table][before:]

    def replace(self, table: str, rows: DataFrame | None, *scopes: Scope) -> None:
        """Put `rows` in the place of those in `scopes`."""
        touched, is_large = list(self.files[table]), self.count(table) > FEW_ROWS
        with ExitStack() as caches:
            if touched and rows is not None and (is_large or "event_id" in TABLES[table].key):
                touched, rows = self._differing(table, self._conform(table, rows), scopes, caches)
            elif touched:
                if is_large:
                    touched = self._files_of(table, self._within(table, scopes))
                stored = self.read(table, touched) if is_large else self.read(table).coalesce(1)
                others = reduce(partial(_picked, how="anti"), scopes, stored)
                rows = others if rows is None else others.unionByName(self._conform(table, rows))
            if rows is not None:
                self.append(table, rows)
        self.files[table] = [file for file in self.files[table] if file not in touched]

    def _differing(
        self, table: str, rows: DataFrame, scopes: Sequence[Scope], caches: ExitStack
    ) -> tuple[list[DataFile], DataFrame]:
        """The files that hold a row which changes, and what to write in their place."""
        match = [*TABLES[table].key, "_digest"]
        # The hash passes over nulls, so where they stand is hashed too.
        digest = F.expr(
            "xxhash64({})".format(", ".join(f"`{name}`, `{name}` IS NULL" for name in TABLES[table].columns))
        )
        old = cached(self._within(table, scopes).withColumn("_digest", digest).select(*match, "_file"), caches)
        rows = cached(rows.withColumn("_digest", digest), caches)
        stale, fresh = old.join(rows, match, "anti"), rows.join(old, match, "anti").drop("_digest")
        touched = self._files_of(table, stale)
        return touched, fresh.unionByName(self.read(table, touched).join(stale, list(TABLES[table].key), "anti"))

    def _within(self, table: str, scopes: Sequence[Scope]) -> DataFrame:
        stored = self.read(table).withColumn("_file", F.col("_metadata.file_name"))
        return reduce(DataFrame.unionByName, (_picked(stored, scope, "semi") for scope in scopes))

    def _files_of(self, table: str, rows: DataFrame) -> list[DataFile]:
        names = {row[0] for row in rows.select("_file").distinct().collect()}
        return [file for file in self.files[table] if file.path.rpartition("/")[2] in names]

    def _conform(self, table: str, rows: DataFrame) -> DataFrame:
        fields = from_arrow_schema(TABLES[table].schema)
        return rows.selectExpr(
            *(f"CAST(`{field.name}` AS {field.dataType.simpleString()}) AS `{field.name}`" for field in fields)
        )

    def _new_folder(self) -> str:
        return f"run-{self.number:06}-{uuid.uuid4().hex[:8]}"

    def _uri(self, table: str, path: str) -> str:
        # A bare path would mean the cluster's default file system.
        return f"{'file:' * self.warehouse.is_local}{self.warehouse.uri}/{TABLES[table].folder}/{path}"


def _picked(rows: DataFrame, scope: Scope, how: str) -> DataFrame:
    """The rows within the scope if `how` is semi, and the others if it is anti."""
    if isinstance(scope, Column):
        return rows.where(scope if how == "semi" else ~scope.eqNullSafe(True))
    return rows.join(scope, scope.columns, how) if isinstance(scope, DataFrame) else rows.join(*scope, how)
