"""Simulated logs with known truth: a design says who does what and when, and a model draws the answers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.models import DEFAULT_MODEL, model_class
from pipeline.models.blocks import pack
from pipeline.models.fitted import Fitted
from pipeline.models.frames import as_events
from pipeline.models.protocol import DrawnAnswers
from pipeline.models.vocabulary import Vocabulary, count_items


@dataclass(frozen=True)
class Simulation:
    events: pd.DataFrame
    truth: Fitted
    sample: DrawnAnswers

    @property
    def log(self) -> pd.DataFrame:
        """The events in the input columns."""
        columns = [
            "learner_id",
            "course_id",
            "timestamp",
            "order",
            "kind",
            "item_id",
            "correct",
            "duration",
            "skills",
        ]
        return self.events[columns].dropna(axis="columns", how="all")

    @property
    def session_states(self) -> pd.DataFrame:
        """The true knowledge of each concept, as of the last event of each session that bore on it."""
        concepts = np.array(self.truth.model.concepts(self.truth.parameters), dtype=object)
        rows = self.events[["learner_id", "course_id", "session_id", "position", "timestamp"]].take(self.sample.event)
        rows = rows.assign(concept=concepts[self.sample.concept], knowledge=self.sample.knowledge)
        return rows.sort_index(kind="stable").drop_duplicates(["session_id", "concept"], keep="last")


def simulate(design: pd.DataFrame, config: Config, rng: np.random.Generator) -> Simulation:
    events = as_events(design.assign(correct=np.nan), config)
    counts = count_items(events)
    # The model stands for the truth, so it has "seen" every item.
    counts["graded"] = counts.uses * (counts.kind == "answer")
    model = model_class(config.model or DEFAULT_MODEL)(config, Vocabulary().for_fitting(counts))
    block = pack(events, model.vocabulary)
    parameters, sample = model.simulate(block, rng)
    events["correct"] = pd.Series((sample.sign + 1) // 2, dtype="Int8").where(sample.sign != 0)
    order = np.argsort(block.key)
    return Simulation(
        events, Fitted(model, parameters, block.key[order], np.diff(block.offsets)[order], [], converged=False), sample
    )
