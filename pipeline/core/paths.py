"""Paths and URLs, made fit to show or to hand to Spark."""

import re

from pipeline.errors import InputError

LOCAL_SCHEME = r"^file:/+"
# In an Azure URL, the name before the @ is the container, which is no secret and tells files apart.
AZURE = r"(?:abfss?|wasbs?)://[a-z0-9$-]+@"
USER_INFO = r"://[^/\s]*@"
URL_START = r"[A-Za-z][A-Za-z0-9+.-]+:/"


def shown(text: str) -> str:
    """A path or a message, without `file:` and without the credentials of any URL in it."""
    local = re.sub(LOCAL_SCHEME, "/", text)
    return re.sub(rf"({AZURE}(?![^/\s]*@))|{USER_INFO}", lambda found: found[1] or "://", local)


def without_container(name: str) -> str:
    """The name that a file on Azure was stored under before warehouse format 3."""
    return re.sub(USER_INFO, "://", name)


def literal(path: str) -> str:
    """The path with its glob characters escaped, since Spark reads every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def is_url(location: str) -> bool:
    """Whether it begins as `s3://bucket` or `dbfs:/folder` does. Python would take either for a local folder."""
    return bool(re.match(URL_START, location))


def refuse_half_url(location: str) -> None:
    """Refuse a URL that names no host or bucket.

    Hadoop fills in the host of `hdfs:/folder` from its own settings, and deltalake cannot.
    """
    scheme, _, path = location.partition(":")
    if scheme.lower() == "dbfs" and is_url(location):
        advice = "Give the URL of the store behind it, since deltalake cannot commit through its mount."
    elif is_url(location) and not re.match("//[^/]", path):
        advice = f"Write {scheme}://HOST-OR-BUCKET/folder, or ./{shown(location)} for a local folder of that name."
    else:
        return
    raise InputError(f"{shown(location)} does not say where the store is. {advice}")
