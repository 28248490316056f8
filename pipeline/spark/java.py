"""Checks for a Java that Spark can run on. `python -m pipeline.spark.java` runs the check alone."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pyspark

from pipeline.errors import LearntraceError

OLDEST = 8 if pyspark.__version__.startswith("3.") else 17
HOW_TO_INSTALL = (
    "Install it with `apt install openjdk-17-jre-headless` or `brew install openjdk@17`, or point JAVA_HOME at it."
)


def require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = str(Path(home, "bin", "java")) if home else "java"
    try:
        banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr
    except OSError:
        banner = ""
    version = re.search(r'version "(?:1\.)?(\d+)', banner)
    if not version or int(version[1]) < OLDEST:
        found = f"is Java {version[1]}" if version else "does not run"
        raise LearntraceError(f"Spark needs Java {OLDEST} or later, and `{java}` {found}. {HOW_TO_INSTALL}")


if __name__ == "__main__":
    try:
        require_java()
    except LearntraceError as error:
        sys.exit(str(error))
