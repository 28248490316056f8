"""Held-out accuracy on public logs: `python -m benchmarks.accuracy DATA [--write]`.

DATA has a folder for each log, with train.csv and test.csv of different learners.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Table, publish, seconds_in_turns
from benchmarks.term import term_table
from pipeline import api
from pipeline.config import Config
from pipeline.evaluation import metrics
from pipeline.models import MODELS
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.mastery import next_visit
from pipeline.models.vocabulary import count_items

LOGS = ["forget_se", "memphis", "statics", "ednet", "spanish"]
TAGGED_LOGS = [name for name in LOGS if name != "ednet"]
RESAMPLES = 400
REPLAYED_EVENTS, ASKED_QUESTIONS, TURNS, CALLS_A_TURN = 1_000, 20, 10, 50


def read(data: Path, name: str, part: str) -> pd.DataFrame:
    return pd.read_csv(data / name / f"{part}.csv", dtype={"learner_id": str, "item_id": str})


@cache
def fitted(data: Path, name: str, model: str = "skills") -> api.FittedModel:
    return api.fit(read(data, name, "train"), model)


def scored(predictions: pd.DataFrame) -> dict[str, Any]:
    return metrics.score(metrics.tally(predictions))


def next_visit_table(data: Path) -> Table:
    def cells(name: str) -> list[str]:
        model, config = fitted(data, name)._fitted, Config()
        train, test = (as_events(read(data, name, part), config) for part in ("train", "test"))
        vocabulary = model.model.vocabulary
        counts = next_visit.CountsBaseline.fit(vocabulary, em.in_process([pack(train, vocabulary)]), config)
        expected, typical = (
            next_visit.predicted_visits(model.covering(count_items(test)), counts, config, test, figure)
            for figure in ("expected_score", "p_correct")
        )
        scores = map(scored, [expected, expected.assign(p_correct=expected.baseline), typical])
        return [f"{score['log_loss']:.3f} ({score['calibration_error']:.2f})" for score in scores] + [
            f"{len(expected):,}"
        ]

    names = ["`expected_score`", "counts of right and wrong", "`p_correct`", "answers scored"]
    return ["log loss (calibration error)", *TAGGED_LOGS], list(zip(names, *map(cells, TAGGED_LOGS), strict=True))


def accuracy_table(data: Path) -> Table:
    tallies = {
        model: [metrics.tally(fitted(data, name, model).trace(read(data, name, "test")).predictions) for name in LOGS]
        for model in MODELS
    }
    default, fits = list(map(metrics.score, tallies["skills"])), [fitted(data, name) for name in LOGS]
    intervals: list[Any] = [metrics.intervals(tally, 0)["auc"] for tally in tallies["skills"]]
    longer = [
        api.fit(read(data, name, "train"), settings={"fit.tolerance": 0, "fit.max_iterations": 3 * len(fit.history)})
        .trace(read(data, name, "test"))
        .predictions
        for name, fit in zip(LOGS, fits, strict=True)
    ]
    rows = [[f"`{model}` AUC", *(f"{metrics.score(one)['auc']:.3f}" for one in row)] for model, row in tallies.items()]
    rows += [
        ["`skills` AUC, 95% interval", *(f"{low:.3f} to {high:.3f}" for low, high in intervals)],
        ["`skills` calibration error", *(f"{found['calibration_error']:.3f}" for found in default)],
        ["`skills` iterations", *(f"{len(fit.history)}{'' if fit.converged else ', the limit'}" for fit in fits)],
        ["`skills` log loss", *(f"{found['log_loss']:.4f}" for found in default)],
        ["`skills` log loss, three times the iterations", *(f"{scored(one)['log_loss']:.4f}" for one in longer)],
    ]
    return ["", *LOGS], rows


def trees_table(data: Path) -> Table:
    from benchmarks import trees  # Only this table needs LightGBM.

    def cells(name: str) -> list[str]:
        test = read(data, name, "test")
        ours = fitted(data, name).trace(test).predictions.dropna(subset="correct")
        theirs = ours.assign(p_correct=ours.event_id.map(trees.predictions(read(data, name, "train"), test)))
        learner, learners = pd.factorize(ours.learner_id)
        draws = np.random.default_rng(0).multinomial(
            len(learners), np.full(len(learners), 1 / len(learners)), RESAMPLES
        )
        low, high = np.quantile(_aucs(ours, learner, draws) - _aucs(theirs, learner, draws), [0.025, 0.975])
        own, peer = (scored(rows)["auc"] for rows in (ours, theirs))
        return [f"{own:.4f}", f"{peer:.4f}", f"{own - peer:+.4f}", f"{low:+.4f} to {high:+.4f}"]

    names = ["`skills`", "LightGBM", "difference", "its 95% interval"]
    return ["AUC", *LOGS], list(zip(names, *map(cells, LOGS), strict=True))


def _aucs(rows: pd.DataFrame, learner: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For each draw, which says how many times each learner counts."""
    _, rank = np.unique(rows.p_correct, return_inverse=True)
    is_right, found = rows.correct.to_numpy(bool), []
    for times in draws:
        right, wrong = (np.bincount(rank, times[learner] * side) for side in (is_right, ~is_right))
        found.append(right @ (wrong.cumsum() - wrong / 2) / (right.sum() * wrong.sum()))
    return np.array(found)


def partial_credit_table(data: Path) -> Table:
    """The split's rows, with the scores of the file as published in the place of their cut."""
    published = pd.read_csv(data / "forget_se" / "as_published.csv", encoding="utf-8-sig")
    published = published.assign(
        learner_id="u" + published.user_id.astype(str), item_id="q" + published.qid.astype(str)
    )
    key = ["learner_id", "item_id", "turn"]

    def numbered(rows: pd.DataFrame, order: str) -> pd.DataFrame:
        return rows.assign(turn=rows.sort_values(order, kind="stable").groupby(key[:2]).cumcount())

    def with_scores(cut: pd.DataFrame) -> pd.DataFrame:
        scores = numbered(cut, "order")[key].merge(numbered(published, "log_id"), how="left").correct
        assert ((scores >= 0.5) == cut.correct).all()
        return cut.assign(correct=scores)

    cut = [read(data, "forget_se", part) for part in ("train", "test")]
    logs = {"the cut alone": cut, "partial scores": list(map(with_scores, cut))}
    scores = {name: scored(api.fit(train).trace(test).predictions) for name, (train, test) in logs.items()}
    rows = [[name, f"{score['log_loss']:.4f}", f"{score['auc']:.4f}"] for name, score in scores.items()]
    return ["`skills` on forget_se learns from", "log loss", "AUC"], rows


def learner_table(data: Path) -> Table:
    model, test = fitted(data, "statics"), read(data, "statics", "test")
    log = test[test.learner_id == test.learner_id.mode()[0]][:REPLAYED_EVENTS]
    learner, asked = model.learner(log), list(log.item_id[-ASKED_QUESTIONS:])
    assert len(log) == REPLAYED_EVENTS

    def steps() -> None:
        for call in range(CALLS_A_TURN):
            learner.observe(asked[call % len(asked)], call % 2)
            learner.predict(asked)

    replay, step = np.array(seconds_in_turns([lambda: model.trace(log), steps], TURNS)) / [1, CALLS_A_TURN]
    rows = [
        [f"`trace` of one learner's {REPLAYED_EVENTS:,} events", f"{replay * 1e3:.2f}", "1"],
        [f"one `observe`, and a `predict` of {ASKED_QUESTIONS} questions", f"{step * 1e3:.2f}", f"{replay / step:.0f}"],
    ]
    return ["on statics", "milliseconds", "times as fast"], rows


def exam_table(data: Path) -> Table:
    """No exam result takes part in the fit."""
    log = pd.concat([read(data, "forget_se", part) for part in ("train", "test")], ignore_index=True)
    exam = pd.read_csv(data / "forget_se" / "exam.csv", encoding="utf-8-sig")
    exam = exam.set_index("u" + exam.pop("user_id").astype(str))
    overall = exam.pop("OverallScorePercentage")
    mastery = api.fit(log).trace(log).learner_state.set_index(["learner_id", "concept"]).expected_score.unstack()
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
    yield "next visit", next_visit_table(data)
    yield "term", term_table(data)
    yield "learner", learner_table(data)
    yield "partial credit", partial_credit_table(data)
    yield "accuracy", accuracy_table(data)
    yield "trees", trees_table(data)
    yield "response time", response_time_table(data)
    yield "exam", exam_table(data)


if __name__ == "__main__":
    publish("benchmarks.md", __doc__, tables)
