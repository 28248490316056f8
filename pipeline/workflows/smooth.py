"""Smooth numeric columns for each learner, with one linear system fitted to all of them."""

import json
import math
import shutil
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.buckets import frames, shuffle
from pipeline.cleaning.outcomes import tally
from pipeline.config import Config
from pipeline.core import arrays
from pipeline.core.arrays import column, each_distinct, first_reason, holds
from pipeline.core.events import TRACK
from pipeline.engines.base import Engine, Partitions
from pipeline.engines.choice import Workload, engine_for
from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.models.fitting import em
from pipeline.models.linear.estimator import LinearEstimator
from pipeline.models.linear.series import Series, starting_system
from pipeline.models.linear.system import LinearSystem
from pipeline.models.protocol import Statistics
from pipeline.reading import plain_tables
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.typing import times, values
from pipeline.warehouse.commit.state import published
from pipeline.warehouse.storage.layout import buckets_for
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES
from pipeline.workflows.steps.partitioning import text_rows
from pipeline.workflows.steps.passes import over_blocks

FORMAT_VERSION = 1
# With more steps than this for each row, the order column is too unevenly spaced to use.
MOST_STEPS_A_ROW = 1_000
# A spread below this share of the mean is only the rounding of that mean.
ROUNDING = 1e-12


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
    names = [*TRACK, request.order, *(name + ending for name in request.columns for ending in ("", "_smoothed", "_sd"))]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The result would have two columns called '{twice[0]}'. Change --columns or --order.")
    workload, files = _source(request.source)
    with engine_for(workload, config) as engine, ExitStack() as caches:
        rows, keys = _read(engine, engine.find(workload.logs) if files is None else files, request, config)
        rows = rows.kept(caches)
        counts = _counts(rows, request)
        tracks = _by_track(rows, buckets_for(counts["rows"], config), len(request.columns)).kept(caches)
        series, steps = _series(tracks, counts, keys, request)

        most_rows = math.ceil(config.fit.block_events * counts["rows"] / steps)
        parts = tracks.flat_map(partial(frames.whole_tracks, most_events=most_rows)).map(_as_frame)
        start = starting_system(len(request.columns), config.linear.states)
        total = over_blocks(parts.map(series.pack), steps, config, caches)
        progress = em.iterate(LinearEstimator(config, start, config.linear.learn), total, "Fitting the system")
        _write(
            parts.map(partial(_smoothed, series, progress.parameters, request.order, counts["dates"] > 0)), request.out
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


def _source(source: Path) -> tuple[Workload, list[LogFile] | None]:
    """The workload of reading `source`, and for a table of a warehouse the files that its last run published."""
    if not source.exists():
        raise InputError(f"{source}: no such file or folder. Check the path.")
    if not (source / "_delta_log").is_dir():
        return Workload([str(source.resolve())]), None
    if source.name not in TABLES:
        raise InputError(f"{source} is not a table of a learntrace warehouse. Save it as CSV or Parquet.")
    stored = published(Warehouse(str(source.parent))).files[source.name]
    files = [LogFile(f"file:{source.resolve()}/{file.path}", file.size, 0, given_partitions={}) for file in stored]
    return Workload(events=sum(file.rows for file in stored)), files


def _read(
    engine: Engine, files: Sequence[LogFile], request: Request, config: Config
) -> tuple[Partitions[pa.Table], list[str]]:
    """The typed rows, and those of the `TRACK` columns that the source has."""
    needed = ["learner_id", request.order, *request.columns]
    if not (sources := plain_tables.plan_columns(engine, files, needed, request.order, config)):
        raise InputError(f"{request.source} has no rows. Check the path.")
    names = plain_tables.names_in(sources)
    rows = text_rows(engine, sources).map(partial(plain_tables.chosen, names)).map(partial(_typed, request))
    return rows, [name for name in TRACK if name in names]


def _typed(request: Request, rows: pa.Table) -> pa.Table:
    """The values as `_0`, `_1`…, and the order as a whole `position`: for a date, its day since the epoch."""
    text = values.text(column(rows, request.order))
    number = values.whole_number(text)
    order = pc.coalesce(number, times.day_number(text))
    typed = {key: column(rows, key).fill_null("") for key in TRACK} | {"position": order, "_is_date": number.is_null()}
    problems = {
        f"'{request.order}' must be a date or a whole number in every row": order.is_null(),
        "a learner_id is missing": column(rows, "learner_id").is_null(),
    }
    for n, name in enumerate(request.columns):
        given = each_distinct(values.text(column(rows, name)), values.ungrouped, pa.string())
        typed[f"_{n}"] = values.number(given)
        is_blank = pc.is_in(pc.utf8_lower(given.fill_null("nan")), pa.array([*values.BLANK, "nan"]))
        problems[f"'{name}' must hold numbers or nothing"] = pc.invert(
            pc.coalesce(pc.is_finite(typed[f"_{n}"]), is_blank)
        )
    return pa.table(typed | {"_problem": pc.coalesce(column(rows, "_problem"), first_reason(problems))})


def _values(rows: pa.Table, request: Request) -> Array:
    return np.column_stack([rows[f"_{n}"].to_numpy() for n in range(len(request.columns))])


def _counts(rows: Partitions[pa.Table], request: Request) -> Statistics:
    def of(part: pa.Table) -> Statistics:
        numbers = _values(part, request)
        return {
            "rows": len(part),
            "dates": int(holds(part["_is_date"]).sum()),
            "problems": tally(part["_problem"]),
            "values": np.isfinite(numbers).sum(axis=0),
            "sums": np.nansum(numbers, axis=0),
        }

    counts = rows.sum(of, {"problems": Counter(), "values": np.zeros(1)})
    if counts["problems"] or not counts["values"].all():
        problem = min(counts["problems"], default="a column to smooth has no values")
        raise InputError(f"{request.source}: {problem}. Mend it, or choose others.")
    return counts


def _by_track(rows: Partitions[pa.Table], buckets: int, columns: int) -> Partitions[pa.Table]:
    """Each bucket's rows, in order."""
    numbers = {f"_{n}": pa.float64() for n in range(columns)}
    schema = pa.schema(dict.fromkeys(TRACK, pa.string()) | {"position": pa.int64()} | numbers)

    def gathered(bucket_input: shuffle.BucketInput) -> pa.Table:
        found = bucket_input.rows("rows", schema)
        return found.take(arrays.by_track(found, found["position"]))

    wanted = rows.map(lambda part: part.select(schema.names))
    partitioned = wanted.each_task(partial(shuffle.partitioned_in_chunks, "rows", "learner_id", buckets))
    return partitioned.shuffled(buckets).map(gathered)


def _series(tracks: Partitions[pa.Table], counts: Statistics, keys: list[str], request: Request) -> tuple[Series, int]:
    """How the rows become sequences, and how many steps those have in all."""
    centre = counts["sums"] / counts["values"]

    def of(rows: pa.Table) -> Statistics:
        is_first = arrays.starts(rows, TRACK)
        gaps = np.diff(rows["position"].to_numpy())[~is_first[1:]]
        return {
            "tracks": int(is_first.sum()),
            "repeats": int((gaps == 0).sum()),
            "span": int(gaps.sum()),
            "divisors": [int(np.gcd.reduce(gaps))],
            "squares": np.nansum((_values(rows, request) - centre) ** 2, axis=0),
        }

    found = tracks.sum(of)
    if found["repeats"]:
        raise InputError(f"{request.source}: a learner has two rows for one '{request.order}'. Add them up first.")
    step = math.gcd(*found["divisors"]) or 1
    steps = found["tracks"] + found["span"] // step
    if steps > MOST_STEPS_A_ROW * counts["rows"]:
        raise InputError(
            f"{request.source}: '{request.order}' is far from evenly spaced. Order by day, week or number."
        )
    scale = np.sqrt(found["squares"] / counts["values"])
    is_constant = scale <= ROUNDING * np.abs(centre)
    return Series(keys, request.columns, step, centre, np.where(is_constant, 1, scale), request.absent_as_zero), steps


def _as_frame(rows: pa.Table) -> pd.DataFrame:
    return rows.to_pandas(use_threads=False).rename(columns={"position": "_order"})


def _smoothed(series: Series, system: LinearSystem, order: str, is_dated: bool, rows: pd.DataFrame) -> pa.Table:
    steps = pa.Table.from_pandas(series.smooth(system, rows), preserve_index=False).replace_schema_metadata()
    when = steps["_order"].cast(pa.int32()).cast(pa.date32()) if is_dated else steps["_order"]
    return steps.set_column(steps.column_names.index("_order"), order, when)


def _write(parts: Partitions[pa.Table], out: Path) -> None:
    """Write the parts as Parquet. Only the files that a finished task reports are moved into `smoothed/`."""
    out.mkdir(parents=True, exist_ok=True)
    staging = out.resolve() / "_unfinished"

    def write(rows: pa.Table) -> Statistics:
        name = f"part-{uuid.uuid4().hex}.parquet"
        pq.write_table(rows, staging / name)
        return {"names": [name]}

    staging.mkdir()
    try:
        names = parts.sum(write)["names"]
        (out / "smoothed").mkdir()
        for name in names:
            (staging / name).rename(out / "smoothed" / name)
    finally:
        shutil.rmtree(staging)
