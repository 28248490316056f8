"""The refusal of a log whose columns have no usual names, with a guess at the settings that would read it."""

from collections.abc import Collection, Mapping, Sequence

from pipeline.config import Input
from pipeline.reading.asking import Settings, Unsure, quoted
from pipeline.reading.columns import Names, name_halves
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats import hints
from pipeline.reading.formats.tabular import roles
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.tabular.roles import ColumnProfile
from pipeline.reading.formats.wide import questions


def refusal(sample: FileSample, cells: Cells, found: Names, lacking: Mapping[str, str], settings: Input) -> Unsure:
    sought, keys = "' or '".join(lacking.values()), ", ".join(f"input.columns.{ours}" for ours in lacking)
    doubt = f"{sample.file.name} has no column '{sought}'; it has {quoted(cells.names)}. Name the right ones in {keys}."
    if hint := hints.hint(sample, cells.names):
        return Unsure(f"{doubt} {hint}", {})
    return Unsure(doubt, _likeliest(ColumnProfile.all_of(cells, settings), found, lacking, settings))


def _likeliest(columns: Sequence[ColumnProfile], found: Names, lacking: Collection[str], settings: Input) -> Settings:
    """The likeliest settings for the `lacking` columns.

    A result is the first column of marks. Learners and questions repeat, and learners usually come first.
    """
    used = {name for theirs in found.values() for name in theirs}
    free = [place for place, one in enumerate(columns) if one.name not in used and len(one.filled)]
    dated = [place for place in free if roles.holds_times(columns[place].filled, settings)]
    results = [place for place in free if columns[place].holds_shares]
    series = questions.families({place: columns[place] for place in results})
    if "item_id" in lacking and (wide := [pattern for pattern, members in series.items() if len(members) > 2]):
        return {"input.questions": wide[:1]}
    halves = name_halves([columns[place].name for place in free])
    if "learner_id" in lacking and halves:
        rest = _likeliest(columns, found | {"learner_id": tuple(halves)}, set(lacking) - {"learner_id"}, settings)
        return {"input.columns.learner_id": halves} | rest
    ids = [place for place in free if place not in dated and place not in results]
    ids.sort(key=lambda place: columns[place].distinct in (1, len(columns[place].cells)))
    nameless = [ours for ours in ("learner_id", "item_id") if ours in lacking]
    pair = roles.repeating_pair(columns, ids) if len(nameless) == 2 else None
    known = [place for place, one in enumerate(columns) if one.name in found.get("learner_id", ())]
    # A column that is the same in all of a learner's rows names no question.
    learners = roles.combinations_in(columns, known)
    ids.sort(key=lambda place: roles.combinations_in(columns, [*known, place]) == learners)
    guessed = dict(zip(nameless, pair or ids, strict=False))
    guessed |= {"correct": results[0]} if "correct" in lacking and results else {}
    if set(lacking) - set(guessed):
        return {}
    guessed |= {"timestamp": dated[0]} if dated and "timestamp" not in found else {}
    return {f"input.columns.{ours}": columns[place].name for ours, place in guessed.items()}
