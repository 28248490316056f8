"""What a table's cells mean, where settings say so: codes, words, units, separators and quizzes."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, Input
from pipeline.core.arrays import column, each_distinct, holds, joined, matching, only, with_columns
from pipeline.reading.asking import Settings, flags, quoted
from pipeline.reading.files.decoding import unescaped
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.typing import values

UNIT_NAMES = {
    "milliseconds": "ms msec msecs millis milliseconds",
    "seconds": "sec secs seconds",
    "minutes": "min mins minutes",
}
SHORTEST_USUAL_SECONDS, LONGEST_USUAL_SECONDS = 0.1, 600  # A median duration outside these suggests another unit.
LOW = "its marks go up to 1, but are out of"
RESULTS, DETAILS = ("correct", "response"), ("max_score", "duration", "skills", "course_id", "event_id")
QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# A list, as JSON, Python and PostgreSQL write one. NumPy leaves out the commas.
LIST = re.compile(rf"\[(?:{QUOTED}|[^\[\]{{}}])*+\]|\{{(?:{QUOTED}|[^\[\]{{}}:])*+\}}")
LISTED = re.compile(rf"\s*(?:({QUOTED})(?![^\s,])|(\d+(?=\s[\d\s]+$)|[^,]+))")
ADDING_UP = ("input.ignore", "input.missing", "input.leave_out")


def overlaid(given: Input, proposed: Mapping[str, Any]) -> Input:
    """The given settings, with the proposed ones where they say nothing."""
    config = Config(input=given)
    own, unset = config.values(proposed), Config().values(proposed)
    lacking = {key: value for key, value in proposed.items() if own[key] == unset[key]}
    lists = {key: [*proposed[key], *own[key]] for key in ADDING_UP if own.get(key)}
    return config.changed(lacking | lists).input


def unusual(settings: Input) -> Settings:
    """The settings that are not at their defaults, by their dotted keys."""
    found = settings.model_dump(mode="json", exclude_defaults=True)
    columns = {f"input.columns.{ours}": theirs for ours, theirs in found.pop("columns", {}).items()}
    return columns | {f"input.{name}": value for name, value in found.items()}


def applied(rows: pa.Table, settings: Input, file: LogFile) -> pa.Table:
    """The rows as they are written, with the settings' codes, words, separators, maxima and quizzes applied."""
    present = set(rows.column_names)
    for name in present.intersection(RESULTS + DETAILS) if settings.missing else ():
        # A 9 that stands for no answer is also a real duration or tag.
        codes = [code for code in settings.missing or () if name in RESULTS or not code.strip().isdigit()]
        rows = with_columns(rows, **{name: without_codes(column(rows, name), codes)})
    if "correct" in present:
        rows = with_columns(rows, correct=with_verdicts(column(rows, "correct"), settings))
    if settings.tag_separator and "skills" in present:
        split = partial(split_tags, separator=settings.tag_separator)
        rows = with_columns(rows, skills=each_distinct(column(rows, "skills"), split, pa.string()))
    if isinstance(settings.max_scores, dict):
        listed = each_distinct(values.text(column(rows, "item_id")), settings.max_scores.get, pa.float64())
        rows = with_columns(rows, max_score=pc.coalesce(listed.cast(pa.string()), column(rows, "max_score")))
    if settings.file_is_quiz or "quiz" in present:
        quiz = values.text(column(rows, "quiz"))
        quiz = quiz.fill_null(file.stem) if settings.file_is_quiz else quiz
        item = values.text(column(rows, "item_id"))
        rows = with_columns(rows, item_id=only(joined([quiz, item], " / "), item.is_valid()))
    return rows


def without_codes(cells: pa.Array, codes: Iterable[str] | None) -> pa.Array:
    return only(cells, ~is_among(cells, codes)) if codes else cells


def with_verdicts(cells: pa.Array, settings: Input) -> pa.Array:
    """The cells, with "true" and "false" in the place of the settings' words for right and wrong."""
    verdicts = [("true", settings.right_words), ("false", settings.wrong_words)]
    found = [only(pa.scalar(verdict), is_among(cells, words)) for verdict, words in verdicts if words]
    return pc.coalesce(*found, cells) if found else cells


def is_among(cells: pa.Array, words: Iterable[str] | None) -> np.ndarray:
    wanted = {values.comparable(word.strip()) for word in words or ()}
    return holds(each_distinct(values.text(cells), lambda cell: values.comparable(cell) in wanted, pa.bool_()))


def unit_named(name: str) -> str | None:
    """The unit that a column's name ends in, as in latency_ms, timeInMs or "Time (min)"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return next((unit for unit, names in UNIT_NAMES.items() if words and words[-1].lower() in names.split()), None)


def unlikely_durations(rows: pa.Table, name: str) -> list[str]:
    """A remark if a column of durations with no known unit has values too large or too small for seconds."""
    given = values.text(column(rows, "duration"))
    seconds = values.seconds(given)
    typical = pc.approximate_median(seconds.filter(pc.greater(seconds, 0))).as_py()
    if typical is None or SHORTEST_USUAL_SECONDS <= typical <= LONGEST_USUAL_SECONDS:
        return []
    if matching(given.drop_null(), r".*:\d\d:00").all():
        return [
            f"'{name}' is read as hours and minutes. If a spreadsheet took 0:45 for 45 minutes, write it as 0:00:45"
        ]
    size = "large" if typical > LONGEST_USUAL_SECONDS else "tiny"
    return [f"'{name}' is read as seconds, though most of its values are {size}. Set input.duration_unit"]


def low_marks(rows: pa.Table, settings: Input) -> list[str]:
    """A remark if a maximum seems to be meant for another file, or for another column."""
    marks, maxima = (values.number(values.text(column(rows, name))) for name in ("correct", "max_score"))
    if (settings.max_score or 1) > 1 and pc.max(marks.filter(maxima.is_null())).as_py() == 1:
        return [f"{LOW} input.max_score, {settings.max_score:g}. If not, read it without"]
    if 0 < (pc.max(marks.filter(pc.greater(maxima, 1))).as_py() or 0) <= 1:
        return [f"{LOW} higher maxima. If those are not theirs, add them to input.ignore"]
    return []


def lacking_maxima(rows: pa.Table, settings: Input) -> list[str]:
    """A remark if some marks have no maximum, where others of their question have, as under a merged cell."""
    item, given = column(rows, "item_id"), values.text(column(rows, "max_score"))
    maxima, is_mark = values.number(given), holds(values.number(values.text(column(rows, "correct"))).is_valid())
    is_due = holds(given.is_valid()) | holds(pc.is_in(item, item.filter(pc.greater(maxima, 1))))
    lacking = pc.unique(item.filter(is_mark & is_due & holds(maxima.is_null()))).drop_null().to_pylist()
    remark = (
        f"some rows of {quoted(lacking)} have no maximum that can be read, and are out of {settings.max_score or 1:g}"
    )
    return [f"{remark}. Fill them in, or set input.max_scores"] if lacking else []


def in_seconds(duration: pa.Array, unit: str | None) -> pa.Array:
    """The durations in seconds. What is not a number stays, to be read as a clock time or counted as impossible."""
    if unit in (None, "seconds"):
        return duration
    amount = values.number(values.text(duration))
    seconds = pc.divide(amount, 1000.0) if unit == "milliseconds" else pc.multiply(amount, 60.0)
    return pc.coalesce(seconds.cast(pa.string()), duration)


def split_tags(cell: str, separator: str) -> str:
    """A cell's tags, joined by bars. The brackets and quotes of a list are no part of its tags."""
    if not LIST.fullmatch(cell := cell.strip()):
        return cell.replace(separator, "|")
    tags = []
    for whole, bare in LISTED.findall(cell[1:-1]):
        tags += [unescaped(whole[1:-1])] if whole else [tag.strip(" '\"") for tag in bare.split(separator)]
    return "|".join(tags)


def joined_tags(tags: Collection[str]) -> list[str]:
    """A remark if some tags seem to be several. A comma may be part of a name, unless the pieces recur."""
    distinct = sorted({tag.strip() for several in tags for tag in several.split("|") if '":' not in tag})
    pieces = [piece.strip() for tag in distinct for piece in tag.split(",")]
    pieces_recur = len(set(pieces)) < len(pieces)
    separators = [";", "~~", ","] if pieces_recur else [";", "~~"]
    examples = [(one, tag) for one in separators for tag in distinct if one in tag]
    if not (examples := examples or [(",", tag) for tag in distinct if LIST.fullmatch(tag)]):
        return []
    separator, example = examples[0]
    setting = flags({"input.tag_separator": separator})
    return [f"'{example[:80]}' is read as one skill. If it is several, name their separator with {setting}"]
