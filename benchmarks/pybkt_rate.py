"""Print the answers a second of pyBKT's C++ E-step, over a whole fit to LOG.csv on one core.

pyBKT needs older NumPy and scikit-learn than learntrace does, so this runs in an environment of its own.
"""

import sys
import time
from typing import Any

import pandas as pd
from pyBKT.fit import E_step
from pyBKT.models import Model

answers, seconds, run = 0, 0.0, E_step.run


def timed_run(data: dict[str, Any], *arguments: Any) -> Any:
    global answers, seconds
    start = time.perf_counter()
    result = run(data, *arguments)
    answers, seconds = answers + int(data["lengths"].sum()), seconds + time.perf_counter() - start
    return result


if __name__ == "__main__":
    E_step.run = timed_run
    log = pd.read_csv(sys.argv[1]).rename(columns={"learner_id": "user_id", "skills": "skill_name"})
    Model(seed=0, num_fits=1, parallel=False).fit(data=log.assign(order_id=log.index), forgets=True)
    print(answers / seconds)
