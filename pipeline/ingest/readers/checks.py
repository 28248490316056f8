"""What a person should check in a wide table of any format, going by the rows that a sample of it gives."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Input
from pipeline.ingest.arrays import column, matching
from pipeline.ingest.asking import quoted
from pipeline.ingest.columns import REPORT, listed
from pipeline.ingest.readers import groups, meanings, patterns, row_checks
from pipeline.ingest.readers.layouts import Cells
from pipeline.ingest.readers.wide import Wide
from pipeline.ingest.sources.files import LogFile

# Q1, 2b or Question 3, which any quiz may have. Canvas's ids are longer.
BARE_NUMBER = re.compile(r"[^\W\d]{0,12}[ .#]{0,2}\d{1,2}[a-z]?[.)]?")
WHOLE_MINUTE = r"[^:]*\d:\d\d(?: ?[A-Za-z]{2})?"


def doubts(reader: Wide, cells: Cells, file: LogFile, config: Config) -> Iterator[str]:
    rows, settings, shared = reader.unprefixed(cells, file, config), reader.settings, dict(reader.groups.shared)
    names = pc.unique(column(rows, "item_id")).drop_null().to_pylist()
    if len(rows):
        yield from _unmatched(reader, config.input, names)
    if not reader.duration_unit:
        yield from meanings.large_durations(rows, " and ".join(listed(settings.columns.duration)))
    yield from meanings.low_marks(rows, settings) + meanings.lacking_maxima(rows, settings)
    yield from row_checks.alike_learners(rows) + row_checks.stand_ins(rows, "response")
    may_recur = reader.role != REPORT or any(map(BARE_NUMBER.fullmatch, names))
    if may_recur and settings.file_is_quiz is None and "quiz" not in shared:
        yield "a question's name means the same question in every file. If it does not, set input.file_is_quiz=true"
    if settings.columns.item_id and (twins := [name for name in names if f"{name} (2)" in names]):
        yield f"several questions read {quoted(twins)}, and only order tells them apart. See input.columns.item_id"
    is_told_apart = "attempt" in shared or settings.learner_from_row
    if not is_told_apart and (again := _with_several_rows(reader.as_written(cells, file, config))):
        learner = quoted(groups.labels(cells.names)[place] for place in shared.get("learner_id", ()))
        or_questions = ". If different questions have one name, set input.columns.item_id"
        yield (
            f"{again:,} of its learners have several rows that no time tells apart, which are read as attempts. "
            f"If {learner or 'its name'} does not tell people apart, set input.columns.learner_id or learner_from_row"
            + (or_questions if settings.columns.item_id else "")
        )


def shared_accounts(cells: Cells, account: str | Sequence[str] | None, person: str | Sequence[str]) -> list[str]:
    """A family's address or a blank form's id may stand for several people."""
    names = groups.labels(cells.names)
    ids, people = (cells.joined(groups.places_of(one, names)).to_pylist() for one in (account, person))
    counts = Counter(one for one, name in set(zip(ids, people, strict=True)) if one and name)
    shared = sorted(one for one, count in counts.items() if count > 1)
    doubt = f"people of different names share {quoted(shared)}, and are one learner. See input.columns.learner_id"
    return [doubt] * bool(shared)


def lost_seconds(reader: Wide, cells: Cells) -> list[str]:
    """For an export that is written with them."""
    times = cells.joined(dict(reader.groups.shared).get("timestamp", ())).drop_null()
    doubt = (
        "its times have no seconds, as when a spreadsheet has saved it again. "
        "Read either it or the export itself, or the answers count twice"
    )
    return [doubt] * bool(len(times) and matching(times, WHOLE_MINUTE).all())


def _unmatched(reader: Wide, given: Input, names: Sequence[str]) -> Iterator[str]:
    maxima = given.max_scores if isinstance(given.max_scores, dict) else {}
    if unknown := [name for name in maxima if name not in names]:
        yield f"input.max_scores has {quoted(unknown)}, but its questions are {quoted(names)}"
    # Any other table's warnings say which columns are read.
    ignored = given.ignore or () if reader.role == REPORT else ()
    if unknown := [one for one in ignored if not patterns.matches(one, [*reader.layout.names, *names])]:
        yield f"input.ignore has {quoted(unknown)}, which is none of its columns or questions"


def _with_several_rows(rows: pa.Table) -> int:
    key = ["learner_id", "course_id", "item_id", "timestamp"]
    answers = pa.table({name: column(rows, name) for name in key}).filter(column(rows, "skip").is_null())
    counts = answers.group_by(key, use_threads=False).aggregate([([], "count_all")])
    return len(pc.unique(counts["learner_id"].filter(pc.greater(counts["count_all"], 1))).drop_null())
