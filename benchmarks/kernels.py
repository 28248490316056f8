"""The E-step on one core, beside a peer in the same run."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import simdkalman
from threadpoolctl import threadpool_limits

from benchmarks.commands import python
from benchmarks.common import Table, seconds, seconds_in_turns
from pipeline.config import Config
from pipeline.evaluation.simulation import designs, simulate
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.vocabulary import count_items

LEARNERS, STEPS, K = 2_000, 100, 5
PASSES = 20


def sparfa_pass(resources: int) -> Callable[[], object]:
    """Each answer is followed by practice, and by a resource with a D of its own if there are enough."""
    rng = np.random.default_rng(0)
    design = designs.assignments(LEARNERS, rng, concepts=K, questions=STEPS, resources=resources)
    simulation = simulate(design, Config(model="sparfa"), rng)
    model, parameters = simulation.truth.model, simulation.truth.parameters
    parameters.carry_over[:] = np.tri(K) / STEPS**1.5
    block = pack(simulation.events, model.vocabulary)
    return lambda: model.e_step(block, parameters)


def simdkalman_pass() -> Callable[[], object]:
    rng = np.random.default_rng(0)
    peer = simdkalman.KalmanFilter(np.eye(K) + np.tri(K) / STEPS**1.5, 0.01 * np.eye(K), rng.random((1, K)), 1.0)
    data = rng.normal(size=(LEARNERS, STEPS))
    return lambda: peer.smooth(data, observations=False)


def sparfa_table() -> Table:
    passes = {
        "simdkalman, smoother alone": simdkalman_pass(),
        "`sparfa` E-step, practice at every step": sparfa_pass(0),
        "`sparfa` E-step, also a resource (D, d and Γ) at every step": sparfa_pass(STEPS - 1),
    }
    with threadpool_limits(1):
        rates = [LEARNERS * STEPS / time for time in seconds_in_turns(list(passes.values()), PASSES)]
    rows = [[name, f"{rate / 1e6:.2f}", f"{rate / rates[0]:.1f}"] for name, rate in zip(passes, rates, strict=True)]
    return [f"K={K}, one core", "million steps a second", "times simdkalman"], rows


def skills_table(logs: Path, scratch: Path) -> Table:
    """pyBKT is measured too if PYBKT_PYTHON names an interpreter that has it."""
    events = as_events(pd.concat(map(pd.read_csv, logs.glob("*.csv")), ignore_index=True), Config())
    model, _ = em.prepare(Config(), count_items(events), None)
    block, parameters = pack(events, model.vocabulary), model.initial(np.random.default_rng(0))
    answers = events[events.kind == "answer"]
    with threadpool_limits(1):
        times = [seconds(lambda: model.e_step(block, parameters)) for _ in range(1 + PASSES)][1:]
    usual = len(answers) * PASSES / sum(times)
    rates = {f"`skills` E-step, over {PASSES} passes": usual, "its quickest pass": len(answers) / min(times)}
    if interpreter := os.environ.get("PYBKT_PYTHON"):
        answers[["learner_id", "skills", "correct"]].to_csv(scratch / "answers.csv", index=False)
        script = Path(__file__).with_name("pybkt_rate.py")
        peer = python("-I", script, scratch / "answers.csv", interpreter=interpreter)
        rates["pyBKT's C++ E-step, over a fit"] = float(peer)
    rows = [[name, f"{rate / 1e6:.2f}", f"{rate / usual:.1f}"] for name, rate in rates.items()]
    return ["one core", "million answers a second", "ratio"], rows
