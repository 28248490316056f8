"""What a person should check in the rows that a sample of a table gives. This only leads to warnings."""

import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, each_distinct, matching
from pipeline.reading.asking import flags, quoted
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats.wide import marks
from pipeline.reading.typing import values

SUMMING = re.compile(
    r"((class|grand|overall|quiz) )?((sub)?totals?|average|avg|mean|median|sum|overall)( (score|points|marks?))?:?",
    re.IGNORECASE,
)
WHOLE = re.compile("total|overall", re.IGNORECASE)
NAMES = ("Na", "Nan")  # of people and of sodium. No program writes a blank so.
CODE_ADVICE = {
    "learner_id": "a learner. If it stands for no one, add it to input.leave_out",
    "item_id": "a question. If it stands for none, add it to input.summary_rows",
    "course_id": "a course. If it stands for none, add it to input.missing",
    "event_id": "an event's id. If it stands for none, add it to input.missing",
    "skills": "a skill. If it stands for none, add it to input.missing",
    "response": "an answer that was given. If it stands for none, and is no question's key, add it to input.missing",
}
# Workbooks and typed tables give a date or a minute with seconds of 00.
TO_THE_SECOND = r".*\d:\d\d:(0[1-9]|[1-5]\d|00[.,]0*[1-9]).*|\d{9,}.*|\d+[.,]\d+"
FEWEST_MARKED = 5  # With fewer marked responses, all may be wrong by chance.


def of_a_log(rows: pa.Table, config: Config) -> Iterator[str]:
    """Remarks on a log's sampled rows. Their questions must be named as settings name them: without their quiz."""
    rows = rows.filter(column(rows, "skip").is_null())
    settings, items = config.input, _distinct(rows, "item_id")
    # A question that is only ever right or wrong may be about the mean, but is not one.
    is_binary = matching(column(rows, "correct").fill_null("0"), r"[01]([.,]0+)?|\D*")
    scored = set(_distinct(rows.filter(~is_binary), "item_id"))
    named = _distinct(rows, "learner_id") + [one for one in items if one in scored or WHOLE.search(one)]
    if settings.summary_rows is None and (summing := list(filter(SUMMING.fullmatch, named))):
        yield (
            f"the rows of {quoted(summing)} may sum up others, and are read as answers. "
            f"If so, add {flags({'input.summary_rows': summing})}"
        )
    maxima = settings.max_scores if isinstance(settings.max_scores, dict) else {}
    unknown, unlisted = sorted(maxima.keys() - set(items)), [one for one in items if one not in maxima]
    # A night's log need not have every question.
    if unknown and unlisted and (unlisted == items or set(map(plain, unknown)) & set(map(plain, unlisted))):
        yield f"input.max_scores has {quoted(unknown)}, which its start lacks, and nothing for {quoted(unlisted)}"
    yield from alike_learners(rows, config) + stand_ins(rows, *CODE_ADVICE) + _unchosen_keys(rows)


def shown(learners: list[str], config: Config) -> str:
    return f"{len(learners):,} ids" if config.privacy.pseudonyms else quoted(learners)


def alike_learners(rows: pa.Table, config: Config) -> list[str]:
    distinct = _distinct(rows, "learner_id")
    counts = Counter(map(values.comparable, distinct))
    alike = [one for one in distinct if counts[values.comparable(one)] > 1]
    remark = f"{shown(alike, config)} differ only in case or by .0, and are different learners. If not, mend the file"
    return [remark] if alike else []


def stand_ins(rows: pa.Table, *names: str) -> list[str]:
    """Remarks on words such as NULL in these columns.

    Databases and statistics programs write a word for a blank, and a pupil may type the same one.
    """
    codes = set(marks.UNANSWERED.to_pylist()) - set(map(values.comparable, _distinct(rows, "correct_answer")))
    found = {
        name: [one for one in _distinct(rows, name) if one.lower() in codes and one not in NAMES] for name in names
    }
    return [f"{quoted(some)} is read as {CODE_ADVICE[name]}" for name, some in found.items() if some]


def coarse_repeats(rows: pa.Table, used: list[str]) -> list[str]:
    """A remark if times have no seconds and some rows are equal.

    Two tries in one day or one minute look like a row that was sent twice.
    """
    times = values.text(column(rows, "timestamp"))
    if {"event_id", "attempt"} & set(used) or matching(times, TO_THE_SECOND).any():
        return []
    timed = pa.table({name: column(rows, name) for name in used}).filter(matching(times, ".*[1-9].*"))
    remark = (
        "its times have no seconds, and a run counts equal rows once. "
        "If they are further attempts, number them in a column for input.columns.attempt"
    )
    distinct = timed.group_by(used, use_threads=False).aggregate([])
    return [remark] if len(distinct) < len(timed) else []


def small_hours(rows: pa.Table, name: str) -> list[str]:
    """A remark if all times of day are before 5:00.

    Beside a date, a column of minutes and seconds looks like a clock.
    """
    remark = (
        f"'{name}' is read as the time of day, though all of it is before 5:00. "
        "If it is, name it in input.columns.timestamp. If not, add it to input.ignore"
    )
    times = column(rows, "timestamp").drop_null()
    return [remark] if name and len(times) and matching(times, r"\S+ 0?[0-4]:[\d:]+").all() else []


def _unchosen_keys(rows: pa.Table) -> list[str]:
    """A remark if no response is among the keys, as where responses are letters and keys are the choices' text."""
    given = [values.text(column(rows, name)) for name in ("response", "correct_answer")]
    responses, keys = (each_distinct(one, values.as_answer, pa.string()) for one in given)
    is_marked = pc.and_(responses.is_valid(), keys.is_valid())
    if is_marked.true_count < FEWEST_MARKED or pc.is_in(responses.filter(is_marked), keys).true_count:
        return []
    response, key = (one.filter(is_marked)[0] for one in given)
    return [f"no response equals its key, so all are wrong, as '{response}' is for '{key}'. Write both in one way"]


def _distinct(rows: pa.Table, name: str) -> list[str]:
    return sorted(pc.unique(values.text(column(rows, name))).drop_null().to_pylist())
