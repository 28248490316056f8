"""A PostgreSQL server of the machine's own build, on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

# Debian keeps the server's programs off the PATH.
FOLDERS = [os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
CONTROL = shutil.which("pg_ctl", path=os.pathsep.join(FOLDERS))


@contextmanager
def postgres():
    """Gives its port. The user `postgres` needs no password."""
    if not CONTROL:
        pytest.skip("install PostgreSQL, as with `apt install postgresql`")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    # It refuses to run as root, and another user may not enter pytest's folder.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def control(*arguments):
            subprocess.run([CONTROL, "--silent", "-D", f"{folder}/data", *arguments], user=user, cwd=folder, check=True)

        control("init", "-o", "--username=postgres --auth=trust --encoding=UTF8 --no-locale --no-sync")
        control("start", "--log=log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
        try:
            yield port
        finally:
            control("stop", "--mode=immediate")
