"""How many iterations EM needs to reach a held-out loss, with and without its acceleration."""

from pathlib import Path

import numpy as np

from benchmarks.accuracy import read
from benchmarks.common import Table
from pipeline.config import Config
from pipeline.kalman.jit import Array
from pipeline.models.blocks import pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.vocabulary import count_items

ITERATIONS, SAME_LOSS = 100, 0.0002


def losses(data: Path, log: str, name: str, *, plain: bool) -> Array:
    config = Config(model=name).changed({"fit.tolerance": 0, "fit.max_iterations": ITERATIONS})
    train, test = (as_events(read(data, log, part), config) for part in ("train", "test"))
    model, _ = em.prepare(config, count_items(train), None)
    if plain:
        vars(model)["accelerated"] = {}
    covering = type(model)(config, model.vocabulary.for_tracing(count_items(test)))
    held, found = pack(test, covering.vocabulary), []

    def score(parameters: object) -> None:
        p = covering.trace(held, covering.grown(parameters), [None] * len(held.course), np.empty(0, int)).p_correct
        found.append(-np.log(np.where(held.sign > 0, p, 1 - p)[held.sign != 0]).mean())

    em.iterate(model, em.in_process([pack(train, model.vocabulary)]), "Fitting", watch=score)
    return np.array(found)


def iterations_table(data: Path) -> Table:
    rows = []
    for name in ("skills", "sparfa"):
        for log in ("forget_se", "memphis", "statics"):
            curves = [losses(data, log, name, plain=plain) for plain in (True, False)]
            goal = max(curve.min() for curve in curves) + SAME_LOSS
            plain, ours = (int(np.argmax(curve <= goal)) for curve in curves)
            rows.append([f"`{name}` on {log}", f"{goal:.4f}", str(plain), str(ours), f"{ours / plain:.2f}"])
    return ["", "held-out log loss", "plain", "accelerated", "ratio"], rows
