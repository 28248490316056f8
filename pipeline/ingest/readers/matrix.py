"""A plain wide table: a row for each learner, and marks or chosen letters under the questions' names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.ingest import values
from pipeline.ingest.arrays import holds, matching
from pipeline.ingest.columns import POINTS, SCORE_NAMES, find_columns, first_named
from pipeline.ingest.readers import shapes
from pipeline.ingest.readers.layouts import Typed
from pipeline.ingest.readers.plain import likeliest_layout
from pipeline.ingest.readers.wide import MARKS, SUMMARY, UNANSWERED, Question, Wide
from pipeline.ingest.sources.files import LogFile
from pipeline.ingest.sources.samples import Sample
from pipeline.ingest.sources.sheets import plain

OUT_OF = re.compile(rf"(.*?\S) ?(?:/ ?({MARKS})|[(\[]/?({MARKS})(?: ?(?:pts?|points?|marks?))?[)\]])")
NO_QUESTION = re.compile(
    r"total|sum$|average|mean|percent|^(score|grade|points|age|sex|gender|group|class|year|attempt|unnamed\d+|)$"
)
LEARNER_NAMES = "id person_id email email_address name"


@dataclass(frozen=True)
class Matrix(Wide):
    name = "matrix"
    role = POINTS

    @classmethod
    def found(cls, sample: Sample, config: Config) -> Self | None:
        layout = likeliest_layout(sample, config) if sample.table is None else Typed(tuple(sample.table.column_names))
        if not layout or shapes.is_gradebook(sample):
            return None
        names, named = layout.names, find_columns(layout.names, config.input.columns, sample.file.name)
        if _is_long(named, sample.file, config) or all(map(str.isdigit, names[:2])):
            return None
        cells = layout.cells(cls(layout).sampled(sample, config)).without_faults()
        cells = cells.filtered(~matching(values.text(cells.at(0)), SUMMARY))

        learner = named.get("learner_id") or first_named(names, LEARNER_NAMES) or names[0]
        shared = {ours: named[ours] for ours in ("timestamp", "course_id") if ours in named}
        filled = {
            place: _filled(cells.at(place))
            for place, name in enumerate(names)
            if name not in (learner, *shared.values()) and not NO_QUESTION.search(plain(name))
        }
        chosen, holds_responses = _question_places(filled, names)
        is_likely = _are_learners(cells.at(names.index(learner))) and len(chosen) * 3 >= len(filled)
        if len(chosen) < 2 or not (is_likely or config.input.format == cls.name):
            return None
        questions = tuple(_question(place, names[place]) for place in chosen)
        return cls(layout, questions, (learner,), tuple(shared.items()), holds_responses)

    def is_ungraded(self, cell: pa.Array) -> pa.Array:
        return pa.repeat(False, len(cell))

    def remarks(self, *, has_tags: bool) -> list[str]:
        shape = f"it is read as a wide table, with a question in each of {self.mapping()['item_id']}"
        return [*super().remarks(has_tags=has_tags), shape]


def _is_long(named: dict[str, str], file: LogFile, config: Config) -> bool:
    """A table with a column of questions or of results has a row for each answer. A `score` may be a row's total."""
    has_items = "item_id" in named | find_columns(list(file.partitions), config.input.columns, file.name)
    has_results = "correct" in named and plain(named["correct"]) not in SCORE_NAMES
    return has_items or has_results or bool(config.input.columns.item_id)


def _are_learners(cells: pa.Array) -> bool:
    ids = values.text(cells).drop_null()
    return len(pc.unique(ids)) * 2 > len(ids) and not matching(ids, "[01]").all()


def _question(place: int, name: str) -> Question:
    match = OUT_OF.fullmatch(name)
    return Question(place, match[1], match[2] or match[3]) if match else Question(place, name)


def _filled(cells: pa.Array) -> pa.Array:
    given = values.text(cells).drop_null()
    return given.filter(pc.invert(pc.is_in(pc.utf8_lower(given), UNANSWERED)))


def _question_places(filled: Mapping[int, pa.Array], names: Sequence[str]) -> tuple[list[int], bool]:
    """Numbered columns of letters or of marks, or else any of right and wrong. Also whether they hold letters."""

    def mostly(fits: np.ndarray) -> bool:
        return bool(fits.sum() >= 0.8 * len(fits))

    marks = {place: pc.coalesce(values.number(cells), values.verdict(cells)) for place, cells in filled.items()}
    numbered = [place for place in filled if re.search(r"\d", names[place])]
    of_marks = [place for place in numbered if mostly(holds(marks[place].is_valid()))]
    of_shares = [
        place for place in filled if len(filled[place]) and mostly(holds(pc.less_equal(pc.abs(marks[place]), 1)))
    ]
    of_letters = [place for place in numbered if mostly(matching(filled[place], "[A-Za-z]"))]
    if len(of_letters) > len(of_marks):
        return of_letters, True
    return (of_marks if len(of_marks) * 2 > len(of_shares) else of_shares), False
