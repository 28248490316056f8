"""Whether the advice holds on public logs: `python -m benchmarks.advice DATA [--write]`.

DATA has a folder for each log, with train.csv and test.csv of different learners.
"""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import TAGGED_LOGS, read
from benchmarks.common import Table, publish
from pipeline import api
from pipeline.analytics.content import concept_effects
from pipeline.analytics.recommendations import helpful_resources
from pipeline.config import Config
from pipeline.evaluation.simulation import designs, simulate
from pipeline.report.class_tables import opened
from pipeline.report.needs import in_need
from pipeline.warehouse.store import Warehouse

PLACEBOS, PLACEBO_SHARE, RUNS = 20, 0.1, 10
SIMULATED_LEARNERS, SIMULATED_DAYS, SIMULATED_RUNS = 500, 42, 5
# A true effect below this, in probits, adds under four points to an even chance.
WORTHWHILE = 0.1


def in_need_tables(data: Path) -> Iterator[tuple[str, Table]]:
    """The warehouse holds the first half of each learner's events. The second half is only ever scored."""

    def correlations(name: str, scored: str, others: list[str]) -> list[float]:
        log = pd.concat([read(data, name, part).assign(part=part) for part in [scored, *others]], ignore_index=True)
        order = log.groupby("learner_id").order
        is_early = order.rank(method="first") <= order.transform("size") / 2
        answers = log[(log.kind == "answer") & (log.part == scored)]
        early, later = (answers.correct[rows].groupby(answers.learner_id).mean() for rows in (is_early, ~is_early))
        places = _places(log[is_early].drop(columns="part"))
        both = pd.DataFrame({"ours": places, "percent": early, "later": later}).dropna()
        return list(both.corr("spearman").later[:2])

    rows = []
    for scored, others in [("train", []), ("test", ["train"])]:
        found = np.array([correlations(name, scored, others) for name in TAGGED_LOGS]).T
        for ranking, values in zip(["the report's order", "percent correct"], found, strict=True):
            rows.append([f"{scored}.csv, {ranking}", *(f"{one:.3f}" for one in [*values, values.mean()])])
    yield "in need", (["rank correlation with later results", *TAGGED_LOGS, "mean"], rows)


def _places(log: pd.DataFrame) -> pd.Series:
    """Each learner's place in the report's list, after a night's run on the log."""
    with tempfile.TemporaryDirectory() as folder:
        log.to_csv(f"{folder}/log.csv", index=False)
        api.run(f"{folder}/log.csv", f"{folder}/warehouse", settings={"engine": "local"})
        roster = pd.DataFrame(columns=["learner_id", "name"])
        with opened(Warehouse(f"{folder}/warehouse"), None, None, roster, is_group=False) as source:
            ranked = in_need(source, log.learner_id.nunique())
    return pd.Series(ranked.index, ranked.learner_id)


def with_placebos(log: pd.DataFrame, rng: np.random.Generator, *, tagged: bool) -> pd.DataFrame:
    """Resources that do nothing, each opened just before an answer that is drawn at random.

    A tagged one belongs to a set of tags, and comes only before answers with those.
    """
    log = log[log.kind == "answer"].assign(order=lambda rows: 2 * rows.order + 1)
    before = log[rng.random(len(log)) < PLACEBO_SHARE].drop(columns=["correct", "duration"], errors="ignore")
    if tagged:
        each = math.ceil(PLACEBOS / log.skills.nunique())
        names = before.skills + " " + rng.integers(each, size=len(before)).astype(str)
    else:
        before, names = before.assign(skills=None), rng.integers(PLACEBOS, size=len(before)).astype(str)
    placebos = before.assign(kind="resource", item_id=names, order=before.order - 1)
    return pd.concat([log, placebos], ignore_index=True)


def placebo_tables(data: Path) -> Iterator[tuple[str, Table]]:
    def cells(name: str) -> list[str]:
        log, passed = read(data, name, "train"), []
        for seed in range(RUNS):
            fitted = api.fit(with_placebos(log, np.random.default_rng(seed), tagged=seed % 2 == 0))._fitted
            alone = concept_effects(fitted).query("identified and effect > 1.645 * effect_se")
            passed.append([len(helpful_resources(fitted)), len(alone)])
        return [f"{count} of {RUNS}" for count in (np.array(passed) == 0).sum(axis=0)]

    names = ["with the correction", "each tested alone"]
    rows = list(zip(names, *map(cells, TAGGED_LOGS), strict=True))
    yield "placebos", (["runs in which no placebo passes", *TAGGED_LOGS], rows)


def real_effect_tables(data: Path) -> Iterator[tuple[str, Table]]:
    def resources(seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        simulation = simulate(designs.course(SIMULATED_LEARNERS, SIMULATED_DAYS, rng), Config(), rng)
        truth, helpful = concept_effects(simulation.truth), helpful_resources(api.fit(simulation.log)._fitted)
        return truth.assign(passes=truth.item_id.isin(helpful.item_id))

    found = pd.concat(map(resources, range(SIMULATED_RUNS)), ignore_index=True)
    names = ["none, or harmful", f"up to {WORTHWHILE}", f"{WORTHWHILE} to {2 * WORTHWHILE}", f"above {2 * WORTHWHILE}"]
    sizes = pd.cut(found.effect, [-np.inf, 0, WORTHWHILE, 2 * WORTHWHILE, np.inf], labels=names)
    cells = [f"{passes.sum()} of {len(passes)}" for _, passes in found.passes.groupby(sizes, observed=False)]
    yield "real effects", (["true effect", *names], [["resources that pass", *cells]])


if __name__ == "__main__":
    publish("recommendations.md", __doc__, in_need_tables, real_effect_tables, placebo_tables)
