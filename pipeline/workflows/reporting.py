"""The report on one course. It starts no Spark."""

from collections.abc import Sequence

from pipeline.config import DEFAULT_COURSE, Config
from pipeline.errors import InputError
from pipeline.ingest import privacy
from pipeline.report import activity, cohort, content, health, learners
from pipeline.report.page import render
from pipeline.report.source import Source, opened
from pipeline.warehouse.store import Warehouse

MOST_CHOSEN, MOST_COURSES_NAMED = 100, 5


def report(warehouse: Warehouse, config: Config, course: str | None = None, chosen: Sequence[str] = ()) -> str:
    """The HTML. Without a course, it is the largest one, or the largest that the first chosen learner is in."""
    if len(chosen) > MOST_CHOSEN:
        raise InputError(f"A report holds up to {MOST_CHOSEN} learners. Split these {len(chosen):,} over several.")
    key = privacy.pseudonym_key(config) if chosen else None
    ids = list(dict.fromkeys(privacy.pseudonym(key, one) if key else one for one in chosen))
    with opened(warehouse, course, ids[0] if ids else None) as source:
        present = set(
            source.query("SELECT learner_id FROM track_ends WHERE list_contains(?::TEXT[], learner_id)", ids).learner_id
        )
        if missing := [one for one in ids if one not in present]:
            raise InputError(
                f"{warehouse.name} has no learner '{missing[0]}' in '{source.course}'. Check the id and --course."
            )
        sections = {
            "The class over time": cohort.over_time(source),
            "Who needs help": cohort.needs(source),
            "Learners": learners.picker(source, ids),
            "Questions": content.questions(source),
            "Resources": content.resources(source),
            "Engagement": activity.engagement(source),
            "For the engineer": health.health(source),
        }
        return render(
            "Learning report" + f": {source.course}" * (source.course != DEFAULT_COURSE), _summary(source), sections
        )


def _summary(source: Source) -> str:
    count, answers, first, last = source.one(
        "SELECT count(DISTINCT learner_id), coalesce(sum(answers), 0), min(started_at)::DATE, "
        "max(ended_at)::DATE FROM sessions"
    )
    text = f"{count:,} learners and {answers:,} answers" + f", from {first} to {last}" * bool(first)
    text += f". From run {source.run['run']}, of {source.run['finished_at']:%Y-%m-%d}."
    if others := [name for name in source.courses if name != source.course]:
        more = f" and {len(others) - MOST_COURSES_NAMED:,} more" * (len(others) > MOST_COURSES_NAMED)
        text += f" Other courses, each with its own report by --course: {', '.join(others[:MOST_COURSES_NAMED])}{more}."
    return text
