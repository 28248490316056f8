"""The `learntrace` command."""

import atexit
import gc
import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from pipeline.cli.arguments import parser
from pipeline.config import load_config
from pipeline.core.failures import cause_of, refusal_in
from pipeline.core.paths import shown
from pipeline.core.progress import journal, keeping_journal, log
from pipeline.errors import LearntraceError
from pipeline.workflows import results

# Flags that are short for a setting.
SHORTHANDS = {
    "model": "model",
    "format": "input.format",
    "protocol": "evaluate.protocol",
    "hide_ties": "evaluate.hide_ties",
}
# Python would spend a second at the end looking for garbage among the libraries' objects.
atexit.register(gc.freeze)


def job(command: str) -> None:
    """Run a command for a script in jobs/.

    It exits only on failure: Databricks is reported to take any exit for a failure, even one with status 0.
    """
    if status := _perform([command, *sys.argv[1:]], default_engine="spark"):
        sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    return _perform(argv, default_engine="auto")


@keeping_journal()
def _perform(argv: Sequence[str] | None, default_engine: str) -> int:
    arguments = parser().parse_args(argv)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.handlers, log.propagate = [handler, journal()], False
    log.setLevel(logging.INFO)
    try:
        flags = {key: value for flag, key in SHORTHANDS.items() if (value := getattr(arguments, flag, None))}
        config = load_config(arguments.config, arguments.set).changed(flags)
        if config.engine == "auto":
            config = config.changed({"engine": default_engine})
        print(arguments.perform(arguments, config))
    except KeyboardInterrupt:
        return _fail(arguments, "interrupted", 1)
    except LearntraceError as error:
        return _fail(arguments, str(error), error.exit_status)
    except Exception as error:
        if refusal := refusal_in(error):
            return _fail(arguments, str(refusal), refusal.exit_status)
        if os.environ.get("LEARNTRACE_TRACEBACK"):
            raise
        return _fail(arguments, f"{cause_of(error)} (set LEARNTRACE_TRACEBACK=1 to see where)", 1)
    finally:
        log.removeHandler(handler)
    return 0


def _fail(arguments: Namespace, message: str, status: int) -> int:
    if arguments.publishes and arguments.json:
        print(json.dumps(results.of_failure(arguments.warehouse, message, status), indent=2))
    print(f"learntrace: {shown(message)}", file=sys.stderr)
    return status
