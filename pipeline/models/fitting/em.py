"""The EM loop. It is handed a way to sum over blocks, and knows no back end."""

import io
import time
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.core.progress import log, progress
from pipeline.errors import InputError, LearntraceError
from pipeline.models import DEFAULT_MODEL, model_class
from pipeline.models.blocks import Block
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import accounts, changes, momentum
from pipeline.models.fitting.momentum import Pace
from pipeline.models.fitting.warm_starts import is_unchanged
from pipeline.models.mastery.planning import with_plan
from pipeline.models.protocol import Estimator, Model, Statistics, SumOverBlocks, add
from pipeline.models.vocabulary import ITEM, Vocabulary

# The probit filter's likelihood need not rise steadily, so one small change can be a mere turning point.
# A fit has converged after this many small changes in a row.
CALM_ITERATIONS = 3
# A fit whose mean log-likelihood ends this far below its best has run away.
LARGEST_FALL = 0.2


class Progress(NamedTuple):
    parameters: Any
    ahead: Any  # where the next E-step is taken
    pace: Pace
    history: list[float]

    def to_bytes(self) -> bytes:
        parts = {part: getattr(self, part)._asdict() for part in ("parameters", "ahead", "pace")}
        arrays = {f"{part}.{name}": value for part, fields in parts.items() for name, value in fields.items()}
        file = io.BytesIO()
        np.savez(file, history=self.history, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes, parameter_type: Any) -> "Progress":
        arrays = np.load(io.BytesIO(content), allow_pickle=False)
        kinds = {"parameters": parameter_type, "ahead": parameter_type, "pace": Pace}
        parts = {part: kind(*(arrays[f"{part}.{name}"][()] for name in kind._fields)) for part, kind in kinds.items()}
        return cls(**parts, history=arrays["history"].tolist())


class Checkpoint(Protocol):
    """Somewhere to keep the progress of one particular fit."""

    def load(self) -> bytes | None: ...

    def save(self, content: bytes) -> None: ...


def in_process(blocks: list[Any]) -> SumOverBlocks:
    return lambda function: reduce(add, map(function, blocks))


def prepare(config: Config, counts: pd.DataFrame, current: Fitted | None) -> tuple[Model[Any], Fitted | None]:
    """The model to fit to a log with these item counts, and the fit that it may start from."""
    kind = model_class(config.model or (current.model.name if current else DEFAULT_MODEL))
    previous = current if current and config.fit.warm_start and type(current.model) is kind else None
    vocabulary = previous.model.vocabulary if previous else Vocabulary()
    model = kind(config, vocabulary.for_fitting(counts))
    if not model.vocabulary.questions.column("graded").any():
        raise InputError("There is no graded answer to fit a model on. Check the logs' `correct` column.")
    tagged = counts[counts.skills != ""]
    if len(retagged := tagged[tagged.duplicated(ITEM)].drop_duplicates(ITEM)):
        log.warning(
            "Warning: some items come with more than one set of tags, such as '%s' (%d in all). Each has the tags of "
            "all its sets, except a set that was last used before another was first used.",
            retagged.item_id.iloc[0],
            len(retagged),
        )
    return model, previous


def fit(
    model: Model[Any], total: SumOverBlocks, previous: Fitted | None = None, checkpoint: Checkpoint | None = None
) -> Fitted:
    """Fit from the checkpoint or `previous`, if there is one."""
    start = model.warm_start(previous.parameters) if previous else None
    uses = accounts.uses_of(model.vocabulary)
    totals = total(partial(_totals_and_digest, uses))
    digest = f"{totals['digest'] % 2**64:016x}"
    changed = changes.find(model, total)
    # Where the likelihood is flat, every further step moves the parameters a little and gains nothing.
    if (
        previous
        and is_unchanged(previous, model, start, digest, changed)
        and has_converged(previous.history, model.tolerance)
    ):
        log.info("The model has already converged on this very log, and stays as it is")
        return previous
    title = f"Fitting {model.name} to {model.vocabulary.questions.column('graded').sum():,} answers"
    tracks = totals["tracks"].sorted()
    limits = accounts.AccountLimits.of(uses, tracks)
    limits.warn(tracks, model.vocabulary.courses)
    limited = type(model)(model.config, limits.recounted(model.vocabulary, total))
    total = limits.capped(total)
    total_of_current = changes.skipping_outdated(changed, total)
    parameters, _, _, history = iterate(limited, total_of_current, title, start, checkpoint)
    parameters = limited.finished(parameters, total_of_current)
    converged = has_converged(history, model.tolerance)
    events = tracks.values[:, accounts.EVENTS]
    fitted = Fitted(model, parameters, tracks.keys, events, history, converged, log_digest=digest, changes=changed)
    return with_plan(fitted, total)


def iterate(
    estimator: Estimator[Any],
    total: SumOverBlocks,
    title: str,
    start: Any = None,
    checkpoint: Checkpoint | None = None,
    watch: Callable[[Any], None] = lambda _: None,
) -> Progress:
    """Run EM, one pass over the blocks an iteration. `watch` is shown the parameters of each E-step."""
    settings = estimator.config.fit
    parameters, ahead, pace, history = _start(estimator, start, checkpoint)
    saved_at = time.monotonic()
    best_likelihood, best_parameters = -np.inf, ahead
    with progress(title, settings.max_iterations - len(history)) as advance:
        while len(history) < settings.max_iterations and not has_converged(history, estimator.tolerance):
            watch(ahead)
            statistics = total(partial(estimator.e_step, parameters=ahead))
            history.append(estimator.mean_log_likelihood(statistics))
            if not np.isfinite(history[-1]):
                raise LearntraceError(f"The {estimator.name} fit diverged at iteration {len(history)}.")
            if history[-1] > best_likelihood:
                best_likelihood, best_parameters = history[-1], ahead
            stepped = estimator.m_step(statistics, ahead)
            parameters, ahead, pace = momentum.advance(estimator.accelerated, parameters, ahead, stepped, pace)
            if checkpoint and time.monotonic() - saved_at >= settings.checkpoint_seconds:
                checkpoint.save(Progress(parameters, ahead, pace, history).to_bytes())
                saved_at = time.monotonic()
            advance(f"mean log-likelihood {history[-1]:.5f}")
    if history[-1] < best_likelihood - LARGEST_FALL:
        log.warning(
            "The fit ran away, so its best iteration is kept. Look for accounts with thousands of like events, "
            "and give them as input.leave_out."
        )
        return Progress(
            best_parameters, best_parameters, momentum.Pace(), history[: history.index(best_likelihood) + 1]
        )
    ending = "Converged" if has_converged(history, estimator.tolerance) else "Stopped at the limit"
    log.info("%s after %d iterations", ending, len(history))
    return Progress(parameters, ahead, pace, history)


def has_converged(history: list[float], tolerance: float) -> bool:
    changes = np.abs(np.diff(history[-CALM_ITERATIONS - 1 :]))
    return len(changes) == CALM_ITERATIONS and bool(changes.max() < tolerance * abs(history[-1]))


def _start(estimator: Estimator[Any], start: Any, checkpoint: Checkpoint | None) -> Progress:
    if checkpoint and (content := checkpoint.load()):
        resumed = Progress.from_bytes(content, estimator.parameter_type)
        log.info("Resuming the fit after iteration %d", len(resumed.history))
        return resumed
    parameters = estimator.initial(np.random.default_rng(estimator.config.fit.seed)) if start is None else start
    return Progress(parameters, parameters, momentum.Pace(), [])


def _totals_and_digest(uses: accounts.Uses, block: Block) -> Statistics:
    return accounts.track_totals(uses, block) | {"digest": block.digest()}
