"""One learner in memory, who takes an event at a time and can be asked about any question."""

import math
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.core.events import TRACK, tidy_tags
from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, PROBE, RESOURCE, Block
from pipeline.models.fitted import Fitted
from pipeline.models.fitting.changes import without_outdated
from pipeline.models.frames import with_timestamps
from pipeline.models.mastery.evidence import Evidence
from pipeline.models.outputs import state_rows
from pipeline.models.vocabulary import stable_keys
from pipeline.reading.typing import times

Moment = str | float | datetime | np.datetime64
KINDS = {"answer": ANSWER, "resource": RESOURCE}
# Answers are added to the evidence when it is asked for, or once so many are waiting.
MOST_WAITING = 500


def as_seconds(moment: Moment, time_zone: str) -> float:
    """Seconds since the epoch, parsed as a log's times are. A time with no offset is in `time_zone`."""
    with suppress(TypeError, ValueError):
        text = repr(float(moment)) if isinstance(moment, Real) else pd.Timestamp(moment).isoformat()
        if (found := times.microseconds(text, time_zone)) is not None:
            return found / 1e6
    raise InputError(f"'{moment}' is not a time. Give a datetime, ISO 8601 text or seconds since 1970.")


def new_track(fitted: Fitted, learner_id: str | None, course_id: str | None) -> dict[str, Any]:
    courses = fitted.model.vocabulary.courses
    if course_id not in courses and (course_id is not None or len(courses) > 1):
        raise InputError(f"Give a course_id that the model was fitted on, such as: {', '.join(courses[:10])}.")
    names = {"learner_id": learner_id or "new learner", "course_id": course_id or courses[0]}
    return names | {"position": 0, "time": math.nan, "state": None, "evidence": None}


def one_track(events: pd.DataFrame, learner_id: str | None, course_id: str | None) -> pd.DataFrame:
    for column, wanted in [("learner_id", learner_id), ("course_id", course_id)]:
        events = events if wanted is None else events[events[column] == wanted]
        if events.empty:
            raise InputError(f"The log has no events with the {column} '{wanted}'.")
    for column in TRACK:
        if (count := events[column].nunique()) > 1:
            raise InputError(f"The log has {count:,} values of {column}. Give the {column} of the one to follow.")
    return events


class Learner:
    """What `FittedModel.learner` returns. Only `observe` changes it, and nothing changes the model."""

    def __init__(self, fitted: Fitted, config: Config, track: dict[str, Any]) -> None:
        """`track` is a row of `filter_states`, with the `time` of its last event. `fitted` must cover its items."""
        self._config, self._track = config, track
        self._waiting: list[Block] = []
        self._fitted, self._places = fitted, _places(fitted, track["course_id"])
        self._course = fitted.model.vocabulary.course_index([track["course_id"]])

    def observe(
        self,
        item_id: str | int,
        correct: float | None = None,
        timestamp: Moment | None = None,
        *,
        duration: float | None = None,
        skills: str | None = None,
        kind: str = "answer",
    ) -> None:
        """Record the learner's next event, given as a row of a log. With no timestamp, no time has passed."""
        if kind not in KINDS:
            raise InputError(f"'{kind}' is not a kind of event to observe. Give 'answer' or 'resource'.")
        time = self._time(timestamp)
        score = self._score(correct) if kind == "answer" else math.nan
        seconds = _number(duration, "duration")
        self._fitted, self._places = self._covering(kind, [str(item_id)], skills)
        block = self._block(KINDS[kind], [self._places[kind, str(item_id)]], time)
        if not math.isnan(score):
            block.sign[0], block.score[0] = 1 if score >= self._config.input.correct_threshold else -1, score
        if 0 <= seconds <= self._config.clean.max_duration_seconds:
            block.duration[0] = seconds
        # With no timestamp, it is an answer to the question as it is now.
        current = block if timestamp is None else without_outdated(self._fitted.changes, block)
        _, (state,) = self._fitted.model.advance(current, self._fitted.parameters, [self._track["state"]])
        self._track = self._track | {"state": state, "time": time, "position": self._track["position"] + 1}
        self._waiting = [*self._waiting, block]
        if len(self._waiting) >= MOST_WAITING:
            self._add_evidence()

    def predict(self, item_ids: Iterable[str | int], at: Moment | None = None) -> pd.Series:
        """The chance of a right answer to each question, were it the next one asked: at once, or else `at` a time."""
        asked = [item_ids] if isinstance(item_ids, str | int) else list(item_ids)
        names = list(map(str, asked))
        time = self._time(at)
        chances = np.empty(0)
        if names:
            fitted, places = self._covering("answer", names, None)
            block = self._block(PROBE, [places["answer", name] for name in names], time)
            chances, _ = fitted.model.advance(block, fitted.parameters, [self._track["state"]])
        return pd.Series(chances, pd.Index(asked, dtype=object, name="item_id"), name="p_correct")

    def state(self, at: Moment | None = None) -> pd.DataFrame:
        """The learner's rows of `learner_state`: after their last event, or else `at` a time."""
        self._add_evidence()
        track = pd.DataFrame([self._track | {"time": self._time(at)}])
        return with_timestamps(state_rows(self._fitted, track))

    def _time(self, moment: Moment | None) -> float:
        last = float(self._track["time"])
        if moment is None or pd.isna(moment):
            return last
        time = as_seconds(moment, self._config.input.time_zone)
        if time < last - 1e-6:
            raise InputError(
                f"{moment} is before the learner's last event, at {pd.Timestamp(last, unit='s', tz='UTC')}. "
                "A learner in memory only moves forward; to look back, use `trace(log, at=...)`."
            )
        return time

    def _score(self, correct: float | None) -> float:
        most = self._config.input.max_score or 1
        score = _number(correct, "correct") / most
        if score < 0 or score > 1:
            raise InputError(f"correct is {correct}. It must be from 0 to {most:g}, or None if there is no grade.")
        return score

    def _covering(self, kind: str, names: list[str], skills: str | None) -> tuple[Fitted, dict[tuple[str, str], int]]:
        """The model and its items' places, with the prior for any of these that it has not seen."""
        unseen = sorted({name for name in names if (kind, name) not in self._places})
        if not unseen:
            return self._fitted, self._places
        course, tags = self._track["course_id"], tidy_tags(skills or "") or ""
        fitted = self._fitted.covering(
            pd.DataFrame({"course_id": course, "kind": kind, "item_id": unseen, "skills": tags})
        )
        return fitted, _places(fitted, course)

    def _block(self, kind: int, items: list[int], time: float) -> Block:
        return Block.unanswered(np.array([0, len(items)]), self._course, kind, np.array(items), time)

    def _add_evidence(self) -> None:
        if not self._waiting:
            return
        model, parameters = self._fitted.model, self._fitted.parameters
        block = Block.joined(self._waiting)._replace(offsets=np.array([0, len(self._waiting)]))
        keys: Array = stable_keys(model.concepts(parameters))
        evidence = Evidence.gathered([self._track["evidence"]], block, model.measured(parameters), keys)
        self._track, self._waiting = self._track | {"evidence": evidence.records(1)[0]}, []


def _places(fitted: Fitted, course_id: str) -> dict[tuple[str, str], int]:
    vocabulary = fitted.model.vocabulary
    return {
        (kind, item_id): place
        for kind, items in [("answer", vocabulary.questions), ("resource", vocabulary.resources)]
        for place, (course, item_id) in enumerate(zip(items.frame.course_id, items.frame.item_id, strict=True))
        if course == course_id
    }


def _number(value: float | None, name: str) -> float:
    try:
        return math.nan if value is None or value is pd.NA else float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} is '{value}'. It must be a number, or None.") from None
