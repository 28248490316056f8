"""Fit and trace a pandas DataFrame in process, without Spark; or run the nightly job from a program."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from pipeline.analytics.fluency import Timing
from pipeline.analytics.given_groups import dif_of_frame
from pipeline.analytics.learner import Learner, Moment, as_seconds, new_track, one_track
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.blocks import pack
from pipeline.models.fitted import TALLIES, Fitted
from pipeline.models.fitting import em
from pipeline.models.fitting.updates import holds_the_fit, updated_in_process
from pipeline.models.fitting.warm_starts import with_absent_items
from pipeline.models.frames import as_events, with_timestamps
from pipeline.models.irt.scoring import from_bank
from pipeline.models.linear.estimator import LinearEstimator, as_sequences
from pipeline.models.linear.extended import extended_filter
from pipeline.models.linear.system import LinearSystem, checked
from pipeline.models.outputs import item_rows, state_rows, trace_rows
from pipeline.models.vocabulary import Vocabulary, count_items

if TYPE_CHECKING:
    from pipeline.engines.spark.frames import DataFrame, SparkSession

__all__ = [
    "FittedModel",
    "Learner",
    "LinearSystem",
    "Traced",
    "dif",
    "extended_filter",
    "fit",
    "fit_linear",
    "fluency",
    "load",
    "run",
    "score",
]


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
        counts = self._fitted.model.vocabulary.questions.frame.copy()
        counts[TALLIES] = self._fitted.tallies
        return item_rows(self._fitted, counts)["questions"]

    @property
    def resources(self) -> pd.DataFrame:
        return item_rows(self._fitted, self._fitted.model.vocabulary.items)["resources"]

    @property
    def skill_rates(self) -> pd.DataFrame:
        """Empty unless the model is `bkt`."""
        return item_rows(self._fitted, self._fitted.model.vocabulary.items)["skill_rates"]

    def trace(self, log: pd.DataFrame, *, at: Moment | None = None) -> Traced:
        """Follow each learner of `log` from the prior. `event_id` defaults to the row's index label.

        With `at`, `learner_state` holds for that moment: later events are left out of it, and time has passed.
        """
        if log.empty:
            raise InputError("The log has no rows to trace.")
        events = as_events(log, self._config)
        fitted = self._covering(events)
        rows = trace_rows(fitted, events)
        if at is not None:
            rows["learner_state"] = _state_at(fitted, events, rows, as_seconds(at, self._config.input.time_zone))
        return Traced(
            *(
                with_timestamps(rows[name]).drop(columns="fresh", errors="ignore")
                for name in Traced.__dataclass_fields__
            )
        )

    def update(self, log: pd.DataFrame) -> "FittedModel":
        """A new model, with what a night without a refit learns from `log`, which is the whole log so far.

        New and thinly answered questions are brought up to date, and the rest is held. Only `skills` can update.
        """
        events = as_events(log, self._config)
        counts = count_items(events)
        is_whole = holds_the_fit(self._fitted, counts)
        if not is_whole:
            warnings.warn(
                "The log lacks many of the answers that the model was fitted on. `update` takes the whole log so far, "
                "and not the newest part alone.",
                stacklevel=2,
            )
        return FittedModel(updated_in_process(self._fitted, events, counts, is_whole=is_whole), self._config)

    def learner(
        self,
        log: pd.DataFrame | None = None,
        *,
        warehouse: str | Path | None = None,
        learner_id: str | int | None = None,
        course_id: str | None = None,
    ) -> Learner:
        """One learner in memory: from their events in `log`, from their stored state in `warehouse`, or new.

        `learner_id` and `course_id` choose one, where there are several.
        """
        name = None if learner_id is None else str(learner_id)
        if warehouse is not None:
            from pipeline.analytics.stored_learner import stored_track  # Delta is slow to import.

            if log is not None or name is None:
                raise InputError("To start from a warehouse, give a learner_id and no log.")
            fitted, track = stored_track(self._fitted, str(warehouse), name, course_id)
        elif log is None or log.empty:
            fitted, track = self._fitted, new_track(self._fitted, name, course_id)
        else:
            events = one_track(as_events(log, self._config), name, course_id)
            fitted = self._covering(events)
            track = dict(trace_rows(fitted, events)["filter_states"].iloc[0]) | {"time": events.time.max()}
        return Learner(fitted, self._config, track)

    def save(self, path: str | Path) -> None:
        Path(path).write_bytes(self._fitted.to_bytes())

    def _covering(self, events: pd.DataFrame) -> Fitted:
        """The model, extended to any items of these events that it was not fitted on."""
        counts = count_items(events)
        if retagged := self._fitted.model.vocabulary.retagged(counts):
            warnings.warn(
                f"{len(retagged)} items have tags that the model was not fitted with, such as '{retagged[0]}'. "
                "Fit again to take them up.",
                stacklevel=3,
            )
        return self._fitted.covering(counts)


def _state_at(fitted: Fitted, events: pd.DataFrame, rows: dict[str, pd.DataFrame], time: float) -> pd.DataFrame:
    if events.time.isna().all():
        raise InputError("The log has no times, so it cannot be traced to a moment. Leave out `at`.")
    earlier = events[~(events.time > time)]
    if earlier.empty:
        return rows["learner_state"][:0]
    tracks = (rows if len(earlier) == len(events) else trace_rows(fitted, earlier))["filter_states"]
    return state_rows(fitted, tracks.assign(time=time))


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
    fitted = em.fit(unfitted, em.in_process([pack(events, unfitted.vocabulary)]), previous)
    return FittedModel(with_absent_items(fitted, previous) if previous else fitted, config)


def load(path: str | Path, *, settings: Mapping[str, Any] | None = None) -> FittedModel:
    """Open a saved model, or one from a warehouse's `models` folder.

    It reads logs as it read the one that it was fitted on, except where `settings` say otherwise.
    """
    fitted = Fitted.from_bytes(Path(path).read_bytes(), str(path))
    return FittedModel(fitted, fitted.model.config.changed(settings or {}))


def run(
    logs: "str | Path | Sequence[str | Path] | DataFrame",
    warehouse: str | Path,
    *,
    spark: "SparkSession | None" = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The nightly job, on paths or a Spark DataFrame. Returns what `learntrace run --json` prints.

    It uses `spark`, or the DataFrame's session, or the active one, and leaves it as it found it. With none of
    those, the `engine` setting chooses as it does for the command.
    """
    from pipeline.workflows.run import run_night  # Delta is slow to import.

    return run_night(logs, str(warehouse), spark, Config().changed(settings or {}))


def score(
    log: pd.DataFrame,
    bank: pd.DataFrame | str | Path,
    *,
    mean: float = 0.0,
    sd: float = 1.0,
    settings: Mapping[str, Any] | None = None,
) -> Traced:
    """Score learners from a bank of IRT parameters, with no fit. `mean` and `sd` are the prior, on the bank's scale."""
    config = Config(model="irt").changed(settings or {})
    config = config.changed({"irt.temporal": False, "irt.ability": {"mean": mean, "sd": sd}})
    counts = count_items(as_events(log, config))
    if not counts.graded.any():
        raise InputError("The log has no graded answer to score. Check its `correct` column.")
    fitted = from_bank(bank if isinstance(bank, pd.DataFrame) else Path(bank), counts, config)
    return FittedModel(fitted, config).trace(log)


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
    vocabulary = vocabulary.for_tracing(count_items(events))
    block = pack(events, vocabulary)
    rows, _ = Timing.from_table(config, vocabulary, table).trace(events, block, [])
    return with_timestamps(rows)


def dif(
    log: pd.DataFrame,
    groups: pd.Series,
    *,
    reference: Hashable | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Test each question for a difference between equally strong learners of two groups, by Mantel-Haenszel.

    `groups` is a Series by `learner_id`, and `reference` defaults to its largest group. There is a row for each
    question and other group. `odds_ratio` is the reference's odds over the group's; it and `p_value` are missing
    where there is too little to test.
    """
    return dif_of_frame(log, groups, reference, Config().changed(settings or {}))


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
