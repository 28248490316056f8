"""False alarms and power of `api.dif`: python -m benchmarks.fairness DATA [--write]"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import Table, publish
from pipeline import api

LOGS = ["forget_se", "memphis", "statics", "ednet", "spanish"]
DRAWS, SIMULATED_DRAWS = 10, 25
PLANTED_SHARE, PLANTED_ODDS_RATIO = 0.1, 2.0
# Learners in each group, questions, and how many of them a learner answers.
DESIGNS = [(100, 20, 20), (300, 20, 20), (1000, 20, 20), (300, 60, 20), (1000, 60, 20), (3000, 60, 8)]


def real(folder: Path) -> Iterator[tuple[str, Table]]:
    rows = []
    for name in LOGS:
        log, rng = pd.read_csv(folder / name / "train.csv").query("kind == 'answer'"), np.random.default_rng(0)
        log = log.dropna(subset="correct").sort_values("order").drop_duplicates(["learner_id", "item_id"])
        log = log[["learner_id", "item_id", "order", "correct"]]
        cells = [_flagged([draw(log, rng) for _ in range(DRAWS)]) for draw in (_at_random, _by_ability)]
        rows.append([name, f"{log.learner_id.nunique():,}", *cells])
    yield "real", (["log", "learners", "groups at random", "groups of unequal ability"], rows)


def _at_random(log: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    learners = log.learner_id.unique()
    return api.dif(log, pd.Series(rng.permutation(len(learners)) % 2, learners))


def _by_ability(log: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Half of the questions, with as much noise again, decide the groups. The test sees only the other half."""
    questions = log.item_id.unique()
    decides = log.item_id.isin(rng.choice(questions, len(questions) // 2, replace=False))
    lead = (log.correct - log.groupby("item_id").correct.transform("mean"))[decides].groupby(log.learner_id).mean()
    lead += rng.normal(0, lead.std(), len(lead))
    return api.dif(log[~decides & log.learner_id.isin(lead.index)], lead > lead.median())


def simulated(_: Path) -> Iterator[tuple[str, Table]]:
    rows = []
    for learners, questions, answered in DESIGNS:
        rng, cells = np.random.default_rng(0), []
        for share in (0, PLANTED_SHARE):
            found = pd.concat(_simulated(learners, questions, answered, share, rng) for _ in range(SIMULATED_DRAWS))
            cells += [_flagged([own]) for _, own in found.groupby("is_planted")]
        rows.append([f"{learners:,}", f"{answered} of {questions}", *cells])
    header = ["learners a group", "questions answered", "none biased", "fair, beside biased ones", "biased"]
    yield "simulated", (header, rows)


def _simulated(learners: int, questions: int, answered: int, share: float, rng: np.random.Generator) -> pd.DataFrame:
    """A two-parameter logistic model, in which group 1 is a standard deviation weaker."""
    group, planted = np.arange(2 * learners) % 2, int(share * questions)
    ability, slope, ease = rng.normal(0.5 - group), rng.lognormal(0, 0.25, questions), rng.normal(0.5, 1, questions)
    learner = np.repeat(np.arange(2 * learners), answered)
    item = rng.random((2 * learners, questions)).argsort()[:, :answered].ravel()
    bias = np.log(PLANTED_ODDS_RATIO) * (item < planted) * group[learner]
    correct = rng.random(len(item)) < expit(slope[item] * ability[learner] + ease[item] - bias)
    log = pd.DataFrame({"learner_id": learner, "item_id": item, "order": item, "correct": correct.astype(int)})
    found = api.dif(log, pd.Series(group))
    return found.assign(is_planted=found.item_id.astype(int) < planted)


def _flagged(results: list[pd.DataFrame]) -> str:
    tested = pd.concat(results).dropna(subset="p_value")
    return f"{tested.flagged.mean():.1%} of {len(tested):,}" if len(tested) else "none tested"


if __name__ == "__main__":
    publish("fairness.md", __doc__, real, simulated)
