"""The report on one course, or one group in it. It starts no Spark."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from pipeline.config import DEFAULT_COURSE, Config
from pipeline.errors import InputError
from pipeline.reading import pseudonyms
from pipeline.report import activity, cohort, content, fairness, health, learners, needs
from pipeline.report.charts import written_day
from pipeline.report.class_tables import ClassTables, opened
from pipeline.report.page import render
from pipeline.report.roster import read_grouping, read_roster
from pipeline.warehouse.store import Warehouse

MOST_COURSES_NAMED = 5


def report(
    warehouse: Warehouse,
    config: Config,
    course: str | None = None,
    chosen: Sequence[str] = (),
    roster: Path | None = None,
    group: str | None = None,
    compare_by: str | None = None,
) -> str:
    """The report's HTML. The default course is the largest, or the one that the chosen or listed learners are in."""
    if len(chosen) > learners.MOST_LEARNERS:
        raise InputError(f"A report holds up to {learners.MOST_LEARNERS:,} learners. Split these over several.")
    if group is not None and not roster:
        raise InputError("--group picks a group of the roster. Give --roster FILE too.")
    grouping = None if compare_by is None else read_grouping(roster, compare_by, config)
    listed = pd.DataFrame(columns=["learner_id", "name"])
    if roster:
        listed = read_roster(roster, config.input.encoding, group, is_compared=grouping is not None)
    ids = list(dict.fromkeys(chosen))
    if key := (pseudonyms.pseudonym_key(config) if chosen or roster else None):
        hidden = partial(pseudonyms.pseudonym, key)
        ids, listed = list(map(hidden, ids)), listed.assign(learner_id=listed.learner_id.map(hidden))

    with opened(warehouse, course, ids[0] if ids else None, listed, is_group=group is not None) as source:
        _check_present(source, ids, roster, group)
        sections = {
            "The class over time": cohort.progress(source),
            "Who needs help": needs.needs(source),
            "Learners": learners.picker(source, ids),
            "Questions": content.questions(source),
            **({"Fairness": fairness.fairness(source, grouping)} if grouping else {}),
            "Resources": content.resources(source),
            "Engagement": activity.engagement(source),
            "For the engineer": health.health(source),
        }
        course_name = "" if source.course == DEFAULT_COURSE else source.course
        about = ", ".join(filter(None, [course_name, group]))
        title = f"Learning report: {about}" if about else "Learning report"
        return render(title, _summary(source), sections)


def _check_present(source: ClassTables, ids: list[str], roster: Path | None, group: str | None) -> None:
    place = f"'{source.course}', group '{group}'" if source.is_group else f"'{source.course}'"
    if roster and not source.one("SELECT count_if(is_listed) FROM people")[0]:
        raise InputError(
            f"{roster}: none of its learners is in {place}. Its ids must be those of the logs. "
            "Check --course too, and give the --config of the runs if they use pseudonyms."
        )
    present = set(
        source.query("SELECT learner_id FROM people WHERE list_contains(?::TEXT[], learner_id)", ids).learner_id
    )
    if missing := [one for one in ids if one not in present]:
        raise InputError(
            f"{source.warehouse.name} has no learner '{missing[0]}' in {place}. Check the id and --course."
        )


def _summary(source: ClassTables) -> str:
    count, answers, first, last = source.one(
        "SELECT count(DISTINCT learner_id), coalesce(sum(answers), 0), min(started_at)::DATE, "
        "max(ended_at)::DATE FROM sessions"
    )
    text = f"{count:,} learners and {answers:,} answers"
    text += f", from {written_day(first)} to {written_day(last)}" if first else ""
    text += f". From run {source.run['run']}, of {written_day(source.run['finished_at'])}."
    text += " An expected score is the share that a learner would get right on a skill's questions at their next visit."
    if source.one("SELECT bool_or(is_outdated) FROM standing")[0]:
        text += " An earlier release traced these learners, so their scores are rougher: run `learntrace trace --full`."
    if source.is_group:
        text += " Questions and resources are judged on the whole course."
    elif (listed := source.one("SELECT count(*) FROM roster")[0]) > 0:
        found = source.one("SELECT count_if(is_listed) FROM people")[0]
        text += f" Of the roster's {listed:,} learners, {found:,} are in this course."
    if others := [name for name in source.courses if name != source.course]:
        more = f" and {len(others) - MOST_COURSES_NAMED:,} more" if len(others) > MOST_COURSES_NAMED else ""
        text += f" Other courses, each with its own report by --course: {', '.join(others[:MOST_COURSES_NAMED])}{more}."
    return text
