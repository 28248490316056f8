"""One night's whole command, on a history and on ten times that history."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import machine, markdown, seconds
from benchmarks.logs import write_log
from pipeline.config import Config
from pipeline.spark.session import get_spark
from pipeline.warehouse.store import Warehouse
from pipeline.workflows import nightly

LEARNERS, EVENTS_A_DAY, SHORT_DAYS = 2_000, 20_000, 10


def main() -> None:
    config = Config().changed({"fit.max_iterations": 2})
    spark, histories = get_spark(config.spark), [SHORT_DAYS, 10 * SHORT_DAYS]
    with tempfile.TemporaryDirectory() as name:
        folder, tonight = Path(name), histories[-1]
        write_log(spark, folder / "night", EVENTS_A_DAY, LEARNERS, range(tonight, tonight + 1))
        for days in histories:
            write_log(spark, folder / "logs", days * EVENTS_A_DAY, LEARNERS, range(tonight - days, tonight))
            nightly.run([f"{folder}/logs"], Warehouse(f"{folder}/{days}", create=True), config)
            shutil.rmtree(folder / "logs")
        spark.stop()

        command = [sys.executable, "-m", "pipeline", "run", f"{folder}/night", "--warehouse"]
        run = partial(subprocess.run, check=True, capture_output=True)
        times = [seconds(partial(run, [*command, f"{folder}/{days}"])) for days in histories]
    rows = [
        [f"{days * EVENTS_A_DAY:,}", f"{time:.0f}", f"{time / times[0]:.2f}"]
        for days, time in zip(histories, times, strict=True)
    ]
    print(machine())
    print(markdown(["events of history", "seconds for the night", "ratio"], rows))


if __name__ == "__main__":
    main()
