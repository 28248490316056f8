"""Each command calls one workflow and returns the text to print.

Workflows are imported when called, so that `--help` and a mistyped flag do not wait for Spark and numba.
"""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import yaml

from pipeline.cli import summaries
from pipeline.config import Config
from pipeline.core.failures import cannot
from pipeline.core.paths import is_url
from pipeline.core.progress import log
from pipeline.errors import Damaged, InputError, StoreError
from pipeline.workflows import results

if TYPE_CHECKING:
    from pipeline.warehouse.store import Run, Warehouse


def run(arguments: Namespace, config: Config) -> str:
    """The nightly job: ingest, fit if needed, trace, validate and publish."""
    from pipeline.workflows.run import run

    warehouse = _warehouse(arguments, create=True)
    return _published(arguments, warehouse, run(arguments.paths, warehouse, config, arguments.refit))


def ingest(arguments: Namespace, config: Config) -> str:
    """Read, clean and sessionize new logs."""
    from pipeline.workflows.run import ingest

    warehouse = _warehouse(arguments, create=True)
    return _published(arguments, warehouse, ingest(arguments.paths, warehouse, config))


def fit(arguments: Namespace, config: Config) -> str:
    """Fit a model to the warehouse's events."""
    from pipeline.workflows.run import fit

    warehouse = _warehouse(arguments)
    return _published(arguments, warehouse, fit(warehouse, config, arguments.force))


def trace(arguments: Namespace, config: Config) -> str:
    """Update predictions and learner states with the stored model."""
    from pipeline.workflows.run import trace

    warehouse = _warehouse(arguments)
    return _published(arguments, warehouse, trace(warehouse, config, arguments.full))


def inspect(arguments: Namespace, config: Config) -> str:
    """Show how logs would be read. It needs no warehouse."""
    from pipeline.workflows.inspect import inspect, inspect_and_write

    path = arguments.write_config
    found = inspect_and_write(arguments.paths, config, path) if path else inspect(arguments.paths, config)
    return json.dumps(found, indent=2) if arguments.json else summaries.inspection(found)


def backfill(arguments: Namespace, config: Config) -> str:
    """Load a range of dates or a course, in the place of what the warehouse has there."""
    from pipeline.workflows.backfill import backfill, dry_run
    from pipeline.workflows.steps.ranges import BackfillRange

    wanted = BackfillRange(arguments.first, arguments.last, arguments.course)
    replace = not arguments.keep_existing
    if not arguments.dry_run:
        warehouse = _warehouse(arguments, create=True)
        run = backfill(arguments.paths, warehouse, config, wanted, replace=replace, refit=arguments.refit)
        return _published(arguments, warehouse, run)
    with _warehouse_or_empty(arguments) as warehouse:
        found, outcomes = dry_run(arguments.paths, warehouse, config, wanted, replace=replace)
    described = found.described(["added", "changed", "removed"])
    if arguments.json:
        return json.dumps({"outcome": "dry run", **described, "outcomes": vars(outcomes)}, indent=2)
    rows = summaries.outcomes(vars(outcomes))
    return "\n".join([*rows, *summaries.discrepancies(described), "", "This was a dry run. Nothing was changed."])


def export(arguments: Namespace, config: Config) -> str:
    """Load the published tables into PostgreSQL or DuckDB."""
    from pipeline.warehouse.export import export

    changes = export(_warehouse(arguments), arguments.to, arguments.schema)
    rows = [[table, change.written, change.deleted] for table, change in changes.items()]
    return summaries.table(["table", "rows written", "rows deleted"], rows)


def register(arguments: Namespace, config: Config) -> str:
    """Register the tables in the Spark session's catalog, or print the statements that would."""
    from pipeline.workflows.register import register, statements

    warehouse = _warehouse(arguments)
    if not arguments.print:
        if register(warehouse, arguments.schema, config):
            return f"Registered the tables of {warehouse.name} in {arguments.schema}."
        log.warning("This Spark cannot read Delta tables, so nothing was registered. Run these where one can.")
    return "\n".join(f"{statement};" for statement in statements(warehouse, arguments.schema))


def changes(arguments: Namespace, config: Config) -> str:
    """Write the rows that changed between two runs."""
    from pipeline.warehouse.changes import write_changes

    last, counts = write_changes(_warehouse(arguments), arguments.first, arguments.last, arguments.table, arguments.out)
    rows = summaries.table(["table", "inserted", "updated", "deleted"], [[name, *one] for name, one in counts.items()])
    return f"Wrote the changes from run {arguments.first} to run {last} in {arguments.out}\n{rows}"


def rollback(arguments: Namespace, config: Config) -> str:
    """Publish an earlier run's tables and model again."""
    from pipeline.warehouse.maintenance.rollback import rollback

    warehouse = _warehouse(arguments)
    return _published(arguments, warehouse, rollback(warehouse, arguments.to, config, force=arguments.force))


def compact(arguments: Namespace, config: Config) -> str:
    """Merge the small files that nightly runs leave."""
    from pipeline.workflows import maintain

    warehouse = _warehouse(arguments)
    return _published(arguments, warehouse, maintain.compact(warehouse, config))


def vacuum(arguments: Namespace, config: Config) -> str:
    """Delete the files that only old runs need."""
    from pipeline.workflows import maintain

    sizes = maintain.vacuum(_warehouse(arguments), arguments.keep_runs, config, dry_run=arguments.dry_run)
    megabytes = f"{sum(sizes.values()) / 1e6:,.1f} MB"
    if arguments.dry_run:
        return "\n".join([*sorted(sizes), f"A vacuum would delete these {len(sizes):,} files, and free {megabytes}."])
    return f"Freed {megabytes}."


def erase(arguments: Namespace, config: Config) -> str:
    """Remove learners for good, from old versions too."""
    from pipeline.workflows.erase import erase, rows_to_erase

    warehouse = _warehouse(arguments)
    if arguments.dry_run:
        counts, is_there = rows_to_erase(warehouse, arguments.learner, config)
        if arguments.json:
            return json.dumps({"outcome": "dry run", "rows": counts}, indent=2)
        rows = summaries.table(["table", "rows"], list(counts.items()))
        what = "these rows, and every earlier version of the tables" if is_there else "nothing"
        return f"{rows}\nAn erasure would remove {what}."
    return _published(arguments, warehouse, erase(warehouse, arguments.learner, config))


def check(arguments: Namespace, config: Config) -> str:
    """Compare the runs, logs, files, row counts and model, and list what is wrong. It changes nothing."""
    from pipeline.warehouse.maintenance.check import check

    warehouse = _warehouse(arguments)
    found = check(warehouse)
    if found.problems:
        raise Damaged("\n  ".join([f"{warehouse.name} is damaged:", *found.problems, *found.notes]))
    if not found.runs and not found.notes:
        raise InputError(f"{warehouse.name} has no published run. Check the path.")
    lines = [f"{warehouse.name} is whole: {found.runs:,} runs, {found.files:,} data files.", *found.notes]
    result = {"warehouse": warehouse.name, "runs": found.runs, "files": found.files, "notes": found.notes}
    if not arguments.logs:
        return json.dumps(result, indent=2) if arguments.json else "\n".join(lines)

    from pipeline.workflows.backfill import compare

    differences, outcomes = compare(arguments.logs, warehouse, config)
    described = differences.described(["missing", "different", "extra"])
    result |= described | {"outcomes": vars(outcomes)}
    lines += [*summaries.outcomes(vars(outcomes)), *summaries.discrepancies(described)]
    text = json.dumps(result, indent=2) if arguments.json else "\n".join(lines)
    if not differences.totals.total():
        return text
    print(text)
    raise Damaged(
        f"The events of {warehouse.name} differ from these logs: {summaries.totals(described['events'])}. "
        "If these are all the logs, `learntrace run` reads what is new, and `learntrace backfill` mends the rest."
    )


def status(arguments: Namespace, config: Config) -> str:
    """Show the runs, the model, row counts and the last validation."""
    from pipeline.workflows.status import status

    found = status(_warehouse(arguments))
    return json.dumps(found, indent=2) if arguments.json else summaries.status(found)


def report(arguments: Namespace, config: Config) -> str:
    """Write a course's report, as one HTML file that opens offline."""
    from pipeline.workflows.report import report

    page = report(
        _warehouse(arguments),
        config,
        arguments.course,
        arguments.learner,
        arguments.roster,
        arguments.group,
        arguments.compare_by,
    )
    _write(arguments.out, page)
    return f"Wrote {arguments.out}"


def evaluate(arguments: Namespace, config: Config) -> str:
    """Measure how well a model predicts answers that it has not seen."""
    from pipeline.report.roster import read_grouping
    from pipeline.workflows.evaluate import evaluate

    if arguments.roster and arguments.compare_by is None:
        raise InputError("`evaluate` reads a roster to compare its groups. Name their column with --compare-by COLUMN.")
    grouping = None if arguments.compare_by is None else read_grouping(arguments.roster, arguments.compare_by, config)
    models = list(dict.fromkeys(name.strip() for names in arguments.models for name in names.split(",")))
    result = evaluate(arguments.train, arguments.test, models, config, arguments.predictions, grouping)
    return json.dumps(result, indent=2) if arguments.json else summaries.evaluation(result)


def tune(arguments: Namespace, config: Config) -> str:
    """Choose SPARFA-Trace's settings by cross-validation, and print the configuration to keep."""
    from pipeline.workflows.evaluate import tune

    settings, loss = tune(arguments.train, config)
    return f"# Held-out log loss {loss:.4f}\n{yaml.safe_dump(settings, sort_keys=False).rstrip()}"


def simulate(arguments: Namespace, config: Config) -> str:
    """Write the logs of a simulated course, and the truth behind them."""
    from pipeline.workflows.simulate import write_course

    events = write_course(arguments.out, arguments.learners, arguments.days, arguments.seed, config)
    return f"Simulated {events:,} events of {arguments.learners:,} learners in {arguments.out / 'logs'}"


def recover(arguments: Namespace, config: Config) -> str:
    """Simulate a cohort, fit it, and compare the fit with the truth."""
    import numpy as np

    from pipeline.evaluation.recovery import recover
    from pipeline.evaluation.simulation import designs
    from pipeline.report.recovery import recovery_page

    rng = np.random.default_rng(arguments.seed)
    if arguments.design == "course":
        design = designs.course(arguments.learners, arguments.days, rng)
    else:
        design = designs.assignments(arguments.learners, rng, shuffled=arguments.design == "shuffled")
    found = recover(design, config, rng, untagged=arguments.untagged)
    if arguments.out:
        _write(arguments.out, recovery_page(found))
    return json.dumps(found.summary(), indent=2) if arguments.json else summaries.recovery(found.summary())


def smooth(arguments: Namespace, config: Config) -> str:
    """Smooth numeric columns for each learner, with one linear system for all of them."""
    from pipeline.workflows.smooth import Request, smooth

    columns = list(dict.fromkeys(name for names in arguments.columns for name in names.split(",")))
    found = smooth(Request(arguments.source, columns, arguments.order, arguments.out, arguments.absent_as_zero), config)
    return f"Smoothed {found['rows']:,} rows into {arguments.out / 'smoothed'}"


PUBLISHING = (run, ingest, fit, trace, backfill, compact, rollback, erase)


def _warehouse(arguments: Namespace, create: bool = False) -> "Warehouse":
    from pipeline.warehouse.store import Warehouse

    return Warehouse(arguments.warehouse, create=create)


@contextmanager
def _warehouse_or_empty(arguments: Namespace) -> Iterator["Warehouse"]:
    """The warehouse, or an empty stand-in if it does not exist, since a dry run must not make even the folder."""
    from pipeline.warehouse.store import Warehouse

    is_missing = not is_url(arguments.warehouse) and not Path(arguments.warehouse).exists()
    with TemporaryDirectory() as empty:
        yield Warehouse(empty if is_missing else arguments.warehouse)


def _write(path: Path, page: str) -> None:
    try:
        path.write_text(page, "utf-8")
    except OSError as error:
        raise StoreError(cannot(str(path), "written", error)) from error


def _published(arguments: Namespace, warehouse: "Warehouse", run: "Run | None") -> str:
    from pipeline.workflows.status import status

    if arguments.json:
        return json.dumps(results.of_run(warehouse.name, run), indent=2)
    return summaries.published(status(warehouse)) if run else f"Nothing new: {warehouse.name} is up to date."
