"""The commands and their flags."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from datetime import date
from importlib.metadata import version
from pathlib import Path

from pipeline.cli import commands
from pipeline.config import Config
from pipeline.core.paths import is_url, shown


def parser() -> ArgumentParser:
    root = ArgumentParser(prog="learntrace", description="From raw learning logs to validated tables.")
    root.add_argument("--version", action="version", version=f"learntrace {version('learntrace')}")
    subparsers = root.add_subparsers(required=True, metavar="COMMAND")

    def command(perform: Callable[[Namespace, Config], str], *shared: str) -> ArgumentParser:
        sub = subparsers.add_parser(perform.__name__, help=perform.__doc__, description=perform.__doc__)
        sub.set_defaults(perform=perform, publishes=perform in commands.PUBLISHING)
        if "paths" in shared:
            sub.add_argument("paths", nargs="+", metavar="PATH", help="log files, folders or globs")
        if "warehouse" in shared:
            sub.add_argument("--warehouse", required=True, metavar="W", help="the folder of tables")
        if "train" in shared:
            sub.add_argument("--train", required=True, nargs="+", metavar="PATH", help="logs to fit on")
            sub.add_argument(
                "--protocol", choices=["learners", "answers", "time", "next-visit", "nights"], help="what to hold out"
            )
            sub.add_argument(
                "--hide-ties", action="store_true", help="predict answers of one timestamp without one another"
            )
        if "format" in shared:
            sub.add_argument("--format", metavar="F", help="the logs' format, if not to be detected")
        if "model" in shared:
            sub.add_argument("--model", metavar="M", help="the model; docs/models.md lists them")
        if "json" in shared or perform in commands.PUBLISHING:
            sub.add_argument("--json", action="store_true", help="print JSON")
        sub.add_argument("--config", metavar="FILE", help="a YAML file of settings")
        sub.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="one setting")
        return sub

    run = command(commands.run, "paths", "warehouse", "format", "model")
    run.add_argument("--refit", action=BooleanOptionalAction, help="fit again tonight, or do not")
    inspect = command(commands.inspect, "paths", "format", "json")
    inspect.add_argument("--write-config", type=_new_file, metavar="FILE", help="write the reading as settings to edit")
    command(commands.ingest, "paths", "warehouse", "format")
    fit = command(commands.fit, "warehouse", "model")
    fit.add_argument("--force", action="store_true", help="replace the current model without comparing the two")
    trace = command(commands.trace, "warehouse")
    trace.add_argument("--full", action="store_true", help="replay every learner from the start")
    command(commands.status, "warehouse", "json")

    report = command(commands.report, "warehouse")
    report.add_argument("--out", required=True, type=_new_file, metavar="FILE", help="the HTML file to write")
    report.add_argument("--roster", type=Path, metavar="FILE", help="learner_id, name and group; it is not stored")
    report.add_argument("--group", metavar="G", help="one group of the roster alone")
    report.add_argument("--course", metavar="C", help="default: the one with the most learners")
    report.add_argument(
        "--learner", nargs="+", action="extend", default=[], metavar="ID", help="whom the picker offers"
    )

    backfill = command(commands.backfill, "paths", "warehouse", "format", "model")
    backfill.add_argument("--from", dest="first", type=_day, metavar="DATE", help="the first day, as YYYY-MM-DD")
    backfill.add_argument("--to", dest="last", type=_day, metavar="DATE", help="the last day, included")
    backfill.add_argument("--course", metavar="C", help="this course alone")
    backfill.add_argument("--keep-existing", action="store_true", help="add to the range instead of replacing it")
    backfill.add_argument("--refit", action="store_true", help="fit again at the end")
    backfill.add_argument("--dry-run", action="store_true", help="say what would change, and change nothing")

    export = command(commands.export, "warehouse")
    export.add_argument("--to", required=True, metavar="URL", help="postgresql://user@host/database or duckdb://FILE")
    export.add_argument("--schema", metavar="NAME", help="the schema to load into")

    register = command(commands.register, "warehouse")
    register.add_argument("--schema", required=True, metavar="NAME", help="SCHEMA or CATALOG.SCHEMA")
    register.add_argument("--print", action="store_true", help="print the statements, and start no Spark")
    changes = command(commands.changes, "warehouse")
    changes.add_argument("--from", dest="first", required=True, type=_at_least(0), metavar="RUN", help="0 for all rows")
    changes.add_argument("--to", dest="last", type=_at_least(1), metavar="RUN", help="default: the last run")
    changes.add_argument("--table", nargs="+", action="extend", default=[], metavar="NAME", help="default: all")
    changes.add_argument("--out", required=True, type=_local, metavar="DIR", help="gets a Parquet file for each table")

    rollback = command(commands.rollback, "warehouse")
    rollback.add_argument("--to", required=True, type=_at_least(1), metavar="RUN", help="a run's number")
    rollback.add_argument("--force", action="store_true", help="even over tables that are damaged or were changed")
    check = command(commands.check, "warehouse", "format", "json")
    check.add_argument("--logs", nargs="+", action="extend", metavar="PATH", help="compare the events with these logs")
    command(commands.compact, "warehouse")
    vacuum = command(commands.vacuum, "warehouse")
    vacuum.add_argument("--keep-runs", type=_at_least(1), metavar="N", help="default: upkeep.keep_runs, or else 7")
    erase = command(commands.erase, "warehouse")
    erase.add_argument("--learner", required=True, nargs="+", action="extend", metavar="ID", help="as the logs have it")
    for sub in (vacuum, erase):
        sub.add_argument("--dry-run", action="store_true", help="say what would go, and change nothing")

    command(commands.tune, "train", "format")
    evaluate = command(commands.evaluate, "train", "format", "json")
    evaluate.add_argument(
        "--model", dest="models", action="extend", nargs="+", default=[], metavar="M", help="models to compare"
    )
    evaluate.add_argument("--test", nargs="+", default=[], metavar="PATH", help="logs to predict; else cross-validate")
    evaluate.add_argument("--predictions", type=_new_file, metavar="FILE", help="write each prediction to this CSV")
    evaluate.add_argument("--roster", type=Path, metavar="FILE", help="learner_id and groups; it is not stored")
    for sub in (report, evaluate):
        sub.add_argument("--compare-by", metavar="COLUMN", help="check fairness to the groups in this roster column")

    simulate = command(commands.simulate, "model")
    simulate.add_argument("--out", required=True, type=_local, metavar="DIR", help="gets logs/ and truth/")
    recover = command(commands.recover, "model", "json")
    recover.add_argument("--out", type=_new_file, metavar="FILE", help="write the plots to this HTML file")
    recover.add_argument(
        "--design", choices=["course", "shuffled", "fixed"], default="course", help="who meets what; default: course"
    )
    recover.add_argument("--untagged", action="store_true", help="hide the tags, so that sparfa must find concepts")
    for sub in (simulate, recover):
        sub.add_argument("--learners", type=_at_least(1), default=300, metavar="N", help="default: 300")
        sub.add_argument("--days", type=_at_least(1), default=42, metavar="N", help="default: 42")
        sub.add_argument("--seed", type=_at_least(0), default=0, metavar="N", help="default: 0")

    smooth = command(commands.smooth)
    smooth.add_argument("source", type=_local, metavar="PATH", help="CSV or Parquet, or a table of a warehouse")
    smooth.add_argument("--columns", required=True, nargs="+", metavar="NAME", help="the numeric columns to smooth")
    smooth.add_argument("--order", required=True, metavar="NAME", help="a column of dates or whole numbers")
    smooth.add_argument("--out", required=True, type=_local, metavar="DIR", help="gets smoothed/ and system.json")
    smooth.add_argument("--absent-as-zero", action="store_true", help="a step with no row is 0, rather than unknown")
    return root


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"give a whole number, {least} or more")
        return int(text)

    return whole_number


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"write '{text}' as YYYY-MM-DD") from None


def _local(text: str) -> Path:
    if is_url(text):
        raise ArgumentTypeError(f"{shown(text)} is a URL: give a path on this machine")
    return Path(text)


def _new_file(text: str) -> Path:
    """A path that can be written. It is checked now, rather than after the work."""
    if _local(text).is_dir() or not Path(text).parent.is_dir():
        raise ArgumentTypeError(f"{text} cannot be written: name a file in a folder that exists")
    return Path(text)
