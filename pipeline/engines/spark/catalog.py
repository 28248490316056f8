"""Registering tables in Spark's catalog."""

import re
from collections.abc import Mapping, Sequence

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from pipeline.core.paths import shown
from pipeline.errors import InputError


def create(spark: SparkSession, provider: str, schema: str, locations: Mapping[str, str], sql: Sequence[str]) -> bool:
    """Run the statements that create the schema and its tables. Returns False if Spark cannot read such tables."""
    create_schema, *create_tables = sql
    try:
        if not _reads(spark, provider, next(iter(locations.values()))):
            return False
        # Even with IF NOT EXISTS, creating a schema needs a right that its owner may lack.
        if spark.catalog.databaseExists(schema):
            for name, location in locations.items():
                _require_free(spark, name, location)
        else:
            spark.sql(create_schema)
        for statement in create_tables:
            spark.sql(statement)
    except PySparkException as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(
            f"The catalog refused: {cause} Use --print, and have its owner run those statements."
        ) from error
    return True


def is_in_memory(spark: SparkSession) -> bool:
    return spark.conf.get("spark.sql.catalogImplementation", "hive") == "in-memory"


def _reads(spark: SparkSession, provider: str, location: str) -> bool:
    try:
        return bool(spark.read.format(provider).load(location).columns)
    except Exception as error:
        if re.search("DATA_SOURCE_NOT_FOUND|DELTA_CONFIGURE_SPARK_SESSION", str(error)):
            return False
        raise


def _require_free(spark: SparkSession, name: str, location: str) -> None:
    if spark.catalog.tableExists(name):
        facts = {row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()}
        if shown(facts.get("Location", "")).rstrip("/") not in (shown(location), shown(location).replace(" ", "%20")):
            raise InputError(
                f"The catalog has another table called {name}. Nothing was changed. Choose another --schema."
            )
