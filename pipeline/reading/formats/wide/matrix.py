"""A wide table of no known format. Settings say what its columns are, or else their values suggest it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import holds, joined
from pipeline.reading.asking import Settings, Unsure, quoted
from pipeline.reading.columns import POINTS, RESPONSE_NAMES, SCORE_NAMES, Names, find_columns, first_named
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats import hints
from pipeline.reading.formats.plain import known_name_count
from pipeline.reading.formats.tabular import patterns
from pipeline.reading.formats.tabular.layouts import Cells, Layout, Typed, find_header
from pipeline.reading.formats.tabular.roles import ColumnProfile
from pipeline.reading.formats.wide import checks, groups, questions, summaries
from pipeline.reading.formats.wide.guessing import Guess
from pipeline.reading.formats.wide.reader import Wide
from pipeline.reading.typing import values
from pipeline.reading.typing.spellings import Facts

SUMMARY = "summary row"  # a fact, with the row's fingerprint


@dataclass(frozen=True)
class Matrix(Wide):
    name = "matrix"
    role = POINTS

    summaries: frozenset[str] = frozenset()  # the fingerprints of the rows that were found to be no learners
    ceiling: float | None = None  # set where such rows may lie beyond the sample

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        if not (layout := _layout(sample, config)):
            return False
        if config.input.questions:
            return bool(patterns.places(config.input.questions, groups.labels(layout.names)))
        if hints.is_gradebook(sample) or all(map(str.isdigit, layout.names[:2])):
            return False
        named = _named(layout.names, sample.file, config)
        if config.input.columns.item_id or ("item_id" in named and {"correct", "kind", "response"} & set(named)):
            return False
        guess = cls(layout)._guess(sample, config)
        if not guess.seems_wide():
            return False
        if "item_id" in named or plain(named.get("correct", ("score",))[0]) not in SCORE_NAMES:
            if len(guess.chosen) > 2 and all(questions.is_numbered(one.name) for one in guess.asked):
                doubt = f"{sample.file.name} seems to be a wide table, but has a log's columns too. {guess.shown}"
                raise Unsure(doubt, {"input.format": cls.name})
            return False
        return True

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        if not (layout := _layout(sample, config)):
            raise Unsure(f"{sample.file.name} has no header. Add one. {hints.hint(sample)}".strip(), {})
        guess = cls(layout)._guess(sample, config)
        reader = cls(layout).with_settings(guess.proposed(), config.input)
        if not reader.groups.questions:
            raise guess.no_questions()
        reader = reader._with_responses(guess.body) if config.input.cells is None else reader
        guess.require_maxima(reader.groups, reader.settings)
        fingerprints = reader._fingerprints(guess.cells).take(pa.array(guess.other_rows.rows, pa.int64()))
        reader = replace(reader, summaries=frozenset(fingerprints.to_pylist()))
        if not sample.is_whole and config.input.summary_rows is None:
            marks = reader._marks(guess.cells.filtered(guess.is_body))
            if not (marks % summaries.FINEST_MARK > 0).any():
                reader = replace(reader, ceiling=summaries.ceiling(marks))
        found = list(checks.doubts(reader, guess.cells, sample.file, config))
        if not config.input.questions:
            found += checks.chosen_as_marks(reader, guess.cells, sample.file, config)
        return reader.doubting(*guess.doubts(reader.groups), *found)

    def is_summary(self, cells: Cells, learner: pa.Array) -> np.ndarray:
        is_found = holds(pc.is_in(self._fingerprints(cells), pa.array(self.summaries))) if self.summaries else False
        return super().is_summary(cells, learner) | is_found

    def survey(self, batch: pa.Table, file: LogFile, config: Config) -> Facts:
        facts = super().survey(batch, file, config)
        if self.ceiling is None:
            return facts
        cells = self.layout.cells(batch).without_faults()
        odd = self._fingerprints(cells).filter(summaries.off_the_scale(self._marks(cells), self.ceiling))
        return facts | {(SUMMARY, one) for one in odd[: summaries.MOST_BELOW + 1].to_pylist()}

    def is_in_doubt(self, sampled: Facts) -> bool:
        return self.ceiling is not None or super().is_in_doubt(sampled)

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        reader, odd = super().resolved(facts, all_facts, file, config), {one for fact, one in facts if fact == SUMMARY}
        return replace(reader, summaries=self.summaries | odd) if len(odd) <= summaries.MOST_BELOW else reader

    def remarks(self, *, has_tags: bool) -> list[str]:
        left_out = f"the rows {quoted(self._summary_labels)} are left out as averages, totals or maxima. "
        advice = "If any is a learner, list the others in input.summary_rows"
        return super().remarks(has_tags=has_tags) + ([left_out + advice] if self.summaries else [])

    def chosen(self) -> Settings:
        return super().chosen() | ({"input.summary_rows": self._summary_labels} if self.summaries else {})

    def _guess(self, sample: FileSample, config: Config) -> Guess:
        return Guess(self.layout.cells(self.sampled(sample, config)).without_faults(), sample.file.name, config.input)

    @property
    def _summary_labels(self) -> list[str]:
        return sorted({one.partition("\x1f")[0] for one in self.summaries})

    def _fingerprints(self, cells: Cells) -> pa.Array:
        """Each row's label and marks as one text. The label is not enough, since a pupil may be called Mean too."""
        label = cells.joined(dict(self.groups.shared).get("learner_id", ()))
        given = [label, *(cells.at(one.marks[0]) for one in self.groups.questions)]
        return joined([one.fill_null("") for one in given], "\x1f")

    def _marks(self, cells: Cells) -> np.ndarray:
        return np.array(
            [ColumnProfile("", values.text(cells.at(one.marks[0]))).marks for one in self.groups.questions]
        ).T

    def _with_responses(self, columns: Sequence[ColumnProfile]) -> Self:
        """This reader, taking cells for chosen answers if any question has letters.

        Beside those, T and F are chosen too.
        """
        asked = [columns[one.marks[0]] for one in self.groups.questions]
        if not any(one.holds_letters for one in asked):
            return self
        has_numbers = [values.number(one.filled).null_count < len(one.filled) / 2 for one in asked]
        found = [
            one._replace(holds_responses=not is_marked)
            for one, is_marked in zip(self.groups.questions, has_numbers, strict=True)
        ]
        return replace(self, groups=self.groups.with_questions(found))


def _layout(sample: FileSample, config: Config) -> Layout | None:
    if sample.table is not None:
        return Typed(tuple(sample.table.column_names))

    def header_score(names: Sequence[str]) -> int:
        return known_name_count(names, config) + len(patterns.places(config.input.questions, names))

    return find_header(sample, header_score) or find_header(sample, lambda names: len(set(names)))


def _named(names: Sequence[str], file: LogFile, config: Config) -> Names:
    """The columns that a log with a row for each answer would have."""
    ignored = patterns.places(config.input.ignore, names)
    # A wide table may have several totals, and need not choose among them.
    totals = [place for place, name in enumerate(names) if plain(name) in SCORE_NAMES and place not in ignored]
    ignored |= set(totals[1:])
    names = [name for place, name in enumerate(names) if place not in ignored]
    response = first_named(names, RESPONSE_NAMES)
    found = find_columns(list(file.partitions), config.input.columns, file.name)
    return (
        found | find_columns(names, config.input.columns, file.name) | ({"response": (response,)} if response else {})
    )
