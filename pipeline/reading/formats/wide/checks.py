"""What a person should check in a wide table of any format, going by the rows that a sample of it gives."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Input
from pipeline.core.arrays import column, holds, matching
from pipeline.reading.asking import flags, quoted
from pipeline.reading.columns import REPORT, listed
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.formats.tabular import meanings, patterns, row_checks
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.wide import groups, marks
from pipeline.reading.formats.wide.reader import NO_OUTCOME, NOT_ANSWERED, Wide
from pipeline.reading.typing import values

# Q1, 2b or Question ID 3, which any quiz may have. Canvas's ids are longer.
BARE_NUMBER = re.compile(r"[^\W\d]{0,12}(?: ID)?[ .#]{0,2}\d{1,2}[a-z]?[.)]?")
WHOLE_MINUTE = r"[^:]*\d:\d\d(?: ?[A-Za-z]{2})?"
FEWEST_VARIANTS = 5  # It takes this many texts, and learners, to suggest a calculated question.


def doubts(reader: Wide, cells: Cells, file: LogFile, config: Config) -> Iterator[str]:
    rows = reader.unprefixed(cells, file, config)
    settings, shared = reader.settings, dict(reader.groups.shared)
    names = pc.unique(column(rows, "item_id")).drop_null().to_pylist()
    if len(rows):
        yield from _unmatched(reader, config.input, names)
    if not reader.duration_unit:
        yield from meanings.unlikely_durations(rows, " and ".join(listed(settings.columns.duration)))
    yield from meanings.low_marks(rows, settings) + meanings.lacking_maxima(rows, settings)
    yield from row_checks.alike_learners(rows, config) + row_checks.stand_ins(rows, "response")
    yield from _without_outcome(rows)
    yield from _awaiting_grades(cells)
    yield from _ticks(rows, config) if reader.role != REPORT else _asked_of_one(rows)
    yield from _blanks_as_wrong(rows, config) if "" in (config.input.wrong_words or ()) else ()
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
    """Doubts about accounts that several people may share, such as a family's address or a blank form's id."""
    names = groups.labels(cells.names)
    ids, people = (cells.joined(groups.places_of(one, names)).to_pylist() for one in (account, person))
    named = {(one, (name or "").strip()) for one, name in zip(ids, people, strict=True) if one}
    counts = Counter(one for one, name in named if name)
    shared = sorted(one for one, count in counts.items() if count > 1)
    unfilled = sorted({one for one, _ in named if not one.strip("0")})
    found = {
        f"people of different names share {quoted(shared)}, and are one learner": shared,
        f"the id {quoted(unfilled)} seems not to be filled in. All who have it, in any file, are one learner": unfilled,
    }
    return [f"{doubt}. See input.columns.learner_id" for doubt, accounts in found.items() if accounts]


def typed_addresses(addresses: pa.Array) -> list[str]:
    """A doubt if only some addresses have capitals, as when pupils type their own."""
    count = int(matching(addresses, r".*\p{Lu}.*").sum())
    doubt = (
        f"{count:,} of its addresses have capitals. If another file writes one otherwise, that is another learner. "
        "To join them, mend the file"
    )
    return [doubt] if 0 < count < len(addresses) else []


def _awaiting_grades(cells: Cells) -> list[str]:
    statuses = patterns.places(["*Status*"], cells.names)
    count = sum(matching(cells.at(place), "(?i)not graded|needs grading").sum() for place in statuses)
    doubt = f"{count:,} statuses say that grading is not done. Any mark beside one, such as 0, counts until it is"
    return [doubt] if count else []


def lost_seconds(reader: Wide, cells: Cells) -> list[str]:
    """A doubt if the times have no seconds, for an export that is written with them."""
    times = cells.joined(dict(reader.groups.shared).get("timestamp", ())).drop_null()
    doubt = (
        "its times have no seconds, as when a spreadsheet has saved it again. "
        "Read either it or the export itself, or the answers count twice"
    )
    return [doubt] if len(times) and matching(times, WHOLE_MINUTE).all() else []


def chosen_as_marks(reader: Wide, cells: Cells, file: LogFile, config: Config) -> list[str]:
    """A doubt if yes or true is read as right, since a form's sheet has what was chosen, and no marks."""
    rows = reader.unprefixed(cells, file, config)
    either = _items(rows, holds(pc.and_(column(rows, "response").is_valid(), column(rows, "correct").is_valid())))
    doubt = (
        f"yes or true is read as right in {quoted(either)}. "
        "If those are the answers that were chosen, give their keys in input.catalog"
    )
    return [doubt] if either and not config.input.catalog and not config.input.right_words else []


def _items(rows: pa.Table, wanted: np.ndarray) -> list[str]:
    return list(pc.unique(column(rows, "item_id").filter(wanted)).drop_null().to_pylist())


def _without_outcome(rows: pa.Table) -> Iterator[str]:
    marked = set(_items(rows, holds(column(rows, "skip").is_null())))
    rows = rows.filter(holds(pc.equal(column(rows, "skip"), NO_OUTCOME)))
    mark = column(rows, "correct")
    is_awaited = matching(mark, "-+") & holds(pc.greater(values.number(column(rows, "max_score")), 0))
    if unmarked := [one for one in _items(rows, is_awaited) if one not in marked]:
        yield f"no one has a mark for {quoted(unmarked)}, so it is skipped. Mark it, and export the quiz again"
    if extra := _items(rows, holds(pc.greater(marks.number(mark), 0))):
        yield f"the marks of {quoted(extra)} are out of 0, and are skipped. To read them, set input.max_scores"
    is_word = ~matching(mark, r"-+|.*\d.*") & holds(mark.is_valid()) & holds(values.verdict(mark).is_null())
    if words := pc.unique(mark.filter(is_word)).to_pylist():
        yield (
            f"{quoted(words)} in {quoted(_items(rows, is_word))} is no mark, and is skipped. "
            "If it is one, add it to input.right_words or input.wrong_words"
        )


def _scores(rows: pa.Table, config: Config) -> pa.Array:
    given = column(rows, "correct")
    maxima = values.number(column(rows, "max_score")).fill_null(config.input.max_score or 1)
    return pc.coalesce(pc.divide(marks.number(given), maxima), values.verdict(given))


def _ticks(rows: pa.Table, config: Config) -> Iterator[str]:
    """A doubt if no mark is wrong. A teacher may tick the right answers, and leave the others blank."""
    scores = _scores(rows.filter(column(rows, "skip").is_null()), config)
    if pc.unique(scores).to_pylist() == [1] and pc.equal(column(rows, "skip"), NOT_ANSWERED).true_count:
        yield (
            "all its marks are right, and its other cells are skipped. "
            f"If a blank or a dash is a wrong answer, add {flags({'input.wrong_words': ['', '-']})}"
        )


def _blanks_as_wrong(rows: pa.Table, config: Config) -> Iterator[str]:
    """Doubts where blanks count as wrong. An absent learner's row is blank too, and so is a question with no marks."""
    rows = rows.filter(column(rows, "skip").is_null())
    others = rows.filter(~holds(pc.equal(_scores(rows, config), 0)))

    def only_wrong(name: str) -> list[str]:
        return sorted(set(column(rows, name).drop_null().to_pylist()) - set(column(others, name).to_pylist()))

    if absent := only_wrong("learner_id"):
        yield (
            f"all the answers of {row_checks.shown(absent, config)} are wrong, since blanks count. "
            "If any was absent or is no learner, delete its row"
        )
    if unmarked := only_wrong("item_id"):
        yield (
            f"all the answers to {quoted(unmarked)} are wrong, since blanks count. "
            "If any is no marked question, add it to input.ignore"
        )


def _asked_of_one(rows: pa.Table) -> list[str]:
    """A doubt if many questions differ only in their numbers, and have one answer each.

    A calculated question has other numbers in its text for each learner.
    """
    names = column(rows, "item_id").filter(column(rows, "skip").is_null()).drop_null().to_pylist()
    forms = Counter(re.sub(r"\d+", "0", name) for name, count in Counter(names).items() if count == 1 and " " in name)
    form, count = next(iter(forms.most_common(1)), ("", 0))
    alike = [name for name in names if re.sub(r"\d+", "0", name) == form]
    if (
        count < FEWEST_VARIANTS
        or count * 2 < len(alike)
        or len(pc.unique(column(rows, "learner_id"))) < FEWEST_VARIANTS
    ):
        return []
    return [
        f"{count:,} questions such as {quoted(alike[:1])} differ only in their numbers, and have one answer each. "
        "If they are one question, give them one text"
    ]


def _unmatched(reader: Wide, given: Input, names: Sequence[str]) -> Iterator[str]:
    """Doubts about the settings that match nothing in this table."""
    if absent := [
        one for one in given.questions or () if not patterns.matches(one, groups.labels(reader.layout.names))
    ]:
        yield f"it has no column for {quoted(absent)} of input.questions"
    columns, labels = reader.groups, groups.labels(reader.layout.names)
    read = dict(columns.shared) | {ours: some for one in columns.questions for ours, some in one.others}
    for ours, theirs in given.columns:
        is_meant = groups.places_of(theirs, labels) or patterns.QUESTION in "".join(theirs or "")
        if is_meant and ours not in read:
            yield f"input.columns.{ours} has no effect: a wide table does not read {quoted(listed(theirs))} so"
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
