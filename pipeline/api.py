"""Fit and trace a pandas DataFrame in process, without Spark."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pipeline.analytics.fluency import Timing
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models import em
from pipeline.models.blocks import pack
from pipeline.models.fitted import Fitted
from pipeline.models.linear.estimator import LinearEstimator, as_sequences
from pipeline.models.linear.extended import extended_filter
from pipeline.models.linear.system import LinearSystem, checked
from pipeline.models.logs import as_events, with_timestamps
from pipeline.models.outputs import item_rows, trace_rows
from pipeline.models.vocabulary import Vocabulary, count_items

__all__ = ["FittedModel", "LinearSystem", "Traced", "extended_filter", "fit", "fit_linear", "fluency", "load"]


@dataclass(frozen=True)
class Traced:
    """Frames with the columns of the warehouse tables of the same names."""

    predictions: pd.DataFrame
    learner_state: pd.DataFrame
    trajectories: pd.DataFrame


class FittedModel:
    """What `fit` and `load` return."""

    def __init__(self, fitted: Fitted, config: Config) -> None:
        self._fitted = fitted
        self._config = config

    @property
    def history(self) -> list[float]:
        """The mean log-likelihood of an answer at each iteration."""
        return list(self._fitted.history)

    @property
    def converged(self) -> bool:
        return self._fitted.converged

    @property
    def questions(self) -> pd.DataFrame:
        return item_rows(self._fitted, self._fitted.model.vocabulary.items)["questions"]

    @property
    def resources(self) -> pd.DataFrame:
        return item_rows(self._fitted, self._fitted.model.vocabulary.items)["resources"]

    def trace(self, log: pd.DataFrame) -> Traced:
        """Follow each learner of `log` from the prior. `event_id` defaults to the row's index label."""
        if log.empty:
            raise InputError("The log has no rows to trace.")
        events = as_events(log, self._config)
        rows = trace_rows(self._fitted.covering(count_items(events)), events)
        return Traced(
            *(
                with_timestamps(rows[name]).drop(columns="fresh", errors="ignore")
                for name in Traced.__dataclass_fields__
            )
        )

    def save(self, path: str | Path) -> None:
        Path(path).write_bytes(self._fitted.to_bytes())


def fit(
    log: pd.DataFrame,
    model: str | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    warm_start: FittedModel | None = None,
) -> FittedModel:
    """Fit a model to a log in the input columns. `settings` takes dotted keys, as `--set` does."""
    config = Config(model=model).changed(settings or {})
    events = as_events(log, config)
    unfitted, previous = em.prepare(config, count_items(events), warm_start._fitted if warm_start else None)
    return FittedModel(em.fit(unfitted, em.in_process([pack(events, unfitted.vocabulary)]), previous), config)


def load(path: str | Path, *, settings: Mapping[str, Any] | None = None) -> FittedModel:
    """Open a saved model, or one from a warehouse's `models` folder. `settings` say how logs are read."""
    return FittedModel(Fitted.from_bytes(Path(path).read_bytes(), str(path)), Config().changed(settings or {}))


def fluency(
    log: pd.DataFrame, *, train: pd.DataFrame | None = None, settings: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The `fluency` table of `log`, from a response-time model fitted to `train`, or else to `log` itself."""
    config = Config().changed(settings or {})
    events = as_events(log, config)
    seen = events if train is None else as_events(train, config)
    if events.empty or not (seen.duration[seen.kind == "answer"] > 0).any():
        raise InputError("The log has no answer with a duration. Check its `duration` column.")
    vocabulary = Vocabulary().for_fitting(count_items(seen))
    table = Timing.fit(config, vocabulary, em.in_process([pack(seen, vocabulary)])).to_table()
    block = pack(events, vocabulary := vocabulary.for_tracing(count_items(events)))
    rows, _ = Timing.from_table(config, vocabulary, table).trace(events, block, [])
    return with_timestamps(rows)


def fit_linear(
    sequences: Sequence[ArrayLike],
    start: LinearSystem,
    *,
    learn: Collection[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> tuple[LinearSystem, list[float]]:
    """EM for the parameters that `learn` names, or all. Also returns each iteration's mean log-likelihood of a row."""
    config, start = Config().changed(settings or {}), checked(start)
    block = as_sequences(sequences, len(start.H))
    estimator = LinearEstimator(config, start, config.linear.learn if learn is None else learn)
    progress = em.iterate(estimator, em.in_process([block]), "Fitting the system")
    return progress.parameters, progress.history
