"""Finding the files and Delta tables that paths name on this machine."""

import fnmatch
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from pipeline.core.paths import LOCAL_SCHEME, shown
from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.reading.files import delta_tables
from pipeline.reading.files.log_file import TABLE_PREFIX, LogFile

PATTERN = re.compile(r"[*?\[{]")
LOG_ENDING = re.compile(r"^_.*\.(csv|tsv|txt|jsonl?|log|xlsx|parquet|gz)$")


def files_here(path: str) -> list[LogFile] | None:
    """The files that a file, a folder or a glob names, or None if this machine has no such place."""
    if _is_url(path) or (path.startswith(TABLE_PREFIX) and not Path(path).exists()):
        return None
    absolute = os.path.abspath(re.sub(LOCAL_SCHEME, "/", path))  # noqa: PTH100, as links keep their names
    files = _listed_here(absolute, path)
    return files and delta_tables.with_tables(files, f"file:{absolute}", _has_any)


def is_for_spark(path: str) -> bool:
    """Whether a path that is not here is spelled as a place in a store or a catalog."""
    return _is_url(path) or path.startswith(TABLE_PREFIX)


def _is_url(path: str) -> bool:
    return bool(re.match(r"(?!file:)\w+:/", path))


def missing(path: str) -> InputError:
    if PATTERN.search(path):
        return InputError(f"{shown(path)}: the folder of this pattern does not exist. Check the path.")
    return InputError(f"{shown(path)}: no such file or folder. Check the path.")


def is_hidden(name: str) -> bool:
    """Whether a file is passed over: a marker, one that is still being written, or a lock file of Excel's."""
    return (name.startswith("_") and "=" not in name) or name.startswith((".", "~$")) or name.endswith("._COPYING_")


def _listed_here(absolute: str, given: str) -> list[LogFile] | None:
    path = Path(absolute)
    with _listing():
        if path.is_file() and is_hidden(path.name):
            raise InputError(f"{shown(given)}: Spark passes over files with such a name. Rename it.")
        if path.exists():
            return list(_walk(path))
        patterns = _without_braces(absolute.replace("[^", "[!"))
        matches = [match for pattern in patterns for match in _glob(Path(), pattern)]
        if not matches and not (
            PATTERN.search(absolute) and (path.parent.is_dir() or PATTERN.search(str(path.parent)))
        ):
            return None
        return [file for match in matches if not _passed_over(match) for file in _walk(match)]


@contextmanager
def _listing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}. Check its permissions.") from error


def _glob(start: Path, pattern: str) -> list[Path]:
    """The paths that match a pattern. Python's own glob takes a folder that it may not read for an empty one."""
    found = [start]
    for part in Path(pattern).parts:
        found = [match for folder in found for match in _matching(folder, part)]
    return found


def _matching(folder: Path, part: str) -> list[Path]:
    try:
        if PATTERN.search(part):
            return [child for child in folder.iterdir() if fnmatch.fnmatchcase(child.name, part)]
        (folder / part).lstat()
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [folder / part]


def _without_braces(pattern: str) -> list[str]:
    if not (choice := re.search(r"\{([^{}]*)\}", pattern)):
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [one for option in choice[1].split(",") for one in _without_braces(before + option + after)]


def _passed_over(path: Path) -> bool:
    if LOG_ENDING.match(path.name) and is_hidden(path.name):
        _warn_once(path)
    return is_hidden(path.name)


@cache
def _warn_once(path: Path) -> None:
    log.warning("%s is passed over, since its name starts with _. Rename it if it is a log.", path)


def _walk(path: Path) -> Iterator[LogFile]:
    if path.name == delta_tables.LOG:
        yield LogFile(f"file:{path}", 0, 0)  # It may be all that is left of a table.
    elif path.is_dir():
        children = (child for child in path.iterdir() if child.name == delta_tables.LOG or not _passed_over(child))
        yield from (file for child in children for file in _walk(child))
    else:
        status = path.stat()
        yield LogFile(f"file:{path}", status.st_size, status.st_mtime_ns // 10**6)


def _has_any(folder: str, patterns: Sequence[str]) -> bool:
    with _listing():
        return any(_glob(Path(shown(folder)), pattern) for pattern in patterns)
