"""Do a night in forked copies of a process, each killed at a later write than the last."""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from pipeline.warehouse.storage.folder import Storage
from tests.warehouse.nights import night


def die_before_write(number):
    writes = itertools.count()

    def confirm(_):
        if next(writes) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    Storage._confirm = confirm  # Every put, delete and commit calls it first.


if __name__ == "__main__":
    source, folder, command = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]
    for stage in itertools.count():
        copy = shutil.copytree(source, folder / f"killed-{stage:02}")
        if not (child := os.fork()):
            die_before_write(stage)
            night(copy, command=command)
            os._exit(0)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
