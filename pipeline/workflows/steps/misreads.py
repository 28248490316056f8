"""Warnings that logs may have been misread. `inspect` and a run give the same ones."""

from collections.abc import Collection, Mapping
from datetime import date

import pandas as pd

from pipeline.buckets.discrepancies import NO_DAY
from pipeline.cleaning.delivered import Files
from pipeline.cleaning.ordering import OrderedBy, Ordering
from pipeline.cleaning.outcomes import CONFLICT, NO_LONGER_THERE, RUNAWAY, Outcomes
from pipeline.config import Config
from pipeline.core.paths import shown
from pipeline.reading.files.log_file import FRAME
from pipeline.reading.files.records import TOO_LONG
from pipeline.reading.formats.documents import TOTAL
from pipeline.reading.formats.tabular.reader import TableReader
from pipeline.reading.logs import Reading, some_of
from pipeline.reading.memory import settings_of
from pipeline.reading.plan import Route, Source
from pipeline.workflows.steps.ranges import Census

# Platforms write a few impossible durations. More than this share suggests a wrong unit or spelling.
MOST_CLEARED_SHARE = 0.1


def of_cleaning(
    reading: Reading, outcomes: Outcomes, ordering: Ordering, item_ids: Collection[str], config: Config
) -> list[str]:
    """Warnings that show only once the rows are cleaned. `item_ids` are those of all events."""
    found = []
    read = [source for source in reading.sources if source.withdrawal is None]
    without_events = [
        source.name for source in read if source.name not in ordering.by_source and source.file.kind == "file"
    ]
    if not outcomes.answers and (outcomes.read or without_events) and not outcomes.skipped[NO_LONGER_THERE]:
        found.append(f"The logs gave no answers. {_why_no_answers(outcomes)}")
    elif without_events:
        found.append(f"{some_of(without_events)}: no row became an event. Each was skipped or rejected, if it has any.")
    timed = [one.name for one in read if "timestamp" in one.reader.mapping() and not _has_no_times(one)]
    if blank := [name for name in timed if ordering.by_source.get(name, OrderedBy.TIME) != OrderedBy.TIME]:
        found.append(f"{some_of(blank)}: no row has a time, so its events come before all that have one.")
    found += _of_durations(outcomes)
    if too_long := outcomes.rejected[TOO_LONG]:
        found.append(
            f"{too_long:,} lines are longer than limits.line_bytes. Each counts as one row, and may hold many."
        )
    if config.input.catalog and item_ids and not _is_of_use(reading.catalog, item_ids):
        catalog = shown(config.input.catalog)
        found.append(f"The catalog {catalog} tags nothing: it has nothing on any item of the logs. Compare their ids.")
    return found


def of_repeats(outcomes: Outcomes) -> list[str]:
    """Warnings of rows whose fate hangs on what else has arrived, and in what order."""
    found = {
        "rows are rejected because their learner would pass limits.learner_events, and any stored events that they "
        "were to replace are removed. For a real learner, raise it and backfill.": outcomes.rejected[RUNAWAY],
        "rows came again under their event_id with changed content, and were left as duplicates. "
        "For them to correct their events, backfill their days with clean.changed_rows=apply.": outcomes.changed,
        "rows repeat an event with other tags, and it keeps its own. "
        "To give it several, join them with a vertical bar. To retag it, backfill its day.": outcomes.retagged,
        "rows that a table has removed were not among its stored rows. Unless a backfill had replaced them, "
        "`learntrace check --logs` will show which events are left over.": outcomes.unmatched,
        "rows that a table has removed keep their events, since another file or table has delivered them too. "
        "A backfill from the table removes them.": outcomes.still_held,
        "rows of a file that came again say what another file has since corrected, and were left as duplicates. "
        "To correct an event back, send its row in a new file that is no copy of an old one.": outcomes.overruled,
        "rows of a file that came again have corrected events that another file or an earlier release stored. If a "
        "later file had corrected those, read that one again too, or backfill from both.": outcomes.reverted,
        "events differ between two files, and follow the one that first arrived later. If a correction was added "
        "to the other since, send it in a file of its own.": outcomes.outranked,
        "events have several versions in one table. The one in its newest file stands, and OPTIMIZE or a delete "
        "can change which that is. Update or MERGE such rows in place.": outcomes.unordered,
        "rows have the learner, item and time of a stored event, but another id, course or content, and both now "
        "count. If the log was edited or has gained a column, backfill those days from its new form alone, and "
        "any course that it has left with --course.": outcomes.edited,
        "rows of a file with no times stand where it once had other rows, and both now count. If the file was "
        "edited, backfill its course from all the logs. Otherwise give each new file its own name.": outcomes.displaced,
    }
    return [f"{count:,} {what}" for what, count in found.items() if count]


def of_conflicts(rejected: Mapping[str, int]) -> list[str]:
    """A warning of rows whose ids are taken. It is for a backfill, whose logs were meant to win."""
    warning = (
        f"{rejected.get(CONFLICT, 0):,} rows are rejected, since their event_id belongs to another learner or item. "
        "If they correct events outside the range, widen it."
    )
    return [warning] if CONFLICT in rejected else []


def of_absences(by_file: Mapping[str, int]) -> list[str]:
    if not by_file:
        return []
    return [
        f"{some_of(sorted(by_file))}: it no longer has the rows of {sum(by_file.values()):,} events that it gave, "
        "though it still covers their times. They stay, beside any rows that have taken their place. "
        "If the file was mended, backfill those days: `learntrace check --logs` lists them. "
        "If it is another export under the same name, do not: that would remove them."
    ]


def of_other_files(replaced: Mapping[int, int], files: Files) -> list[str]:
    """A warning that a backfill has replaced events of files that it was not given.

    It replaces its range whatever delivered it, and its logs may have been only some of those files.
    """
    if not (others := sorted(set(replaced) - set(files.numbers.values()))):
        return []
    names, count = some_of(list(map(files.name_of, others))), sum(replaced[number] for number in others)
    return [f"{count:,} events that came from {names} are changed or removed, as these logs have them otherwise."]


def of_range(reading: Reading, census: Census, *, replaces: bool) -> list[str]:
    """Warnings that a backfill would take a fault for an absence, or reach beyond its range."""
    files = {one.name: one for one in reading.sources if one.name != FRAME and one.withdrawal is None}
    lost = "Any events of the range that came from there are removed."
    found = _of_durations(census.outcomes) + of_nights(reading, census.outcomes, is_first_run=False)
    if census.earlier_attempts:
        found.append(
            f"{census.earlier_attempts:,} grades that were given in the range are of attempts before it, and are "
            "passed over. To take them in, backfill those days from these logs with --keep-existing."
        )
    if replaces and (rejected := census.outcomes.rejected.total()):
        found.append(f"{rejected:,} rows of the range are rejected. {lost}")

    def had_times(name: str) -> bool:
        has_other_header = reading.earlier[name].shape != reading.entries[name].shape
        return has_other_header or "timestamp" in files[name].reader.mapping()

    known = [name for name, one in files.items() if one.file.kind == "file" and name in reading.earlier]
    without_events = [name for name in known if name not in census.placed and had_times(name)]
    if replaces and without_events:
        found.append(f"{some_of(without_events)}: no row is usable and has a time. {lost}")
    # A file that never had times has no events on any day.
    at_stake = {*census.sources, *(name for name in files if name in reading.earlier and had_times(name))}
    if replaces and (damaged := [name for name in census.unplaced if name in at_stake]):
        count = sum(census.unplaced[name] for name in damaged)
        found.append(f"{some_of(sorted(damaged))}: {count:,} rejected rows have no sure time. {lost}")
    ways = {name: known.readings[-1] for name, known in reading.earlier.items() if name in files and known.readings}
    changed = [name for name, way in ways.items() if way.gives_other_rows(settings_of(files[name].config))]
    if outside_range := [name for name in changed if name not in census.sources]:
        found.append(
            f"{some_of(outside_range)}: no row is in the range, but the new settings are remembered there too. "
            "If they are wrong there, give the old ones to a backfill of those files."
        )
    if partly_in_range := [name for name in changed if name in census.sources and name in census.beyond]:
        found.append(
            f"{some_of(partly_in_range)}: its rows outside the range stay as the old settings read them, until it next "
            "changes. To read them all alike, backfill its other days and courses too."
        )
    return found


def of_emptied_days(stored: Mapping[tuple[date | None, str], int], census: Census) -> list[str]:
    """A warning of days that a backfill would empty. Overwritten or rotated logs look like days when nobody worked."""
    if not (bare := set(stored) - set(census.read_on)):
        return []
    days = some_of(sorted(str(day or NO_DAY) for day, _ in bare))
    return [
        f"{sum(stored[one] for one in bare):,} stored events lie where these logs have nothing for their course: "
        f"{days}. Any that they do not have at another time are lost. If those logs are elsewhere, narrow the range."
    ]


def of_nights(reading: Reading, outcomes: Outcomes, *, is_first_run: bool) -> list[str]:
    """The readers' warnings of results that depend on when the logs were read."""
    readers = {type(source.reader): source.reader for source in reading.sources}
    found = [one for reader in readers.values() for one in reader.caveats(outcomes.skipped, is_first_run=is_first_run)]
    return [f"{caveat}." for caveat in found]


def of_growth(reading: Reading) -> list[str]:
    """A warning of files that grew while Spark read them.

    Spark reads a file as far as it reaches by then, so nothing records where a line was cut.
    """
    files = [source.file for source in reading.sources if source.route == Route.LINES]
    grown = [file.name for file in files if file.path and file.path.stat().st_size > file.size]
    advice = "A line that was half written may stay as an event: `learntrace check --logs` would show it."
    return [f"{some_of(grown)} grew while Spark read it. {advice}"] if grown else []


def _of_durations(outcomes: Outcomes) -> list[str]:
    cleared, durations = outcomes.durations_cleared, outcomes.durations + outcomes.durations_cleared
    warning = (
        f"{cleared:,} of {durations:,} durations were cleared as unreadable, negative or above "
        "clean.max_duration_seconds. If they are numbers in another unit, set input.duration_unit. "
        "In a table, rewrite any such as 0:12 or PT12S as seconds or as h:mm:ss."
    )
    return [warning] if cleared > MOST_CLEARED_SHARE * durations else []


def _has_no_times(source: Source) -> bool:
    """Whether the source's reader found no times, of which it has warned already."""
    return isinstance(source.reader, TableReader) and source.reader.spelling.has_no_times


def _is_of_use(catalog: pd.DataFrame, item_ids: Collection[str]) -> bool:
    entries = catalog[catalog.skills.notna()] if catalog.skills.notna().any() else catalog[~catalog.is_whole]
    return bool(entries.item_id.isin(item_ids).any())


def _why_no_answers(outcomes: Outcomes) -> str:
    if totals := outcomes.skipped[TOTAL]:
        return f"This feed grades no single questions: {totals:,} rows about a whole assessment or course were skipped."
    if reasons := (outcomes.skipped + outcomes.rejected).most_common(1):
        return f"The commonest reason for a row to be left out ({reasons[0][1]:,} rows): {reasons[0][0]}."
    return "No row is an answer with a result." if outcomes.read else "They have no rows."
