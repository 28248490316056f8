"""How many faults the flags find, when they are planted in the first tries of real logs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Table, publish
from pipeline import api
from pipeline.analytics.questions import CHANGED, CHECK_KEY, MIS_KEYED, figures_and_flags
from pipeline.config import Config
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events

LOGS = ["forget_se", "memphis", "statics"]
TWO, FOUR, LEAK = "wrong key, two options", "wrong key, four options", "leak"
WANTED = {TWO: [MIS_KEYED, CHECK_KEY], FOUR: [MIS_KEYED, CHECK_KEY], LEAK: [CHANGED]}
DRAWS, CLASSES, PUPILS = 5, 20, 30
PLANTED_SHARE, FEWEST_PLANTED, FEWEST_TRIES = 0.05, 3, 50
COPYING_SHARE, EASIEST_LEAKED = 0.8, 0.75


def tables(data: Path) -> Iterator[tuple[str, Table]]:
    rng, logs = np.random.default_rng(0), {name: _first_tries(data / name) for name in LOGS}
    trials = [
        trial | {"log": name}
        for name, log in logs.items()
        for trial in _trials(log, [*WANTED] * DRAWS, FEWEST_TRIES, rng)
    ]
    trials += [trial | {"log": "all three"} for trial in trials]
    for _ in range(CLASSES):
        log = logs[LOGS[0]]
        one = log[log.learner_id.isin(rng.choice(log.learner_id.unique(), PUPILS, replace=False))]
        trials += [trial | {"log": f"{PUPILS} of {LOGS[0]}"} for trial in _trials(one, [*WANTED], 0.8 * PUPILS, rng)]

    sums = pd.DataFrame(trials).groupby(["log", "fault"], sort=False).sum()
    cells = sums.apply(
        lambda row: (
            f"{row.hits / row.planted:.2f}, {row.hits / max(row.hits + row.misses, 1):.2f}, "
            f"{row.untouched / row.questions:.1%}"
        ),
        axis=1,
    ).unstack(sort=False)
    yield "planted", (["recall, precision, untouched", *cells], cells.reset_index().to_numpy().tolist())


def _first_tries(folder: Path) -> pd.DataFrame:
    log = pd.concat(pd.read_csv(folder / f"{part}.csv") for part in ("train", "test"))
    log = log.query("kind == 'answer'").dropna(subset="correct").sort_values(["learner_id", "order"])
    if "timestamp" not in log:  # Each learner is given a day of their own.
        day = pd.util.hash_array(log.learner_id.to_numpy(object)) % 3_000
        log["timestamp"] = pd.to_datetime(1e9 + 86_400.0 * day + log.order, unit="s")
    log = log.drop_duplicates(["learner_id", "item_id"], ignore_index=True)
    times = pd.to_datetime(log.timestamp, utc=True, format="ISO8601")
    return log[["learner_id", "item_id", "skills", "order", "correct"]].assign(timestamp=times)


def _trials(
    log: pd.DataFrame, faults: list[str], fewest: float, rng: np.random.Generator
) -> Iterator[dict[str, object]]:
    untouched, by_question = _flags(log), log.groupby("item_id").correct
    shares = by_question.mean()[by_question.size() >= fewest]
    for fault in faults:
        open_to_it = shares.index[(shares < EASIEST_LEAKED) | (fault != LEAK)]
        chosen = set(rng.permutation(open_to_it)[: max(int(PLANTED_SHARE * len(shares)), FEWEST_PLANTED)])
        spoiled = log.assign(correct=np.where(log.item_id.isin(chosen), _marks(log, fault, rng), log.correct))
        found, anyway = (set(flags.item_id[flags.flag.isin(WANTED[fault])]) for flags in (_flags(spoiled), untouched))
        counted = {"planted": chosen, "hits": found & chosen, "misses": found - chosen - anyway, "untouched": anyway}
        yield {"fault": fault, "questions": by_question.ngroups} | {name: len(ids) for name, ids in counted.items()}


def _marks(log: pd.DataFrame, fault: str, rng: np.random.Generator) -> pd.Series:
    """As they would be if every question had the fault."""
    knows, luck = log.correct == 1, rng.random(len(log))
    if fault == LEAK:
        is_late = log.groupby("item_id").timestamp.rank(pct=True) > 0.5
        return knows | is_late & (luck < COPYING_SHARE)
    return ~knows & (luck < {TWO: 1, FOUR: 1 / 3}[fault])


def _flags(log: pd.DataFrame) -> pd.DataFrame:
    # No model comes into these flags, so the quickest will do.
    fitted = api.fit(log, "bkt", settings={"fit.max_iterations": 1})._fitted
    total = em.in_process([pack(as_events(log, Config()), fitted.model.vocabulary)])
    return pd.concat(rows[["item_id", "flag"]] for rows in figures_and_flags(fitted, total, Config())[1])


if __name__ == "__main__":
    publish("content.md", __doc__, tables)
