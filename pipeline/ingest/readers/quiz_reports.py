"""The reports that Moodle and Canvas give for one quiz."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import values
from pipeline.ingest.arrays import holds, matching
from pipeline.ingest.columns import first_named
from pipeline.ingest.readers.layouts import Cells, find_layout
from pipeline.ingest.readers.wide import MARKS, Question, Wide
from pipeline.ingest.sources.samples import Sample
from pipeline.ingest.sources.sheets import plain


@dataclass(frozen=True)
class MoodleQuiz(Wide):
    """A quiz's Grades report. Its headers are translated, but keep their shape: "Q. 1 /2.00"."""

    name = "moodle"
    QUESTION = re.compile(rf"\w{{1,3}}\. ?(\d+) ?/ ?({MARKS})")

    @classmethod
    def found(cls, sample: Sample, config: Config) -> Self | None:
        if not (layout := find_layout(sample, lambda names: any(map(cls.QUESTION.fullmatch, names)))):
            return None
        names, configured = layout.names, config.input.columns
        quiz = sample.file.stem.removesuffix("-grades")
        matches = enumerate(map(cls.QUESTION.fullmatch, names))
        questions = tuple(Question(place, f"{quiz} / Q{match[1]}", match[2]) for place, match in matches if match)

        cells = layout.cells(cls(layout).sampled(sample, config))
        addresses = (name for name in names if matching(cells.named(name), r"\S+@\S+").any())
        learner = _chosen(names, configured.learner_id, "email_address username id_number") or next(addresses, None)
        # The state, the start, the end and the time taken come just before the total.
        total = next((place for place, name in enumerate(names) if re.fullmatch(rf"\D+/ ?{MARKS}", name)), 0)
        time = _chosen(names, configured.timestamp, "completed") or (names[total - 2] if total > 5 else None)
        return cls(layout, questions, (learner,) if learner else names[:2], (("timestamp", time),) if time else ())

    def is_summary(self, cells: Cells, learner: pa.Array) -> np.ndarray:
        """In any language, an average has a label and marks, and nothing else."""
        others = [cells.at(place) for place, name in enumerate(cells.names) if not re.search(rf"/ ?{MARKS}$", name)]
        filled = np.sum([holds(values.text(other).is_valid()) for other in others], axis=0)
        return np.broadcast_to((filled <= 1) & (len(others) > 2), len(cells))

    def remarks(self, *, has_tags: bool) -> list[str]:
        named = "Moodle numbers a quiz's questions, so they are named after the file. Keep one file name for each quiz"
        return [*super().remarks(has_tags=has_tags), named]


@dataclass(frozen=True)
class CanvasQuiz(Wide):
    """A quiz's Student Analysis. Each question has a column of responses, and then one headed by its points."""

    name = "canvas"

    @staticmethod
    def _questions(names: Sequence[str]) -> tuple[Question, ...]:
        # pandas tells equal headers apart with a further ".1".
        pairs = (
            (re.match(r"(\d+):", name), re.fullmatch(rf"({MARKS})(\.\d+)?", points)) for name, points in pairwise(names)
        )
        return tuple(
            Question(place, item[1], points[1]) for place, (item, points) in enumerate(pairs, 1) if item and points
        )

    @classmethod
    def found(cls, sample: Sample, config: Config) -> Self | None:
        layout = find_layout(
            sample, lambda names: bool(first_named(names, "submitted n_correct") and cls._questions(names))
        )
        if not layout:
            return None
        if not (learner := _chosen(layout.names, config.input.columns.learner_id, "id sis_id name")):
            raise InputError(
                f"{sample.file.name} is an anonymous Canvas report, which names no learners. Move it away."
            )
        shared = {"timestamp": first_named(layout.names, "submitted"), "attempt": first_named(layout.names, "attempt")}
        return cls(
            layout,
            cls._questions(layout.names),
            (learner,),
            tuple((ours, theirs) for ours, theirs in shared.items() if theirs),
        )

    def unused(self) -> list[str]:
        return [name for name in super().unused() if not re.match(r"\d+:", name)]

    def remarks(self, *, has_tags: bool) -> list[str]:
        listed = [name.partition(":")[0] for name in self.layout.names if re.match(r"\d+:", name)]
        unread = sorted(set(listed) - {question.item_id for question in self.questions})
        lacking = [f"no column of points follows the questions {', '.join(unread)}, so they are not read"]
        return super().remarks(has_tags=has_tags) + lacking * bool(unread)


def _chosen(names: Sequence[str], configured: str | None, usual: str) -> str | None:
    return first_named(names, f"{plain(configured or '')} {usual}")
