"""Failures that a user can act on. The command prints their message and exits with their status."""

import re

FULL = re.compile("No space left|Disk quota exceeded|File too large|answered 507|QuotaExceeded")
MISSING = re.compile("No such file|does not exist|NoSuchKey")
DENIED = re.compile(
    r"[Pp]ermission denied|not permitted|Read-only file system|answered 40[13]|AccessDeniedException"
    r"|(?:Expired|Invalid)Token|authentication failed|no password supplied"
)


class LearntraceError(Exception):
    exit_status = 1


class InputError(LearntraceError):
    """A bad log, warehouse, argument or setting. The message names the place, the cause and the fix."""

    exit_status = 2


class StoreError(LearntraceError):
    """A disk or a store failed or refused. That says nothing of what it holds, so it is neither absence nor damage."""


class NoJava(LearntraceError):
    """Spark was needed, and could not start."""


class ValidationFailed(LearntraceError):
    """An expectation suite failed, so nothing was published."""

    exit_status = 3


class Damaged(LearntraceError):
    """Something in a warehouse is missing or unexpected. The message says what, and how to recover."""

    exit_status = 4


def remedy(cause: str) -> str | None:
    """What to do about a full disk or a refusal."""
    if FULL.search(cause):
        return "Free some space, and run the command again."
    return "Check the credentials and their permissions." if DENIED.search(cause) else None


def unreadable(file: str, cause: str) -> str:
    advice = "Restore it, and run the command again." if MISSING.search(cause) else "Copy it again, or move it away."
    return f"{file} cannot be read: {cause}. {remedy(cause) or advice}"
