"""The SPARFA-Trace paper's experiments: `python -m benchmarks.paper DATA`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import read
from benchmarks.common import Table, publish
from pipeline import api
from pipeline.config import Config
from pipeline.evaluation import metrics
from pipeline.evaluation.recovery import normalized_error
from pipeline.evaluation.simulation import Simulation, designs, simulate
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, pack
from pipeline.models.fitting import em
from pipeline.models.vocabulary import count_items

TRIALS, FOLDS, K = 25, 5, 5
LOGS = ["forget_se", "memphis", "statics"]
# In the paper, only resources move the state.
CONFIG = Config(model="sparfa").changed({"sparfa.practice": False, "sparfa.forgetting": False})
PARAMETERS = {"D": "carry_over", "d": "effect", "Γ": "noise", "w": "loadings", "μ": "difficulty"}


def trials(learners: int, *, shuffled: bool) -> Iterator[Simulation]:
    for rng in map(np.random.default_rng, range(TRIALS)):
        yield simulate(designs.assignments(learners, rng, shuffled=shuffled), CONFIG, rng)


def tracing_errors(simulation: Simulation, observed: float, rng: np.random.Generator) -> list[float]:
    """With known parameters: over all questions, the first ten and the last ten."""
    model, block = simulation.truth.model, pack(simulation.events, simulation.truth.model.vocabulary)
    block = block._replace(sign=block.sign * (rng.random(len(block.sign)) < observed))
    answers = np.flatnonzero(block.kind == ANSWER)
    found = model.trace(block, simulation.truth.parameters, [None] * len(block.course), answers).smoothed
    true, number = simulation.sample.knowledge.reshape(-1, K)[answers].ravel(), np.arange(len(found.mean)) // K
    parts = [number >= 0, number % 100 < 10, number % 100 >= 90]
    return [normalized_error(true[part], found.mean[part], number[part]) for part in parts]


def tracing_table() -> Table:
    simulations, rng, rows = list(trials(50, shuffled=False)), np.random.default_rng(0), []
    for observed in (1, 0.75, 0.5, 0.25):
        errors = np.mean([tracing_errors(one, observed, rng) for one in simulations], axis=0)
        rows.append([f"{observed:.0%}", *(f"{error:.2f}" for error in errors)])
    return ["observed", "state error", "first 10 questions", "last 10"], rows


def parameter_errors(simulation: Simulation) -> list[float]:
    model, _ = em.prepare(CONFIG, count_items(simulation.events), None)
    found = em.iterate(model, em.in_process([pack(simulation.events, model.vocabulary)]), "Fitting").parameters
    pairs = (
        [getattr(one, name).ravel() for one in (simulation.truth.parameters, found)] for name in PARAMETERS.values()
    )
    return [normalized_error(true, estimate, 0 * true) for true, estimate in pairs]


def parameter_table() -> Table:
    rows = []
    for order in ("one for all", "shuffled"):
        for learners in (50, 100, 200):
            errors = np.median(list(map(parameter_errors, trials(learners, shuffled=order == "shuffled"))), axis=0)
            rows.append([order, str(learners), *(f"{error:.2f}" for error in errors)])
    return ["order", "learners", *PARAMETERS], rows


def cross_validated(log: pd.DataFrame, model: str, fold: Array, *, hide_answers: bool) -> list[str]:
    scores = []
    for held in (fold == number for number in range(FOLDS)):
        train = log.assign(correct=log.correct.mask(held)) if hide_answers else log[~held]
        found = api.fit(train, model).trace(train if hide_answers else log[held]).predictions
        row = found.event_id.astype(int)
        scores.append(metrics.score(metrics.tally(found.assign(correct=log.correct[row].to_numpy())[held[row]])))
    table = pd.DataFrame(scores)
    return [f"{table[name].mean():.3f} ± {table[name].std():.3f}" for name in ("accuracy", "likelihood", "auc")]


def comparison_table(data: Path, peer: str, *, hide_answers: bool) -> Table:
    rows = []
    for name in LOGS:
        log = pd.concat([read(data, name, part) for part in ("train", "test")], ignore_index=True)
        unit = np.arange(len(log)) if hide_answers else pd.factorize(log.learner_id)[0]
        fold = np.random.default_rng(0).permutation(unit.max() + 1)[unit] % FOLDS
        rows += [
            [name, f"`{one}`", *cross_validated(log, one, fold, hide_answers=hide_answers)] for one in (peer, "sparfa")
        ]
    return ["log", "model", "accuracy", "likelihood", "AUC"], rows


def tables(data: Path) -> Iterator[tuple[str, Table]]:
    yield "tracing", tracing_table()
    yield "parameters", parameter_table()
    yield "new learners", comparison_table(data, "bkt", hide_answers=False)
    yield "hidden answers", comparison_table(data, "sparfa-m", hide_answers=True)


if __name__ == "__main__":
    publish("paper.md", __doc__, tables)
