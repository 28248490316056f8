"""Telling what went wrong from an error's text.

deltalake gives one failure under many classes, the bare Exception among them. An executor's error reaches the driver
within a whole Java or Python stack. So the text is all there is to go by.
"""

import re
from urllib.parse import unquote

from pipeline.core.paths import shown
from pipeline.errors import InputError, LearntraceError, StoreError, remedy, unreadable

# How deltalake, Arrow, Python, DuckDB and Hadoop word a failure of the store itself.
STORE_FAILED = re.compile(
    r"Generic (?:S3|GCS|MicrosoftAzure|LocalFileSystem|HTTP|Hdfs\w*) error|Error performing |The operation lacked "
    r"|\(os error \d+\)|\[[Ee]rrno \d+\]|Status Code: \d{3}|AccessDeniedException|No space left on device"
    r"|\(Permission denied\)"
)
NOT_FOUND = re.compile(r"Object at location .* not found|\(os error 2\)|\[[Ee]rrno 2\]")
STATUS = re.compile(r"(?:status code|Status Code): (\d{3}(?: [A-Z][A-Za-z]*)*)")
CODE = re.compile(r"(?:<Code>|Error Code: )([A-Za-z]+)")
REASON = re.compile(
    r"([A-Z][\w /-]+) \(os error \d+\)|\[[Ee]rrno \d+\] ([A-Z][\w /-]+)|(No space left on device|Permission denied)"
)
# A file, as those libraries name it. A URL's query is left out, since it may be a signature.
PLACE = re.compile(r"""(?:local file|path|directory|\w:) ['"](/[^'"]+)['"]|(\w+://[^\s?]*[^\s?:.,])""")
LONGEST_STORE_CAUSE, LONGEST_CAUSE = 300, 500  # the characters of a cause that a message quotes


def refusal_in(error: Exception | str) -> LearntraceError | None:
    """The bad input or failing store behind an error that a task or a library has raised, if that is what it is."""
    text = str(error)
    if ours := re.findall(r"^pipeline\.[\w.]+\.(InputError|Unsure|StoreError): (.*)", text, re.MULTILINE):
        kind, message = ours[-1]
        return StoreError(message) if kind == "StoreError" else InputError(message)
    if failed := re.search(r"FAILED_READ_FILE.*? reading file (\S+)\. ", text):
        file = shown(unquote(failed[1]))
        return store_error(error, file, "read") or InputError(unreadable(file, cause_of(error)))
    if not remedy(store_cause(error)) and not re.search("Error performing |Status Code: ", text):
        return None  # A broken pipe or a lack of memory has an errno too.
    if places := PLACE.findall(text):
        return store_error(error, shown(unquote("".join(places[-1]))), "read or written")
    return store_error(error, "A temporary file, or the command's output,", "written")


def store_error(error: Exception | str, place: str, verb: str) -> StoreError | None:
    """The error as a StoreError, or None if the store is not at fault, as when a file is missing or does not decode."""
    if not STORE_FAILED.search(str(error)) or NOT_FOUND.search(str(error)):
        return None
    return StoreError(cannot(place, verb, error))


def cannot(place: str, verb: str, error: Exception | str) -> str:
    """A message of one line with the place, the cause and the fix."""
    cause = store_cause(error)
    return f"{place} cannot be {verb}: {cause}. {remedy(cause) or 'Check the path, the credentials and the store.'}"


def store_cause(error: Exception | str) -> str:
    """Why the store failed, in a few words.

    Its own answer is left out, since that may quote the key and the token that it was sent.
    """
    text = " ".join(re.sub(r"\s*(?:\x1b\[\d+m)?↳(?:\x1b\[\d+m)?", ":", str(error)).split())
    if status := STATUS.search(text):
        code = CODE.search(text)
        return f"the store answered {status[1]}" + (f" ({code[1]})" if code else "")
    if reasons := REASON.findall(text):
        return "".join(reasons[-1])
    root = cause_of(error) if "\nCaused by: " in str(error) else text
    return shown(re.sub(r"\?\S+|<.*", "", root))[:LONGEST_STORE_CAUSE].rstrip(". ")


def cause_of(error: Exception | str) -> str:
    """An error's root cause in one line: the last "Caused by" of a Java stack, or else its last unindented line."""
    lines = [line for line in str(error).splitlines() if line.strip() and not line[0].isspace()] or [""]
    roots = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    return (roots[-1] if roots else f"{type(error).__name__}: {lines[-1]}")[:LONGEST_CAUSE]
