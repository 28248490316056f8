"""`inspect --write-config`: the reading that was chosen, or the best guess at one, as a file of settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest.asking import Settings, Unsure
from pipeline.ingest.readers import meanings
from pipeline.progress import log
from pipeline.workflows.inspecting import inspect

HEADING = "# Correct what is wrong here, and give this file to --config. docs/configuration.md explains each setting.\n"
# Tables with different questions can share one file of settings.
LISTS = ("input.questions", "input.ignore", "input.summary_rows", "input.leave_out")


def inspect_and_write(paths: Sequence[str], config: Config, path: Path) -> dict[str, Any]:
    if path.exists():
        raise InputError(f"{path} is there already, and may hold your corrections. Give --write-config a new name.")
    try:
        found = inspect(paths, config)
    except Unsure as error:
        if error.settings:
            _write(path, config, error.settings)
        raise
    _write(path, config, _merged(found["formats"]))
    return found


def _merged(readings: Sequence[Mapping[str, Any]]) -> Settings:
    merged: Settings = {}
    first = readings[0]
    for reading in readings:
        settings = reading["settings"]
        for key in {*first["settings"], *settings}:
            if key in LISTS:
                merged[key] = list(dict.fromkeys([*merged.get(key, []), *settings.get(key, [])]))
            elif key == "input.date_order" and (key not in settings or merged.get(key, settings[key]) == settings[key]):
                merged |= {key: settings[key]} if key in settings else {}
            elif settings.get(key) == first["settings"].get(key):
                merged[key] = settings[key]
            else:
                raise _unalike(first, reading, key)
    for reading in readings:
        if set(reading["settings"].get("input.questions", [])) & set(merged.get("input.ignore", [])):
            raise _unalike(first, reading, "input.questions")
    return merged


def _unalike(one: Mapping[str, Any], other: Mapping[str, Any], key: str) -> InputError:
    return InputError(
        f"{one['files'][0]} and {other['files'][0]} are read with different values of {key}, so no one file of "
        "settings fits both. Inspect each kind of log by itself."
    )


def _write(path: Path, config: Config, settings: Settings) -> None:
    """With whatever else the command has set for reading, but nothing of Spark's, which may hold credentials."""
    full = config.changed(meanings.unusual(config.input) | settings)
    sections = full.model_dump(mode="json", exclude_defaults=True, include={"input", "clean", "limits", "privacy"})
    path.write_text(HEADING + yaml.safe_dump(sections, allow_unicode=True, sort_keys=False, width=1000), "utf-8")
    log.info("Wrote %s", path)
