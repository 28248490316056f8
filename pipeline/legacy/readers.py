"""How releases before warehouse format 4 read a table, where they read it otherwise than we do.

A file that comes again is read this way too, and those rows are withdrawn. So a misread file does not double.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Input
from pipeline.core.arrays import matching
from pipeline.reading.columns import POINTS, REPORT, SCORE_NAMES, find_columns, first_named
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.plain import Plain, likeliest_layout
from pipeline.reading.formats.tabular.layouts import Cells, Layout, Typed, find_layout
from pipeline.reading.formats.tabular.patterns import MARKS
from pipeline.reading.formats.tabular.roles import ColumnProfile
from pipeline.reading.formats.wide.groups import Groups, Places, Question
from pipeline.reading.formats.wide.quiz_reports import CanvasQuiz
from pipeline.reading.formats.wide.reader import Wide
from pipeline.reading.typing import values

MOODLE = re.compile(rf"\w{{1,3}}\. ?(\d+) ?/ ?({MARKS})")
OUT_OF = re.compile(rf"(.*?\S) ?(?:/ ?({MARKS})|[(\[]/?({MARKS})(?: ?(?:pts?|points?|marks?))?[)\]])")
NO_QUESTION = re.compile(
    r"total|sum$|average|mean|percent|^(score|grade|points|age|sex|gender|group|class|year|attempt|unnamed\d+|)$"
)
SUMMARY = r"(?i)((overall|group|class) )?(average|mean|total|median|points possible)s?"
MARKS_ALONE = Input(cells="marks")
FITTING_SHARE = 0.8  # of a column's filled cells had to fit a role


@dataclass(frozen=True)
class ReleasedMatrix(Wide):
    name = "matrix"
    role = POINTS


@dataclass(frozen=True)
class ReleasedReport(Wide):
    name = "moodle"
    role = REPORT


def reading_of(sample: FileSample, config: Config, now: Reader) -> Reader | None:
    """The reader that such a release would have used. None if it gave the rows that `now` gives, or gave none."""
    if isinstance(now, CanvasQuiz):
        is_same = set(dict(now.groups.shared)) <= {"learner_id", "timestamp", "attempt"}
        return None if is_same else type(now).for_file(sample, Config())
    if not isinstance(now, Wide | Plain) or (isinstance(now, Plain) and now.name == "jsonl" and not now.file_learner):
        return None
    named = config.input.format
    found = _moodle(sample, config) if named in (None, "moodle") and now.name != "jsonl" else None
    if not found and isinstance(now, Plain) and now.file_learner:
        return replace(now, file_learner=_stem(sample.file)) if _stem(sample.file) != now.file_learner else None
    return found or (_matrix(sample, config, now) if now.name != "jsonl" and named not in ("csv", "parquet") else None)


def _stem(file: LogFile) -> str:
    """The file's name as those releases took it: without endings, or the number of a second download."""
    name = re.sub(r" ?\(\d+\)(?=\.\w+$)", "", file.uri.rpartition("/")[2])
    return re.sub(r"( ?\(\d+\))?(\.[A-Za-z]\w{1,6}){0,2}$", "", name)


def _cells(layout: Layout, sample: FileSample, config: Config) -> Cells:
    return layout.cells(ReleasedMatrix(layout).sampled(sample, config))


def _moodle(sample: FileSample, config: Config) -> Wide | None:
    if not (layout := find_layout(sample, lambda names: any(map(MOODLE.fullmatch, names)))):
        return None
    names, given = layout.names, config.input.columns
    cells = _cells(layout, sample, config)
    quiz, matches = _stem(sample.file).removesuffix("-grades"), enumerate(map(MOODLE.fullmatch, names))
    questions = tuple(Question(f"{quiz} / Q{match[1]}", (place,), match[2]) for place, match in matches if match)
    addresses = (name for name in names if matching(cells.named(name), r"\S+@\S+").any())
    learner = first_named(names, f"{plain(str(given.learner_id or ''))} email_address username id_number")
    learner = learner or next(addresses, None)
    total = next((place for place, name in enumerate(names) if re.fullmatch(rf"\D+/ ?{MARKS}", name)), 0)
    # The state, the start, the end and the time taken come just before the total.
    time = first_named(names, f"{plain(str(given.timestamp or ''))} completed") or (
        names[total - 2] if total > 5 else None
    )
    shared = {"learner_id": (names.index(learner),) if learner else (0, 1)}
    shared |= {"timestamp": (names.index(time),)} if time else {}
    shared |= {"started": (names.index(time) - 1,)} if time and names.index(time) > 3 else {}
    return ReleasedReport(layout, Groups(questions, tuple(shared.items())), MARKS_ALONE)


def _matrix(sample: FileSample, config: Config, now: Reader) -> Wide | None:
    layout = likeliest_layout(sample, config) if sample.table is None else Typed(tuple(sample.table.column_names))
    if not layout:
        return None
    names, named = layout.names, find_columns(layout.names, config.input.columns, sample.file.name)
    has_results = "correct" in named and plain(named["correct"][0]) not in SCORE_NAMES
    if has_results or "item_id" in named | find_columns(list(sample.file.partitions), config.input.columns, ""):
        return None
    cells = _cells(layout, sample, config).without_faults()
    columns = ColumnProfile.all_of(cells.filtered(~matching(values.text(cells.at(0)), SUMMARY)), Input())
    learner = named.get("learner_id", (first_named(names, "id person_id email email_address name") or names[0],))[0]
    shared = {"learner_id": learner} | {ours: named[ours][0] for ours in ("timestamp", "course_id") if ours in named}
    free = [
        place for place, name in enumerate(names) if name not in shared.values() and not NO_QUESTION.search(plain(name))
    ]
    chosen, holds_responses = _question_places({place: columns[place].filled for place in free}, names)
    if len(chosen) < 2:
        return None
    questions = []
    for place in chosen:
        match = OUT_OF.fullmatch(names[place])
        name, maximum = (match[1], match[2] or match[3]) if match else (names[place], None)
        questions.append(Question(name, (place,), maximum, (), holds_responses))
    places: Places = tuple((ours, (names.index(theirs),)) for ours, theirs in shared.items())
    # Stored events are matched to attempts later, and alike for both readings.
    places += tuple(pair for pair in now.groups.shared if pair[0] == "attempt") if isinstance(now, Wide) else ()
    return ReleasedMatrix(layout, Groups(tuple(questions), places), MARKS_ALONE)


def _question_places(filled: dict[int, pa.Array], names: Sequence[str]) -> tuple[list[int], bool]:
    """The columns that those releases took for questions, and whether they hold chosen answers rather than marks."""

    def mostly(fits: np.ndarray) -> bool:
        return bool(fits.sum() >= FITTING_SHARE * len(fits))

    marks = {
        place: pc.coalesce(values.number(cells), values.verdict(cells)).to_numpy(zero_copy_only=False)
        for place, cells in filled.items()
    }
    numbered = [place for place in filled if re.search(r"\d", names[place])]
    of_marks = [place for place in numbered if mostly(~np.isnan(marks[place]))]
    of_shares = [place for place in filled if len(filled[place]) and mostly(np.abs(marks[place]) <= 1)]
    of_letters = [place for place in numbered if mostly(matching(filled[place], "[A-Za-z]"))]
    if len(of_letters) > len(of_marks):
        return of_letters, True
    return (of_marks if len(of_marks) * 2 > len(of_shares) else of_shares), False
