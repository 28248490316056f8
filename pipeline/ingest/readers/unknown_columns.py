"""A log whose columns have no usual names: what to ask, and which unused columns to point out."""

import re
from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from pipeline.config import Input
from pipeline.ingest import values
from pipeline.ingest.arrays import column, matching
from pipeline.ingest.asking import Settings, Unsure, quoted
from pipeline.ingest.columns import USUAL_NAMES, Names, first_named
from pipeline.ingest.readers import questions, roles, shapes
from pipeline.ingest.readers.layouts import Cells
from pipeline.ingest.readers.roles import Column
from pipeline.ingest.sources.samples import Sample
from pipeline.ingest.sources.sheets import plain

# What a column's name suggests that it holds. That only leads to a warning.
SUGGESTIVE = {
    "duration": r"duration|elapsed|latency|spent|taken|responsetime|timeontask|^rt$|^ms|secs?$|seconds$|time(in)?ms$",
    "timestamp": r"time|date|when|(ted|red|hed|ded)(at|on)$",
    "skills": r"skill|concept|topic|subject|^kcs?|knowledge|objective|standard|competenc|^tag|tags$",
    "course_id": r"^course(name|title|code)$",
    "max_score": r"^(max|maximum|possible|pointspossible|possiblepoints)$",
}
QUIZ = r"(quiz|test|exam|assessment|assignment)(name|title|id)?"
ZONE = r"tz|(time)?zone|(utc|tz|timezone)offset"
HOLDINGS = {
    "duration": "durations",
    "timestamp": "times",
    "skills": "skills",
    "course_id": "courses",
    "max_score": "maxima",
}


def refusal(sample: Sample, cells: Cells, found: Names, lacking: Mapping[str, str], settings: Input) -> Unsure:
    sought, keys = "' or '".join(lacking.values()), ", ".join(f"input.columns.{ours}" for ours in lacking)
    doubt = f"{sample.file.name} has no column '{sought}'; it has {quoted(cells.names)}. Name the right ones in {keys}."
    if hint := shapes.hint(sample, cells.names):
        return Unsure(f"{doubt} {hint}", {})
    return Unsure(doubt, _likeliest(Column.all_of(cells, settings), found, lacking, settings))


def suggestions(cells: Cells, unused: Sequence[str], found: Collection[str], settings: Input) -> dict[str, str]:
    """For each of ours that was not found, an unused column that may be it."""
    dated = [] if "timestamp" in found else [name for name in unused if roles.holds_times(cells.named(name), settings)]
    suggested, left = {}, [name for name in unused if name not in dated]
    for ours, pattern in SUGGESTIVE.items():
        likely = [name for name in left if re.search(pattern, plain(name))]
        left = [name for name in left if name not in likely]
        if (likely := dated + likely if ours == "timestamp" else likely) and ours not in found:
            suggested[ours] = likely[0]
    return suggested


def advice(ours: str, name: str) -> str:
    unit = ", and input.duration_unit unless they are seconds" if ours == "duration" else ""
    return f"'{name}' may hold {HOLDINGS[ours]}, and is not used. If so, set input.columns.{ours} to it{unit}"


def telling_rows_apart(rows: pa.Table, read: Sequence[str], unused: Mapping[str, pa.Array]) -> list[str]:
    """A remark if rows would be duplicates, though they differ."""
    key = [column(rows, name) for name in read]
    events = _distinct(key)
    telling = [name for name, cells in unused.items() if _distinct([*key, cells]) > events]
    remark = (
        f"some rows differ only in {quoted(telling)}, and count once. If they are different answers, name that "
        "in input.columns.attempt, quiz, learner_id or event_id. If not, add it to input.ignore"
    )
    return [remark] * bool(telling)


def filling_blanks(rows: pa.Table, unused: Mapping[str, pa.Array]) -> list[str]:
    """A remark where some rows have a value under another of its usual names, as after a platform's upgrade."""
    return [
        f"some rows have '{name}' in the place of {ours}, and it is not used. "
        "Give them one name or a file of their own, or add it to input.ignore"
        for ours in rows.column_names
        for name, cells in unused.items()
        if ours in USUAL_NAMES and first_named([name], " ".join([ours, *USUAL_NAMES[ours]]))
        if values.text(column(rows, ours)).filter(values.text(cells).is_valid()).null_count
    ]


def zones(rows: pa.Table, unused: Mapping[str, pa.Array], settings: Input) -> list[str]:
    """A remark if a column gives the zones of times that have none of their own."""
    has_clock_times = matching(column(rows, "timestamp"), r".*:\d\d([.,]\d+)?( ?[AaPp][Mm])?").any()
    has_offsets = matching(column(rows, "timestamp"), r".*:\d\d([.,]\d+)? ?[+-]\d\d:\d\d").all()
    return [
        f"'{name}' is not used, and times are read in {settings.time_zone}. "
        "If they are not, set input.time_zone or give them offsets. If they are, add it to input.ignore"
        for name, cells in unused.items()
        if re.fullmatch(ZONE, plain(name)) and has_clock_times and not has_offsets
        if set(values.text(cells).drop_null().to_pylist()) - {settings.time_zone}
    ]


def telling_questions_apart(rows: pa.Table, unused: Mapping[str, pa.Array]) -> list[str]:
    items = [column(rows, "item_id")]
    return [
        f"a question's name means the same question for each '{name}'. If not, set input.columns.quiz to it"
        for name, cells in unused.items()
        if re.fullmatch(QUIZ, plain(name)) and _distinct([*items, cells]) > _distinct(items)
    ]


def _distinct(columns: Sequence[pa.Array]) -> int:
    table = pa.table(list(columns), [str(place) for place in range(len(columns))])
    return len(table.group_by(table.column_names, use_threads=False).aggregate([]))


def _likeliest(columns: Sequence[Column], found: Names, lacking: Collection[str], settings: Input) -> Settings:
    """A result is the first column of marks. Learners and questions repeat, and learners usually come first."""
    used = {name for theirs in found.values() for name in theirs}
    free = [place for place, one in enumerate(columns) if one.name not in used and len(one.filled)]
    dated = [place for place in free if roles.holds_times(columns[place].filled, settings)]
    results = [place for place in free if columns[place].holds_shares]
    series = questions.families({place: columns[place] for place in results})
    if "item_id" in lacking and (wide := [pattern for pattern, members in series.items() if len(members) > 2]):
        return {"input.questions": wide[:1]}
    ids = [place for place in free if place not in dated and place not in results]
    ids.sort(key=lambda place: columns[place].distinct in (1, len(columns[place].cells)))
    nameless = [ours for ours in ("learner_id", "item_id") if ours in lacking]
    pair = roles.repeating_pair(columns, ids) if len(nameless) == 2 else None
    guessed = dict(zip(nameless, pair or ids, strict=False))
    guessed |= {"correct": results[0]} if "correct" in lacking and results else {}
    if set(lacking) - set(guessed):
        return {}
    guessed |= {"timestamp": dated[0]} if dated and "timestamp" not in found else {}
    return {f"input.columns.{ours}": columns[place].name for ours, place in guessed.items()}
