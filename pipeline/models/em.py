"""The EM loop. It is handed a way to sum over blocks, and knows no back end."""

import time
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError, LearntraceError
from pipeline.models import DEFAULT_MODEL, model_class, momentum
from pipeline.models.blocks import Block
from pipeline.models.checkpoints import Checkpoint, Progress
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


def fit(
    model: Model[Any], total: SumOverBlocks, previous: Fitted | None = None, checkpoint: Checkpoint | None = None
) -> Fitted:
    """Run EM, one pass over the blocks an iteration, from the checkpoint or `previous` if there is one."""
    settings = model.config.fit
    answers = int(model.vocabulary.questions.column("graded").sum())
    parameters, ahead, pace, history = _start(model, previous, checkpoint)
    saved_at = time.monotonic()
    with progress(f"Fitting {model.name} to {answers:,} answers", settings.max_iterations - len(history)) as advance:
        while len(history) < settings.max_iterations and not _converged(history, settings.tolerance):
            statistics = total(partial(model.e_step, parameters=ahead))
            history.append(float(statistics["log_likelihood"]) / answers)
            if not np.isfinite(history[-1]):
                raise LearntraceError(f"The {model.name} fit diverged at iteration {len(history)}.")
            stepped = model.m_step(statistics, ahead)
            parameters, ahead, pace = momentum.advance(model.accelerated, parameters, ahead, stepped, pace)
            if checkpoint and time.monotonic() - saved_at >= settings.checkpoint_seconds:
                checkpoint.save(Progress(parameters, ahead, pace, history).to_bytes())
                saved_at = time.monotonic()
            advance(f"log-likelihood {history[-1]:.5f} an answer")

    converged = _converged(history, settings.tolerance)
    log.info("%s after %d iterations", "Converged" if converged else "Stopped at the limit", len(history))
    tracks = total(_track_lengths)["tracks"].sorted()
    return Fitted(model, model.finished(parameters, total), tracks.keys, tracks.values, history, converged)


def _start(model: Model[Any], previous: Fitted | None, checkpoint: Checkpoint | None) -> Progress:
    if checkpoint and (content := checkpoint.load()):
        resumed = Progress.from_bytes(content, model.parameter_type)
        log.info("Resuming the fit after iteration %d", len(resumed.history))
        return resumed
    parameters = model.warm_start(previous.parameters) if previous else None
    if parameters is None:
        parameters = model.initial(np.random.default_rng(model.config.fit.seed))
    return Progress(parameters, parameters, momentum.Pace(), [])


def _converged(history: list[float], tolerance: float) -> bool:
    changes = np.abs(np.diff(history[-CALM_ITERATIONS - 1 :]))
    return len(changes) == CALM_ITERATIONS and bool(changes.max() < tolerance * abs(history[-1]))


def _track_lengths(block: Block) -> Statistics:
    return {"tracks": ByTrack(block.key, np.diff(block.offsets))}
