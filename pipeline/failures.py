"""An executor's error reaches the driver as text, within a whole Java or Python stack."""

import re
from urllib.parse import unquote

from pipeline.errors import InputError, unreadable
from pipeline.paths import shown


def refusal_in(error: Exception) -> InputError | None:
    """The bad input that made a task fail, if that is what did."""
    if refusal := re.search(r"^pipeline\.errors\.InputError: (.*)", str(error), re.MULTILINE):
        return InputError(refusal[1])
    if damaged := re.search(r"FAILED_READ_FILE.*? reading file (\S+)\. ", str(error)):
        return InputError(unreadable(shown(unquote(damaged[1])), cause_of(error)))
    return None


def cause_of(error: Exception) -> str:
    """In one line."""
    lines = [line for line in str(error).splitlines() if line.strip() and not line[0].isspace()] or [""]
    roots = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    return (roots[-1] if roots else f"{type(error).__name__}: {lines[-1]}")[:500]
