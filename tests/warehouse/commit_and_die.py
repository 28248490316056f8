"""Do a prepared draft's publishing in forked copies of a process, each killed at a later write than the last."""

import itertools
import os
import pickle
import shutil
import signal
import sys
from functools import partialmethod
from pathlib import Path

from pipeline.warehouse import publishing
from pipeline.warehouse.store import Warehouse


def die_before_write(number):
    writes = itertools.count()

    def write(warehouse, real, *arguments):
        if next(writes) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(warehouse, *arguments)

    Warehouse.put, Warehouse.commit = partialmethod(write, Warehouse.put), partialmethod(write, Warehouse.commit)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    files, run, model = pickle.loads((folder / "draft.pickle").read_bytes())
    for stage in itertools.count():
        copy = shutil.copytree(folder / "staged", folder / f"killed-{stage:02}")
        if not (child := os.fork()):
            die_before_write(stage)
            with publishing.locked(warehouse := Warehouse(str(copy))):
                publishing.commit(warehouse, files, run, model)
            os._exit(0)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
