"""Held-out accuracy on public logs: `python -m benchmarks.accuracy DATA [--write]`.

DATA has a folder for each log, with train.csv and test.csv of different learners.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Table, publish
from pipeline import api
from pipeline.models import MODELS, metrics

LOGS = ["forget_se", "memphis", "statics", "ednet"]


def read(data: Path, name: str, part: str) -> pd.DataFrame:
    return pd.read_csv(data / name / f"{part}.csv", dtype={"learner_id": str, "item_id": str})


def held_out(data: Path, name: str, model: str, settings: dict[str, Any]) -> dict[str, Any]:
    fitted = api.fit(read(data, name, "train"), model, settings=settings)
    tally = metrics.tally(fitted.trace(read(data, name, "test")).predictions)
    return metrics.score(tally) | {"interval": metrics.intervals(tally, 0)["auc"], "iterations": len(fitted.history)}


def accuracy_table(data: Path) -> Table:
    scores = {model: [held_out(data, name, model, {}) for name in LOGS] for model in MODELS}
    default = scores["skills"]
    longer = [
        held_out(data, name, "skills", {"fit.tolerance": 0, "fit.max_iterations": 3 * usual["iterations"]})
        for name, usual in zip(LOGS, default, strict=True)
    ]
    rows = [[f"`{model}` AUC", *(f"{found['auc']:.3f}" for found in row)] for model, row in scores.items()]
    rows += [
        ["`skills` AUC, 95% interval", *("{:.3f} to {:.3f}".format(*found["interval"]) for found in default)],
        ["`skills` calibration error", *(f"{found['calibration_error']:.3f}" for found in default)],
        ["`skills` log loss", *(f"{found['log_loss']:.4f}" for found in default)],
        ["`skills` log loss, three times the iterations", *(f"{found['log_loss']:.4f}" for found in longer)],
    ]
    return ["", *LOGS], rows


def exam_table(data: Path) -> Table:
    """No exam result takes part in the fit."""
    log = pd.concat([read(data, "forget_se", part) for part in ("train", "test")], ignore_index=True)
    exam = pd.read_csv(data / "forget_se" / "exam.csv", encoding="utf-8-sig")
    exam = exam.set_index("u" + exam.pop("user_id").astype(str))
    overall = exam.pop("OverallScorePercentage")
    mastery = api.fit(log).trace(log).learner_state.set_index(["learner_id", "concept"]).p_correct.unstack()
    percent = log.groupby(["learner_id", "skills"]).correct.mean().unstack()
    measures = {
        "final mastery": (mastery.mean(axis=1), mastery),
        "percent correct": (log.groupby("learner_id").correct.mean(), percent),
    }
    rows = [
        [name, f"{whole.corr(overall):.3f}", f"{by_skill.corrwith(exam).mean():.3f}"]
        for name, (whole, by_skill) in measures.items()
    ]
    return ["Pearson's r with the exam", "overall score", "each skill's question, mean of 10"], rows


def response_time_table(data: Path) -> Table:
    train, test = (read(data, "memphis", part).query("kind == 'answer' and duration > 0") for part in ("train", "test"))
    found, means = api.fluency(test, train=train), np.log(train.duration).groupby(train.item_id).mean()
    guesses = {"the question's mean": found.item_id.map(means), "response-time model": np.log(found.expected_duration)}
    rows = [[name, f"{((np.log(found.duration) - guess) ** 2).mean():.3f}"] for name, guess in guesses.items()]
    return ["log seconds on memphis", "mean squared error"], rows


def tables(data: Path) -> Iterator[tuple[str, Table]]:
    yield "response time", response_time_table(data)
    yield "accuracy", accuracy_table(data)
    yield "exam", exam_table(data)


if __name__ == "__main__":
    publish("benchmarks.md", __doc__, tables)
