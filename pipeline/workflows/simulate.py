"""Write a simulated course as a platform might log it, with the truth beside it."""

from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.evaluation.simulation import designs, simulate
from pipeline.evaluation.simulation.habits import with_habits
from pipeline.models.outputs import item_rows

# This share of the events is written twice, and half as many answers again with each kind of damage.
DIRTY_SHARE = 0.002
DAMAGE = {"learner_id": "", "timestamp": "yesterday", "correct": "maybe", "kind": "???"}


def write_course(out: Path, learners: int, days: int, seed: int, config: Config) -> int:
    """Write `logs/` and `truth/`, and return the number of events. The logs add a few repeated and damaged copies."""
    logs, truth = out / "logs", out / "truth"
    if any(logs.glob("*")):
        raise InputError(f"{logs} already has files, which would mix with the new ones. Choose another --out.")
    rng = np.random.default_rng(seed)
    design, engagement = with_habits(designs.course(learners, days, rng), rng)
    simulation = simulate(design, config, rng)
    logs.mkdir(parents=True, exist_ok=True)
    truth.mkdir(exist_ok=True)

    log = simulation.log.assign(timestamp=simulation.log.timestamp.dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
    answers = log[log.kind == "answer"]
    copies = [log.sample(frac=DIRTY_SHARE, random_state=rng)] + [
        answers.sample(frac=DIRTY_SHARE / 2, random_state=rng).assign(**{column: value})
        for column, value in DAMAGE.items()
    ]
    rows = pd.concat([log, *copies])
    rows = rows.iloc[np.argsort(log.timestamp[rows.index].to_numpy(), kind="stable")]
    day_of_row = log.timestamp[rows.index].str[:10].to_numpy()
    for day in pd.date_range(designs.TERM_START, periods=days).strftime("%Y-%m-%d").union(pd.unique(day_of_row)):
        rows[day_of_row == day].to_csv(logs / f"{day}.csv", index=False)

    fitted = simulation.truth
    (truth / "model.npz").write_bytes(fitted.to_bytes())
    for name, items in item_rows(fitted, fitted.model.vocabulary.items).items():
        items.map(lambda cell: "|".join(map(str, cell)) if isinstance(cell, np.ndarray | list) else cell).to_csv(
            truth / f"{name}.csv", index=False
        )
    simulation.session_states.drop(columns="session_id").to_csv(truth / "states.csv", index=False)
    engagement.to_csv(truth / "engagement.csv", index=False)
    return len(log)
