"""Great Expectations suites, run on Spark against staged rows."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from pyspark.sql import DataFrame

from pipeline.errors import InputError

# A wheel carries the suites beside this file; a checkout has them in conf/.
_PACKAGED = Path(__file__).with_name("suites")
SHIPPED_SUITES = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "conf" / "suites"
SUITES_AT_ONCE = 3
# What the tables have gained since format 2.
LATER_COLUMNS = {
    "events": ["score", "graded_at"],
    "item_curves": [
        "abilities",
        "discrimination_se",
        "difficulty_se",
        "guessing_se",
        "infit",
        "outfit",
        "rmsd",
        "reliability",
    ],
    "learner_state": ["expected_score", "answers", "correct_answers", "last_practised"],
    "trajectories": ["expected_score"],
}
QUICKER = {"unexpected_rows_expectation": "unexpected_rows_count"}
# The pages link to scripts, styles and a logo on other sites. This keeps a browser from fetching them.
OFFLINE = """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""


@dataclass(frozen=True)
class Staged:
    rows: DataFrame
    least_rows: int
    most_rows: int | None


@dataclass(frozen=True)
class Verdict:
    table: str
    checked: int
    failures: list[str]
    result: Any  # Great Expectations' own


@cache
def great_expectations() -> Any:
    """It takes seconds to import, and sends usage analytics unless told not to."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations

    import pipeline.warehouse.expectations  # noqa: F401

    return great_expectations


def validate(staged: Mapping[str, Staged], folder: Path | None) -> list[Verdict]:
    """Check each table with the suite of its name in `folder`, or else the shipped one."""
    gx = great_expectations()
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}

    def prepared(table: str) -> tuple[Any, Any]:
        rows = _as_the_suite_knows(staged[table].rows, table, suite_path(table, folder))
        source = context.data_sources.add_spark(table, persist=False)
        source._spark = rows.sparkSession  # Left to itself, it would look for a session, or start one.
        definition = source.add_dataframe_asset(table).add_batch_definition_whole_dataframe("rows")
        return definition.get_batch({"dataframe": rows}), load_suite(table, folder)

    def verdict(table: str, batch: Any, suite: Any) -> Verdict:
        limits = {"least_rows": staged[table].least_rows, "most_rows": staged[table].most_rows}
        result = batch.validate(suite, expectation_parameters=limits)
        result.meta.setdefault("run_id", gx.RunIdentifier(run_name="learntrace"))
        failures = [_describe(table, outcome) for outcome in result.results if not outcome.success]
        return Verdict(table, len(result.results), failures, result)

    # Planning a small query takes longer than running it, and uses one core.
    with ThreadPoolExecutor(SUITES_AT_ONCE) as pool:
        begun = [pool.submit(verdict, table, *prepared(table)) for table in staged]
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
    if folder and not folder.is_dir():
        raise InputError(f"validation.suites: {folder} is not a folder. Point it at a copy of conf/suites.")
    name = f"{table}.yaml"
    return folder / name if folder and (folder / name).exists() else SHIPPED_SUITES / name


def load_suite(table: str, folder: Path | None) -> Any:
    path = suite_path(table, folder)
    gx = great_expectations()
    try:
        expectations = [
            gx.expectations.registry.get_expectation_impl(QUICKER.get(kind, kind))(**arguments)
            for entry in yaml.safe_load(path.read_bytes())
            for kind, arguments in entry.items()
        ]
    except (
        yaml.YAMLError,
        gx.exceptions.GreatExpectationsError,
        AttributeError,
        TypeError,
        ValueError,
    ) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is not a valid suite: {cause}. Write it as the shipped suites are.") from error
    return gx.ExpectationSuite(name=table, expectations=expectations)


def _as_the_suite_knows(rows: DataFrame, table: str, suite: Path) -> DataFrame:
    """A suite that lists a table's columns must not fail because a later release has added one."""
    words = set(re.findall(r"\w+", re.sub(r"(?m)(#|description:).*", "", suite.read_text(errors="replace"))))
    return rows.drop(*(name for name in LATER_COLUMNS.get(table, ()) if name not in words))


def _describe(table: str, outcome: Any) -> str:
    expectation = outcome.expectation_config
    arguments = {name: value for name, value in expectation.kwargs.items() if name != "batch_id" and value is not None}
    asked = expectation.description or ", ".join(f"{name}={value}" for name, value in arguments.items())
    if "unexpected_count" in outcome.result:
        found = f"{outcome.result['unexpected_count']} rows break it"
    elif "observed_value" in outcome.result:
        counts_rows = "unexpected_rows_query" in arguments or "key" in arguments
        found = f"found {outcome.result['observed_value']}" + " rows that break it" * counts_rows
    else:
        errors = [info for info in (outcome.exception_info, *outcome.exception_info.values()) if hasattr(info, "get")]
        found = "could not run: " + next(filter(None, (info.get("exception_message") for info in errors)), "")[:200]
    return f"{table}: {expectation.type} ({asked}): {found}"
