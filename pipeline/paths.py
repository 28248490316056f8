"""Paths and URLs, made fit to show or to hand to Spark."""

import re

LOCAL_SCHEME = r"^file:/+"
USER_INFO = r"://[^/\s]*@"


def shown(text: str) -> str:
    """A path or a message, without `file:` and without the credentials of any URL in it."""
    return re.sub(USER_INFO, "://", re.sub(LOCAL_SCHEME, "/", text))


def literal(path: str) -> str:
    """Spark reads every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)
