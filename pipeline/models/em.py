"""The EM loop. It is handed a way to sum over blocks, and knows no back end."""

from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError, LearntraceError
from pipeline.models import DEFAULT_MODEL, model_class, momentum
from pipeline.models.blocks import Block
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import ByTrack, Model, Statistics, SumOverBlocks, add
from pipeline.models.vocabulary import Vocabulary
from pipeline.progress import log, progress

# The probit filter's likelihood need not rise steadily, so one small change can be a mere turning point.
CALM_ITERATIONS = 3


def in_process(blocks: list[Block]) -> SumOverBlocks:
    return lambda function: reduce(add, map(function, blocks))


def prepare(config: Config, counts: pd.DataFrame, current: Fitted | None) -> tuple[Model[Any], Fitted | None]:
    """The model to fit to a log with these item counts, and the fit that it may start from."""
    kind = model_class(config.model or (current.model.name if current else DEFAULT_MODEL))
    previous = current if current and config.fit.warm_start and type(current.model) is kind else None
    vocabulary = previous.model.vocabulary if previous else Vocabulary()
    model = kind(config, vocabulary.for_fitting(counts))
    if not model.vocabulary.questions.column("graded").any():
        raise InputError("There is no graded answer to fit a model on. Check the logs' `correct` column.")
    return model, previous


def fit(model: Model[Any], total: SumOverBlocks, previous: Fitted | None = None) -> Fitted:
    """Run EM, one pass over the blocks an iteration, from `previous` if there is one."""
    settings = model.config.fit
    answers = int(model.vocabulary.questions.column("graded").sum())
    parameters = model.warm_start(previous.parameters) if previous else None
    if parameters is None:
        parameters = model.initial(np.random.default_rng(settings.seed))

    history: list[float] = []
    ahead, pace = parameters, momentum.Pace()
    with progress(f"Fitting {model.name} to {answers:,} answers", settings.max_iterations) as advance:
        while len(history) < settings.max_iterations and not _converged(history, settings.tolerance):
            statistics = total(partial(model.e_step, parameters=ahead))
            history.append(float(statistics["log_likelihood"]) / answers)
            if not np.isfinite(history[-1]):
                raise LearntraceError(f"The {model.name} fit diverged at iteration {len(history)}.")
            stepped = model.m_step(statistics, ahead)
            parameters, ahead, pace = momentum.advance(model.accelerated, parameters, ahead, stepped, pace)
            advance(f"log-likelihood {history[-1]:.5f} an answer")

    converged = _converged(history, settings.tolerance)
    log.info("%s after %d iterations", "Converged" if converged else "Stopped at the limit", len(history))
    learners = total(_track_keys)["tracks"].sorted().keys
    return Fitted(model, model.finished(parameters, total), learners, history, converged)


def _converged(history: list[float], tolerance: float) -> bool:
    changes = np.abs(np.diff(history[-CALM_ITERATIONS - 1 :]))
    return len(changes) == CALM_ITERATIONS and bool(changes.max() < tolerance * abs(history[-1]))


def _track_keys(block: Block) -> Statistics:
    return {"tracks": ByTrack(block.key, np.empty((len(block.key), 0)))}
