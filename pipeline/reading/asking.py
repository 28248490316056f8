"""A refusal that asks: it says what is in doubt, and gives settings to paste."""

import json
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from pipeline.errors import InputError

Settings = dict[str, Any]  # by their dotted keys
WRITE = "`learntrace inspect --write-config FILE` writes this reading, for you to correct"
MOST_SHOWN, LONGEST_SHOWN = 40, 60


class Unsure(InputError):
    """A file cannot be read without asking. `doubt` says why, and `settings` are the likeliest answer."""

    def __init__(self, doubt: str, settings: Mapping[str, Any]) -> None:
        super().__init__(doubt, dict(settings))
        self.doubt, self.settings = doubt, dict(settings)

    def __str__(self) -> str:
        if not self.settings:
            return self.doubt
        return f"{self.doubt} Check this guess against the file, and then add it to the command: {flags(self.settings)}"


def flags(settings: Mapping[str, Any]) -> str:
    """The settings as --set flags, quoted for a shell."""

    def spelled(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return " ".join(f"--set {shlex.quote(f'{key}={spelled(value)}')}" for key, value in settings.items())


def quoted(names: Iterable[str]) -> str:
    """A list for a message. Where it is very long, its middle is left out."""
    shown = [f"'{name}'" if len(name) <= LONGEST_SHOWN else f"'{name[: LONGEST_SHOWN - 1]}…'" for name in names]
    if (hidden := len(shown) - MOST_SHOWN) > 1:
        shown[MOST_SHOWN // 2 : -MOST_SHOWN // 2] = [f"{hidden:,} more"]
    return ", ".join(shown)
