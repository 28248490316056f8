"""Making the tables known to the Spark session's catalog, by their locations."""

import re

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.paths import shown
from pipeline.progress import log
from pipeline.spark.session import get_spark
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.survey import published
from pipeline.warehouse.tables import TABLES

PROVIDER = "delta"


def statements(warehouse: Warehouse, schema: str) -> list[str]:
    """Spark SQL that registers each public table. It starts no Spark."""
    tables = [
        f"CREATE TABLE IF NOT EXISTS {name} USING {PROVIDER} LOCATION {_text(location)}"
        for name, location in _locations(warehouse, schema).items()
    ]
    return [f"CREATE SCHEMA IF NOT EXISTS {_identifier(schema)}", *tables]


def register(warehouse: Warehouse, schema: str, config: Config) -> bool:
    """Returns False, having changed nothing, if this session cannot take Delta tables."""
    locations = _locations(warehouse, schema)
    spark = get_spark(config.spark)
    try:
        if not _reads_delta(spark, next(iter(locations.values()))):
            return False
        create_schema, *create_tables = statements(warehouse, schema)
        # Even with IF NOT EXISTS, creating a schema needs a right that its owner may lack.
        if spark.catalog.databaseExists(_identifier(schema)):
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
    if "." not in schema and spark.conf.get("spark.sql.catalogImplementation", "hive") == "in-memory":
        log.warning("Unless this session has a catalog of its own, Spark forgets these tables when it ends.")
    return True


def _locations(warehouse: Warehouse, schema: str) -> dict[str, str]:
    if not published(warehouse).runs:
        raise InputError(f"{warehouse.name} has no published run. Run `learntrace run` first.")
    root = f"file:{warehouse.uri}" if warehouse.is_local else shown(warehouse.uri)
    # A warehouse of an earlier format gains the newer tables with its next run.
    names = [name for name, table in TABLES.items() if not table.internal and warehouse.delta(name)]
    return {f"{_identifier(schema)}.`{name}`": f"{root}/{name}" for name in names}


def _reads_delta(spark: SparkSession, location: str) -> bool:
    try:
        return bool(spark.read.format(PROVIDER).load(location).columns)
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


def _identifier(name: str) -> str:
    if not all(parts := name.split(".")):
        raise InputError(f"--schema '{name}' has an empty part. Write it as SCHEMA or CATALOG.SCHEMA.")
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def _text(value: str) -> str:
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
