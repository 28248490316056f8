"""The `learntrace` command."""

import logging
import os
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from urllib.parse import unquote

from pipeline.cli import results
from pipeline.cli.arguments import parser
from pipeline.config import load_config
from pipeline.errors import InputError, LearntraceError, unreadable
from pipeline.paths import shown
from pipeline.progress import journal, keeping_journal, log

# Flags that are short for a setting.
SHORTHANDS = {
    "model": "model",
    "format": "input.format",
    "protocol": "evaluate.protocol",
    "hide_ties": "evaluate.hide_ties",
}


@keeping_journal()
def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.handlers, log.propagate = [handler, journal()], False
    log.setLevel(logging.INFO)
    try:
        flags = {key: value for flag, key in SHORTHANDS.items() if (value := getattr(arguments, flag, None))}
        print(arguments.perform(arguments, load_config(arguments.config, arguments.set).changed(flags)))
    except KeyboardInterrupt:
        return _fail(arguments, "interrupted", 1)
    except LearntraceError as error:
        return _fail(arguments, str(error), error.exit_status)
    except Exception as error:
        # An executor's error reaches the driver as text.
        if refusal := re.search(r"^pipeline\.errors\.InputError: (.*)", str(error), re.MULTILINE):
            return _fail(arguments, refusal[1], InputError.exit_status)
        if damaged := re.search(r"FAILED_READ_FILE.*? reading file (\S+)\. ", str(error)):
            return _fail(arguments, unreadable(shown(unquote(damaged[1])), _cause(error)), InputError.exit_status)
        if os.environ.get("LEARNTRACE_TRACEBACK"):
            raise
        return _fail(arguments, f"{_cause(error)} (set LEARNTRACE_TRACEBACK=1 to see where)", 1)
    finally:
        log.removeHandler(handler)
    return 0


def _cause(error: Exception) -> str:
    """One line from an error that may carry a whole Java or executor stack."""
    lines = [line for line in str(error).splitlines() if line.strip() and not line[0].isspace()] or [""]
    roots = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    return (roots[-1] if roots else f"{type(error).__name__}: {lines[-1]}")[:500]


def _fail(arguments: Namespace, message: str, status: int) -> int:
    if arguments.publishes and arguments.json:
        print(results.of_failure(arguments.warehouse, message, status))
    print(f"learntrace: {shown(message)}", file=sys.stderr)
    return status
