"""Making the tables known to the Spark session's catalog, by their locations."""

from pipeline.config import Config
from pipeline.core.paths import shown
from pipeline.core.progress import log
from pipeline.errors import InputError, NoJava
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.store import Warehouse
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
    """Register the tables. Returns False, having changed nothing, if this session cannot take Delta tables."""
    from pipeline.engines.spark import catalog, session  # Printing the statements needs no Spark.

    locations = _locations(warehouse, schema)
    try:
        spark = session.get_spark(config.spark)
    except NoJava as error:
        raise NoJava(f"A catalog is reached through Spark. {error} Or use --print.") from None
    if not catalog.create(spark, PROVIDER, _identifier(schema), locations, statements(warehouse, schema)):
        return False
    if "." not in schema and catalog.is_in_memory(spark):
        log.warning("Unless this session has a catalog of its own, Spark forgets these tables when it ends.")
    return True


def _locations(warehouse: Warehouse, schema: str) -> dict[str, str]:
    if not published(warehouse).runs:
        raise InputError(f"{warehouse.name} has no published run. Run `learntrace run` first.")
    root = f"file:{warehouse.uri}" if warehouse.is_local else shown(warehouse.uri)
    # A warehouse of an earlier format gains the newer tables with its next run.
    names = [name for name, table in TABLES.items() if not table.internal and warehouse.delta(name)]
    return {f"{_identifier(schema)}.`{name}`": f"{root}/{name}" for name in names}


def _identifier(name: str) -> str:
    if not all(parts := name.split(".")):
        raise InputError(f"--schema '{name}' has an empty part. Write it as SCHEMA or CATALOG.SCHEMA.")
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def _text(value: str) -> str:
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
