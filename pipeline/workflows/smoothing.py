"""Smooth numeric columns for each learner, with one linear system fitted to all of them."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.events import TRACK
from pipeline.ingest import values
from pipeline.ingest.arrays import column, each_distinct, first_reason
from pipeline.ingest.plain_tables import read_columns, require_columns
from pipeline.ingest.sources.frames import quoted
from pipeline.models import em
from pipeline.models.linear.estimator import LinearEstimator
from pipeline.models.linear.series import Series, starting_system
from pipeline.paths import literal
from pipeline.spark import blocks, tasks
from pipeline.spark.groups import group_count, map_groups
from pipeline.spark.session import get_spark
from pipeline.warehouse.draft import on_spark
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.survey import published
from pipeline.warehouse.tables import TABLES

FORMAT_VERSION = 1
MOST_STEPS_A_ROW = 1_000


@dataclass(frozen=True)
class Request:
    source: Path  # a CSV or Parquet file or folder, or a table of a warehouse
    columns: Sequence[str]
    order: str
    out: Path
    absent_as_zero: bool = False


def smooth(request: Request, config: Config) -> dict[str, Any]:
    """Write `smoothed/`, as Parquet, and `system.json` to the folder. Returns what the second holds."""
    if request.out.is_file() or any(request.out.glob("*")):
        raise InputError(f"{request.out} already has files. Choose another --out.")
    rows = _read(get_spark(config.spark), request, config)
    keys = [name for name in TRACK if name in rows.columns]
    with ExitStack() as caches:
        rows = tasks.kept(_typed(rows, keys, request), caches)
        series, steps = _survey(rows, keys, request)
        count = group_count(rows, steps, config.fit.block_events)
        groups = rows.repartition(count, *keys)
        start = starting_system(len(request.columns), config.linear.states)
        with blocks.of_groups(groups, series.pack, count, steps, config) as total:
            progress = em.iterate(LinearEstimator(config, start, config.linear.learn), total, "Fitting the system")

        schema = StructType(rows.select(*keys, "_order").schema.fields[:])
        for name, ending in product(request.columns, ["", "_smoothed", "_sd"]):
            schema.add(name + ending, "double")
        smoothed = map_groups(groups, partial(series.smooth, progress.parameters), schema)
        order = F.date_from_unix_date(F.col("_order").cast("int")) if _is_dated(rows) else F.col("_order")
        smoothed.withColumn("_order", order).withColumnRenamed("_order", request.order).write.parquet(
            f"file:{request.out.resolve()}/smoothed"
        )
    found = {
        "format_version": FORMAT_VERSION,
        "columns": list(request.columns),
        "centre": series.centre.tolist(),
        "scale": series.scale.tolist(),
        "step": series.step,
        "rows": steps,
        **{name: value.tolist() for name, value in progress.parameters._asdict().items()},
        "history": progress.history,
        "converged": em.has_converged(progress.history, config.fit.tolerance),
    }
    (request.out / "system.json").write_text(json.dumps(found, indent=1))
    return found


def _read(spark: SparkSession, request: Request, config: Config) -> DataFrame:
    source, needed = request.source, ["learner_id", request.order, *request.columns]
    if not source.exists():
        raise InputError(f"{source}: no such file or folder. Check the path.")
    if (source / "_delta_log").is_dir():
        if source.name not in TABLES:
            raise InputError(f"{source} is not a table of a learntrace warehouse. Save it as CSV or Parquet.")
        warehouse = Warehouse(str(source.parent))
        rows = on_spark(spark, warehouse, source.name, published(warehouse).files[source.name])
    elif source.suffix == ".parquet" or any(source.glob("**/*.parquet")):
        rows = spark.read.parquet("file:" + literal(str(source.resolve())))
    else:
        return read_columns(spark, str(source.resolve()), needed, request.order, config)
    require_columns(str(source), needed, rows.columns)
    return rows.withColumn("_problem", F.lit(None).cast("string"))


def _typed(rows: DataFrame, keys: list[str], request: Request) -> DataFrame:
    """The values as `_0`, `_1`…, and the order as a whole number: for a date, its day since the epoch."""
    numbered = {f"_{n}": name for n, name in enumerate(request.columns)}
    names = {**{key: key for key in [*keys, "_problem"]}, "_order": request.order, **numbered}
    schema = dict.fromkeys([*keys, "_problem"], pa.string()) | {"_order": pa.int64(), "_is_date": pa.bool_()}
    text = rows.select(*(quoted(theirs).cast("string").alias(ours) for ours, theirs in names.items()))
    return tasks.mapped(
        text, partial(_typed_batch, keys, request), pa.schema(schema | dict.fromkeys(numbered, pa.float64()))
    )


def _typed_batch(keys: list[str], request: Request, rows: pa.Table) -> pa.Table:
    text = values.text(column(rows, "_order"))
    number = values.whole_number(text)
    order = pc.coalesce(number, values.day_number(text))
    typed = {key: column(rows, key).fill_null("") for key in keys} | {"_order": order, "_is_date": number.is_null()}
    problems = {
        f"'{request.order}' must be a date or a whole number in every row": order.is_null(),
        "a learner_id is missing": column(rows, "learner_id").is_null(),
    }
    for n, name in enumerate(request.columns):
        given = each_distinct(values.text(column(rows, f"_{n}")), values.ungrouped, pa.string())
        typed[f"_{n}"] = values.number(given)
        is_blank = pc.is_in(pc.utf8_lower(given.fill_null("nan")), pa.array([*values.BLANK, "nan"]))
        problems[f"'{name}' must hold numbers or nothing"] = pc.invert(
            pc.coalesce(pc.is_finite(typed[f"_{n}"]), is_blank)
        )
    return pa.table(typed | {"_problem": pc.coalesce(column(rows, "_problem"), first_reason(problems))})


def _is_dated(rows: DataFrame) -> bool:
    return bool(rows.select("_is_date").take(1)[0][0])


def _survey(rows: DataFrame, keys: list[str], request: Request) -> tuple[Series, int]:
    """How the rows become sequences, and how many steps those have in all."""
    names = [f"_{n}" for n in range(len(request.columns))]
    gap = F.col("_order") - F.lag("_order").over(Window.partitionBy(*keys).orderBy("_order"))
    count, problem, gaps, span, firsts, *moments = (
        rows.withColumn("_gap", gap)
        .agg(
            F.count("*"),
            F.min("_problem"),
            F.collect_set("_gap"),
            F.sum("_gap"),
            F.count_if(F.col("_gap").isNull()),
            *map(F.mean, names),
            *map(F.stddev_pop, names),
        )
        .collect()[0]
    )
    if problem or None in moments:
        raise InputError(
            f"{request.source}: {problem or 'a column to smooth has no values'}. Mend it, or choose others."
        )
    if 0 in gaps:
        raise InputError(f"{request.source}: a learner has two rows for one '{request.order}'. Add them up first.")
    step = int(np.gcd.reduce(gaps or [1]))
    steps = firsts + (span or 0) // step
    if steps > MOST_STEPS_A_ROW * count:
        raise InputError(
            f"{request.source}: '{request.order}' is far from evenly spaced. Order by day, week or number."
        )
    centre, scale = np.reshape(moments, (2, -1))
    return Series(keys, request.columns, step, centre, np.where(scale > 0, scale, 1), request.absent_as_zero), steps
