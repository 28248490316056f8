"""Great Expectations suites, run against staged rows."""

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from pipeline.core.failures import refusal_in
from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.store import Warehouse
from pipeline.warehouse.tables import TABLES

# A wheel carries the suites beside this file; a checkout has them in conf/.
_PACKAGED = Path(__file__).with_name("shipped")
SHIPPED_SUITES = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "conf" / "suites"
SUITES_AT_ONCE = 3
MOST_ERROR_CHARACTERS = 200  # of the message of an expectation that could not run
# Stock expectations, and the quicker ones of our own that run in their place.
QUICKER = {"unexpected_rows_expectation": "unexpected_rows_count"}
# The pages link to scripts, styles and a logo on other sites. This keeps a browser from fetching them.
OFFLINE = """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""


@dataclass(frozen=True)
class Staged:
    """The files of a table that a suite is to check."""

    warehouse: Warehouse
    table: str
    files: Sequence[DataFile]
    least_rows: int
    most_rows: int | None


OpenBatch = Callable[[Any, Staged, Sequence[str]], Any]  # as `Engine.batch`


@dataclass(frozen=True)
class Verdict:
    table: str
    checked: int
    failures: list[str]
    result: Any  # Great Expectations' own


@cache
def great_expectations() -> Any:
    """Import Great Expectations, which takes seconds, with its usage analytics switched off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations

    import pipeline.warehouse.validation.expectations  # noqa: F401

    return great_expectations


def validate(staged: Sequence[Staged], folder: Path | None, open_batch: OpenBatch) -> list[Verdict]:
    """Check each table with the suite of its name in `folder`, or else the shipped one."""
    for path in _unused_suites(folder):
        log.warning("%s does not run. A suite's file is named after its table, exactly as events.yaml is.", path)
    gx = great_expectations()
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}

    def prepared(rows: Staged) -> tuple[Any, Any]:
        columns = _known_columns(rows.table, suite_path(rows.table, folder))
        limits = {"least_rows": rows.least_rows, "most_rows": rows.most_rows}
        return open_batch(context, rows, columns), load_suite(rows.table, folder, limits)

    def verdict(rows: Staged, batch: Any, suite: Any) -> Verdict:
        result = batch.validate(suite)
        result.meta.setdefault("run_id", gx.RunIdentifier(run_name="learntrace"))
        for outcome in result.results:  # Data Docs cannot print NumPy's numbers.
            outcome.result = json.loads(json.dumps(gx.util.convert_to_json_serializable(outcome.result)))
        failures = [_describe(rows.table, outcome) for outcome in result.results if not outcome.success]
        return Verdict(rows.table, len(result.results), failures, result)

    # Planning a small query takes longer than running it, and uses one core.
    with ThreadPoolExecutor(SUITES_AT_ONCE) as pool:
        begun = [pool.submit(verdict, rows, *prepared(rows)) for rows in staged]
        return [one.result() for one in begun]


def data_docs(verdicts: Sequence[Verdict]) -> dict[str, str]:
    """Great Expectations' own result and Data Docs page for each table, by file name."""
    great_expectations()
    from great_expectations.render.renderer import ValidationResultsPageRenderer
    from great_expectations.render.view import DefaultJinjaPageView

    files, view = {}, DefaultJinjaPageView()
    for verdict in verdicts:
        files[f"{verdict.table}.json"] = json.dumps(verdict.result.to_json_dict(), indent=1)
        page = view.render(ValidationResultsPageRenderer().render(verdict.result))
        files[f"{verdict.table}.html"] = page.replace("<head>", f"<head>{OFFLINE}", 1)
    return files


def suite_path(table: str, folder: Path | None) -> Path:
    name = f"{table}.yaml"
    if folder:
        with _reading(folder), suppress(FileNotFoundError):
            if not folder.is_dir():
                raise InputError(f"validation.suites: {folder} is not a folder. Point it at a copy of conf/suites.")
            (folder / name).lstat()  # A broken link is there, and fails when it is read.
            return folder / name
    return SHIPPED_SUITES / name


def _unused_suites(folder: Path | None) -> list[Path]:
    if folder is None:
        return []
    suites = [suite_path(name, folder) for name, table in TABLES.items() if not table.internal]
    with _reading(folder):
        # By identity, since some disks take Events.yaml for events.yaml.
        used = [path.lstat() for path in suites]
        others = [path for path in folder.iterdir() if not any(os.path.samestat(path.lstat(), one) for one in used)]
    return sorted(path for path in others if not path.name.startswith((".", "README")))


def load_suite(table: str, folder: Path | None, parameters: dict[str, Any]) -> Any:
    """Parameters are filled in here, since Great Expectations' one parser for them is not safe in threads."""
    path, gx = suite_path(table, folder), great_expectations()
    filled_in = gx.core.suite_parameters.build_suite_parameters
    with _reading(path, gx.exceptions.GreatExpectationsError):
        expectations = [
            gx.expectations.registry.get_expectation_impl(QUICKER.get(kind, kind))(**filled_in(given, parameters)[0])
            for kind, given in suite_entries(path)
        ]
    return gx.ExpectationSuite(name=table, expectations=expectations)


def suite_entries(path: Path) -> list[tuple[str, dict[str, Any]]]:
    with _reading(path):
        return [(kind, {**given}) for entry in yaml.safe_load(path.read_bytes()) for kind, given in entry.items()]


@contextmanager
def _reading(path: Path, *more: type[Exception]) -> Iterator[None]:
    errors: tuple[type[Exception], ...] = (yaml.YAMLError, AttributeError, TypeError, ValueError, *more)
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check validation.suites.") from error
    except errors as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is not a valid suite: {cause}. Write it as the shipped suites are.") from error


def _known_columns(table: str, suite: Path) -> list[str]:
    """The columns to show a suite: the table's original ones, and any later ones that the suite names.

    A suite that lists a table's columns must not fail because a later release has added one.
    """
    with _reading(suite):
        words = set(re.findall(r"\w+", re.sub(r"(?m)(#|description:).*", "", suite.read_text(errors="replace"))))
    return [name for name in TABLES[table].columns if name in words or name not in TABLES[table].added_in]


def _describe(table: str, outcome: Any) -> str:
    expectation = outcome.expectation_config
    arguments = {name: value for name, value in expectation.kwargs.items() if name != "batch_id" and value is not None}
    asked = expectation.description or ", ".join(f"{name}={value}" for name, value in arguments.items())
    if "unexpected_count" in outcome.result:
        found = f"{outcome.result['unexpected_count']} rows break it"
    elif "observed_value" in outcome.result:
        counts_rows = "unexpected_rows_query" in arguments or "key" in arguments
        found = f"found {outcome.result['observed_value']}" + (" rows that break it" if counts_rows else "")
    else:
        errors = [info for info in (outcome.exception_info, *outcome.exception_info.values()) if hasattr(info, "get")]
        message = next(filter(None, (info.get("exception_message") for info in errors)), "")
        if refusal := refusal_in(message):  # The rows could not be fetched, which is no verdict on them.
            raise refusal
        found = f"could not run: {message[:MOST_ERROR_CHARACTERS]}" if message else "it does not hold"
    return f"{table}: {expectation.type} ({asked}): {found}"
