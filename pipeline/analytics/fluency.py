"""The response-time model's results as rows, and its parameters as a table."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.fitting import em
from pipeline.models.protocol import SumOverBlocks
from pipeline.models.response_time import NOISE, ResponseTime, TimingParameters
from pipeline.models.vocabulary import Vocabulary

KEY = ["course_id", "item_id"]


@dataclass(frozen=True)
class Timing:
    model: ResponseTime
    parameters: TimingParameters

    @classmethod
    def unfitted(cls, config: Config, vocabulary: Vocabulary) -> Self:
        model = ResponseTime(config, vocabulary)
        return cls(model, model.initial(np.random.default_rng(config.fit.seed)))

    @classmethod
    def fit(cls, config: Config, vocabulary: Vocabulary, total: SumOverBlocks) -> Self:
        model = ResponseTime(config, vocabulary)
        return cls(model, em.iterate(model, total, "Fitting response times").parameters)

    @classmethod
    def from_table(cls, config: Config, vocabulary: Vocabulary, table: pd.DataFrame) -> Self:
        """The model that `to_table` stored. Questions and courses that the table lacks get the prior."""
        timing = cls.unfitted(config, vocabulary)
        courses = table.drop_duplicates("course_id")
        found = vocabulary.questions.frame[KEY].merge(table, how="left", on=KEY)
        timing.parameters.offset[:], timing.parameters.answers[:] = found[["offset", "answers"]].fillna(0).T.to_numpy()
        for place, level, variances in zip(
            vocabulary.course_index(courses.course_id), courses.level, courses.variances, strict=True
        ):
            timing.parameters.level[place], timing.parameters.variances[place] = level, variances
        return timing

    def to_table(self) -> pd.DataFrame:
        questions, (offset, answers, level, variances) = self.model.vocabulary.questions, self.parameters
        rows = questions.frame[KEY].assign(
            offset=offset, answers=answers, level=level[questions.course], variances=list(variances[questions.course])
        )
        return rows.sort_values("answers", kind="stable").drop_duplicates(KEY, keep="last").sort_index()

    def trace(self, events: pd.DataFrame, block: Block, stored: list[Array | None]) -> tuple[pd.DataFrame, Array]:
        """Rows of `fluency` for the events that `block` packs, and each track's state to resume from."""
        states = self.model.prior(block, self.parameters)
        for track, state in enumerate(stored):
            if state is not None:
                states[track] = state
        found = self.model.follow(block, self.parameters, states)
        walked, seconds = found.walked, block.duration[found.event]
        expected = np.exp(found.usual + walked.predicted_mean)
        spread = np.sqrt(walked.predicted_variance + self.parameters.variances[found.course, NOISE])
        is_known = self.parameters.answers[found.question] > 0
        rows = events[["event_id", *TRACK, "item_id", "position", "time"]].take(found.event)
        rows = rows.reset_index(drop=True).assign(
            duration=seconds,
            expected_duration=expected,
            speed=np.exp(-walked.mean),
            log_speed_sd=np.sqrt(walked.variance),
            too_fast=found.too_fast,
            too_slow=is_known & (seconds > expected * np.exp(self.model.config.fluency.outlier_sds * spread)),
        )
        has_moved = np.diff(found.offsets) > 0
        last = found.offsets[1:][has_moved] - 1
        states[has_moved] = np.column_stack([walked.mean[last], walked.variance[last], block.time[found.event[last]]])
        return rows, states
