"""How the default model does while a term unfolds. Each log's training and test learners are pooled."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Table
from pipeline import api
from pipeline.config import Config
from pipeline.workflows.evaluate import evaluate

TIMED_LOGS = ["forget_se", "memphis"]
LARGE_MOVE = 0.1
CLASSES, PUPILS, SEEN, FORETOLD = 20, 25, 20, 30
# The shrunk share counts this many answers at the mean of the learner's and the class's share right.
PSEUDO_ANSWERS = 8
STANDING = ["learner_id", "skills"]


def term_table(data: Path) -> Table:
    def cells(name: str) -> list[str]:
        paths = [str(data / name / f"{part}.csv") for part in ("train", "test")]
        nights = evaluate(paths, [], [], Config().changed({"evaluate.protocol": "nights"}), None)
        log = pd.concat(map(pd.read_csv, paths), ignore_index=True)
        log = log.assign(timestamp=pd.to_datetime(log.timestamp, format="ISO8601")).sort_values(["timestamp", "order"])
        losses = [nights["log_loss"], nights["baseline"]["log_loss"], *_class_losses(log)]
        return [*(f"{loss:.3f}" for loss in losses), f"{_moved_share(log):.1%}"]

    names = [
        "night by night: `skills`",
        "night by night: Elo",
        f"a class of {PUPILS}: `expected_score`",
        f"a class of {PUPILS}: a shrunk share right",
        "scores that a refit moves by over 10 points",
    ]
    return ["log loss", *TIMED_LOGS], list(zip(names, *map(cells, TIMED_LOGS), strict=True))


def _scores(model: api.FittedModel, log: pd.DataFrame) -> pd.Series:
    state = model.trace(log).learner_state.query("answers > 0").rename(columns={"concept": "skills"})
    return state.set_index(STANDING).expected_score


def _moved_share(log: pd.DataFrame) -> float:
    """Over weekly refits in the log's second half, on the events that the earlier of two fits had."""
    cuts = pd.date_range(log.timestamp.median().ceil("D"), log.timestamp.max(), freq="7D")
    model, moves = api.fit(log[log.timestamp < cuts[0]]), []
    for last, now in pairwise(cuts):
        earlier = log[log.timestamp < last]
        before, model = _scores(model, earlier), api.fit(log[log.timestamp < now], warm_start=model)
        moves.append(_scores(model, earlier) - before)
    return float((pd.concat(moves).abs() > LARGE_MOVE).mean())


def _class_losses(log: pd.DataFrame) -> list[float]:
    """Each class is fitted alone, and scored on its later answers to the skills that each pupil has met."""
    answers = log.dropna(subset="correct")
    answers = answers.assign(turn=answers.groupby("learner_id").cumcount())
    enough, losses = pd.Series(answers.learner_id[answers.turn == SEEN + FORETOLD - 1]), []
    for seed in range(CLASSES):
        theirs = answers[answers.learner_id.isin(enough.sample(PUPILS, random_state=seed))]
        seen, later = theirs.query(f"turn < {SEEN}"), theirs.query(f"{SEEN} <= turn < {SEEN + FORETOLD}")
        level = (seen.groupby("learner_id").correct.mean() + seen.correct.mean()) / 2
        on_skill = seen.groupby(STANDING).correct
        shrunk = on_skill.sum().add(PSEUDO_ANSWERS * level) / (on_skill.size() + PSEUDO_ANSWERS)
        chances = pd.DataFrame({"ours": _scores(api.fit(seen), seen), "shrunk": shrunk})
        rows = later.join(chances, on=STANDING, how="inner")
        losses.append([-np.log(np.abs(1 - rows.correct - rows[name])).mean() for name in chances])
    return list(np.mean(losses, axis=0))
